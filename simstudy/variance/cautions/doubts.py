"""Reasons why a cell may not be what its reader thinks. Each becomes a caution where its evidence bears it out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simstudy.variance.cautions import evidence, evidence_on_estimates, evidence_on_plug_ins, meaning
from simstudy.variance.cautions.case import Case

USE_AUTO = 'use variance = "auto".'


@dataclass(frozen=True)
class Doubt:
    text: str
    evidence: Callable[[Case], list[np.ndarray]]
    of_any_estimator: bool = False  # it comes from the data, so `auto` cannot avoid it


# Of the estimate.
ZEROS = Doubt(
    "The log scale never imputes a zero, though respondents have some, so the estimate is too high; "
    "use two_part or pmm.",
    evidence_on_estimates.zeros,
)
PREDICTIONS = Doubt(
    "Imputed predictions vary less than the item, which biases an estimand that is not linear in it; "
    "use a method that draws its values, such as pmm.",
    evidence_on_estimates.predictions,
)
UNRELATED = Doubt(
    "An item is imputed without regard to another of the estimand's variables, which can bias their relation; "
    'use impute = "chained" with all of them among its variables.',
    evidence_on_estimates.unrelated,
)
LACKS_FORM = Doubt(
    "The estimand has products or curves that the imputation lacks, or of imputed variables, which can bias it; "
    "put them in the outcome's model, and compare with complete_cases.",
    evidence_on_estimates.lacks_form,
)
STUCK_CHAIN = Doubt(
    "A variable of the chain follows exactly from others, so the chain hardly leaves its random start; "
    "take that variable out of the list.",
    evidence_on_estimates.exact_fits,
)
ROUGH_TRUTH = Doubt(
    "The true value is that of a population under 25 times the sample, so it is itself off by a fifth of an SE or so; "
    "state it in [truth], or raise population.size.",
    evidence_on_estimates.small_reference,
)
LOST_WEIGHT = Doubt(
    "The response model gives some nonrespondents no chance, so nobody stands for their weight; "
    "use a coarser model, such as one with larger leaves.",
    evidence_on_estimates.lost_weight,
)
BEYOND_SCOPE = Doubt(
    "The calibration takes the units outside the item's scope for respondents and gives them weight of its "
    "nonrespondents, which biases the estimate; in a pipeline, put propensity_weighting before it, or impute after it.",
    evidence_on_estimates.shared_beyond_scope,
)
OFF_CODES = Doubt(
    "The estimand compares an item with its codes, and some imputed values are none that a respondent could have; "
    "impute it with logistic, hot_deck or pmm.",
    meaning.off_codes,
)
LEAK = Doubt(
    "The estimand or a model uses a variable that [population.variables] makes from an item before nonresponse, so it "
    "keeps its true value where the item is missing; define it in [derived].",
    meaning.leaks,
)

# Of a closed form.
IGNORES_NONRESPONSE = Doubt(
    f"It takes the imputed values or the respondents' weights as given, which misstates the variance here; {USE_AUTO}",
    evidence.against_reference,
)
OMITS_FROM_PSEUDO_VALUES = Doubt(
    f"It omits the nonresponse variance, which may be over 5% of the variance here; {USE_AUTO}", evidence.omitted_bound
)
FIXED_RESPONSE = Doubt(
    f"It takes the fitted response probabilities as known, which can misstate the variance; {USE_AUTO}",
    evidence.loosely_against_reference,
)
UNCORRECTED = Doubt(
    "It is off by about 5% or more here, through few respondents for each term, uneven response or fitted classes; "
    "set corrected = true.",
    lambda case: evidence.against_reference(case, 0.04),
)
RESTS_ON_MODEL = Doubt(
    f"It rests on the imputation model's variance, and disagrees here with an estimator that does not; {USE_AUTO}",
    evidence.loosely_against_reference,
)
IGNORES_LEVERAGE = Doubt(
    f"A few units or clusters have much leverage, which makes it too small here; {USE_AUTO}",
    evidence.loosely_against_reference,
)
IGNORES_DESIGN = Doubt(
    f"It takes the units as independent, with one error variance, which misstates the variance here; {USE_AUTO}",
    evidence.model_against_design,
)
WITHIN_IGNORES_DESIGN = Doubt(
    'Its within variance takes the units as independent, with one error variance, unlike here; set within = "design".',
    evidence.model_against_design,
)
IMPROPER = Doubt(
    "The imputations do not draw both the parameters and the values, so Rubin's rules give too little; "
    "use a method that does, such as pmm or regression with their default draws.",
    evidence.some_nonresponse,
)
SAME_IMPUTATIONS = Doubt(
    "The imputations are all the same, so Rubin's rules give too little; take any fixed seed out of the method, "
    "and have it draw its values.",
    evidence.same_imputations,
)
UNCONGENIAL = Doubt(
    "Rubin's rules can be biased where the analysis has weights, clusters, a domain, a variable or a form that the "
    f"imputation lacks, and after matching at large sampling fractions; {USE_AUTO}",
    evidence.uncongenial,
)

# Of resampling.
OMITS_NONRESPONSE = Doubt(
    "It omits the nonresponse variance, which is over 5% of the variance here; set nonresponse_variance = true.",
    evidence.omitted_share,
)
OMITS_FROM_PERCENTILES = Doubt(
    f"It omits the nonresponse variance, which is over 5% of the variance here; {USE_AUTO}", evidence.omitted_share
)
OMITS_THE_UNKNOWN = Doubt(
    "It omits the nonresponse variance, which is not known for this estimand after weighting; impute instead, "
    "or read it as a lower bound.",
    evidence.omitted_share,
)
NO_CORRECTION = Doubt(
    f"It has no finite-population correction at the first stage, so it is over 5% too large here; {USE_AUTO}",
    evidence.correction_left_out,
)
ROUGH_METHOD = Doubt(
    f"The method hardly follows the weights while no unit is gone, so replicate weights miss its variance; {USE_AUTO}",
    evidence.some_nonresponse,
)
ROUGH_PLUG_IN = Doubt(ROUGH_METHOD.text, evidence.rough_plug_in)
SHRUNKEN_WEIGHTS = Doubt(
    f"At large sampling fractions the weights vary too little for an estimate that moves in jumps; {USE_AUTO}",
    evidence.large_fractions,
)
NOISY_COVARIANCE = Doubt(
    "The imputation's noise makes some of its estimates negative; add replicates, or use pseudo_population.",
    evidence.negative_variances,
)
MATCHED_COPIES = Doubt(
    f"Copies of a donor are all equally near, which misstates the variance of matching here; {USE_AUTO}",
    evidence.loosely_against_reference,
)
JACKKNIFE_OF_ROUGH = Doubt(
    f"The jackknife needs a method that is smooth in the weights, and this one is not; {USE_AUTO}",
    evidence.some_nonresponse,
)
JACKKNIFE_OF_QUANTILE = Doubt(f"The jackknife is not consistent for a quantile; {USE_AUTO}", evidence.always)
JACKKNIFE_OF_JUMPS = Doubt(
    f"The jackknife is not consistent where predictions cross a threshold; {USE_AUTO}", evidence.some_nonresponse
)
_WITHOUT_SUPPLIED = 'declare the strata and clusters with "auto", or impute several times with "rubin".'
SUPPLIED_TO_ROUGH = Doubt(
    f"The method is not smooth in the weights, so replicate weights misstate its variance; {_WITHOUT_SUPPLIED}",
    evidence.some_nonresponse,
)
SUPPLIED_TO_ROUGH_PLUG_IN = Doubt(SUPPLIED_TO_ROUGH.text, evidence.rough_plug_in)
SUPPLIED_TO_JUMPS = Doubt(
    "Jackknife weights are not consistent where predictions cross a threshold; "
    "use a method that draws its values, such as hot_deck.",
    evidence.some_nonresponse,
)
SUPPLIED_TO_NOISY = Doubt(
    f"So few sets of weights hardly tell the variance from the imputation's noise; {_WITHOUT_SUPPLIED}",
    evidence.some_nonresponse,
)
IGNORES_BALANCING = Doubt(
    f"It counts the variance of the residuals that balancing has removed; {USE_AUTO}", evidence.some_nonresponse
)

# Of any estimator.
THIN_TAIL = Doubt(
    "Fewer than 20 respondents lie beyond this quantile, so its variance is unreliable, and with fewer than 5 its "
    "interval too; enlarge the sample.",
    evidence.thin_tail,
    of_any_estimator=True,
)
FEW_DEGREES = Doubt(
    'The variance has fewer than ten degrees of freedom, so the interval is too short; set interval = "t".',
    evidence.few_degrees,
    of_any_estimator=True,
)
WITH_REPLACEMENT = Doubt(
    'The with-replacement approximation makes it over 5% too large here; set approximation = "hajek" in [sample].',
    evidence.with_replacement,
    of_any_estimator=True,
)
SMALL_DOMAIN = Doubt(
    "The domain has values for fewer than 15 units, so its variance tends to be too small; enlarge it or the sample.",
    evidence.small_domain,
    of_any_estimator=True,
)
RARE_OUTCOME = Doubt(
    "Fewer than ten respondents for each parameter have the rarer outcome, so a symmetric interval covers too seldom; "
    "enlarge the sample.",
    evidence.rare_outcome,
    of_any_estimator=True,
)
PLUG_IN_AS_GIVEN = Doubt(
    f"It takes the weights and variables that a plug-in made as given, which can misstate the variance; {USE_AUTO}",
    evidence_on_plug_ins.taken_as_given,
    of_any_estimator=True,
)
_ROUNDED_ROWS = f"The plug-in gets whole rows, rounded at random, which can make this variance very noisy; {USE_AUTO}"
BOOTSTRAP_IN_ROWS = Doubt(_ROUNDED_ROWS, evidence_on_plug_ins.unequal_fractions)
JACKKNIFE_IN_ROWS = Doubt(_ROUNDED_ROWS, evidence_on_plug_ins.small_strata)
PLUG_IN_NONRESPONSE = Doubt(
    "The nonresponse variance of a plug-in's own weights, variables or estimate is not known, and may be over 5% of "
    "the variance here; the variance may be too low, so supply your own.",
    evidence_on_plug_ins.omitted_nonresponse,
    of_any_estimator=True,
)
UNSTABLE_WEIGHTS = Doubt(
    "The adjustment gives some respondents extreme weights, so the variance is unstable and intervals cover too "
    "seldom; use calibration, on few terms.",
    evidence.unstable_weights,
    of_any_estimator=True,
)
FEW_UNITS = Doubt(
    "A few units carry much of the variance through their nonresponse, so it is unreliable; "
    "if they are the largest, make sure that they respond and give them a class of their own.",
    evidence.few_units,
    of_any_estimator=True,
)
DISTANT_DONORS = Doubt(
    "Donors lie to one side of their recipients, which biases the estimate, so intervals cover too seldom; "
    "impute by regression, which can go beyond the respondents.",
    evidence.distant_donors,
    of_any_estimator=True,
)
CURVED_ITEM = Doubt(
    "The item has too little noise, beside its curves, for the nonresponse variance of matching to be measured; "
    "impute by regression, with the curves among its terms.",
    evidence.curved_item,
    of_any_estimator=True,
)
LUMPS = Doubt(
    "Many units share a prediction and cross a threshold together, so the variance is unreliable; "
    "use a method that draws its values, such as hot_deck.",
    evidence.lumps,
    of_any_estimator=True,
)
FEW_DECIDE = Doubt(
    "This coefficient rests on fewer than about twelve units or clusters, so intervals cover too seldom; "
    "enlarge the sample.",
    lambda case: evidence.few_decide(case, 11),
    of_any_estimator=True,
)
VERY_FEW_DECIDE = Doubt(
    "This coefficient rests on fewer than about five units or clusters, so its variance tends to be too small; "
    "enlarge the sample.",
    lambda case: evidence.few_decide(case, 4),
    of_any_estimator=True,
)
