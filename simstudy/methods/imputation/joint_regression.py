"""Joint regression imputation: Shao and Wang (2002), and its balanced form, Chauvet and Haziza (2011)."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from simstudy.errors import InputError
from simstudy.kernels.bivariate import conditional_moments
from simstudy.kernels.failures import Failure
from simstudy.language.expressions import Expression
from simstudy.language.options import Factors, parse_expression, parsed_by
from simstudy.methods.abilities import HasExpectation, ResamplesQuickly
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.models.grouping import one_class
from simstudy.methods.models.joint_moments import JointSums
from simstudy.methods.models.joint_residuals import Conditional, ItemFit, joint_residuals
from simstudy.methods.models.linear_fit import WeightedItem
from simstudy.methods.models.options import Fitted, LinearModel
from simstudy.methods.properties import Noise, Properties
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.replicate_weights import Sets
from simstudy.survey.sample import Sample


def _parse_variances(value: Any, factors: Factors) -> list[Expression]:
    if isinstance(value, list) and len(value) != 2:
        raise InputError("give one expression, or one for each of the two formulas")
    return [parse_expression(text, factors) for text in (value if isinstance(value, list) else [value, value])]


class JointRegression(LinearModel, Fitted, HasExpectation):
    """Two items together, so as to keep their correlation.

    A missing item is its conditional mean given the other, plus a scaled donor residual.

    Two steps depart from the printed section 3.3, which does not give the variances of section 3.1.
    A donor's residual is standardised before it is scaled. Where both items are missing, the complete
    cases' residuals are divided by the roots of the model variances, centred and whitened.
    """

    kind = "joint_regression"

    model_variance: Annotated[list[Expression] | None, parsed_by(_parse_variances)] = Field(  # type: ignore[assignment]
        default=None, description="an expression that the error variances are proportional to, or a list of two"
    )
    residuals: Literal["random", "balanced"] = "random"
    cubes: Literal["pooled", "separate"] = "pooled"

    @property
    def properties(self) -> Properties:
        noise = Noise.BALANCED if self.residuals == "balanced" else Noise.DEPENDENT
        return Properties(noise=noise, joint_items=tuple(self.model), slow=True)

    @model_validator(mode="after")
    def _two_items(self) -> Self:
        if len(self.model) != 2:
            raise InputError('expected two formulas, as in ["x ~ z", "y ~ z"]', place="model")
        if self.cubes == "separate" and self.residuals != "balanced":
            raise InputError('this option needs residuals = "balanced"', place="cubes")
        return self

    def variance_function(self, item: str) -> Expression | None:
        return self.model_variance[list(self.model).index(item)] if self.model_variance else None

    def check(self, population: Population, item: str) -> None:
        for name in [item, *self.model]:
            population.numeric(name)
            super().check(population, name)

    def predictors(self, item: str) -> set[str]:
        return {*self.model, *self.formula(item).variables}

    def expected(self) -> "ExpectedJointRegression":
        return ExpectedJointRegression.model_construct(
            model=self.model, model_variance=self.model_variance, fit_weights=self.fit_weights
        )

    def _fit(self, sample: Sample, item: str, used: np.ndarray) -> ItemFit:
        """(8), on the `used` units."""
        variances = self.variances(sample, item)
        weighted = WeightedItem(sample.zero_filled(item), used, self.fitting(sample).weights * used, variances)
        fit = weighted.fit(sample.matrix(self.formula(item)), one_class(sample), needed=~used & sample.present)
        roots = np.sqrt(variances) * np.ones(used.shape)
        return ItemFit(used, fit.x, fit.fitted, fit.residuals, roots, fit.failure)

    def _fit_both(self, sample: Sample) -> list[ItemFit]:
        return [self._fit(sample, name, sample.observed([name])) for name in self.model]

    def impute_all(self, sample: Sample, items: list[str], label: str) -> dict[str, Imputed]:
        imputed = sample.shared(("joint", label, self.key), lambda: self._impute(sample, label))
        return {item: imputed[item] for item in items}

    def _conditional(self, sample: Sample) -> Conditional:
        x, y = fits = self._fit_both(sample)
        moments, covariance = conditional_moments(
            self.fitting(sample).weights, x.has, y.has, x.residuals, y.residuals, x.roots, y.roots
        )
        means = [
            np.where(fit.has, sample.zero_filled(name), fit.fitted + shift)
            for name, fit, shift in zip(self.model, fits, moments[:2], strict=True)
        ]
        has_both = x.has & y.has
        terms = max(fit.terms.shape[1] for fit in fits)
        too_few = ((has_both & sample.present).sum(axis=1) < terms + 2) & ~has_both.all(axis=1)
        failure = first_failure(x.failure, y.failure, too_few * Failure.FEW_COMPLETE)
        return Conditional(fits, means, list(moments[2:4]), moments[4], covariance, failure)

    def _impute(self, sample: Sample, label: str) -> dict[str, Imputed]:
        conditional = self._conditional(sample)
        has_both = sample.observed(list(self.model))
        complete_fits = [self._fit(sample, name, has_both) for name in self.model]
        cubes = self.cubes if self.residuals == "balanced" else None
        rng = sample.stream(f"method:{label}")
        noises = joint_residuals(conditional, complete_fits, self.fitting(sample).weights, sample.weights, cubes, rng)
        by_item = zip(self.model, conditional.means, noises, strict=True)
        return {name: Imputed(mean + noise, conditional.failure) for name, mean, noise in by_item}


class ExpectedJointRegression(JointRegression, ResamplesQuickly):
    """The expected totals (20) to (22), which the bootstrap of section 4 recomputes without imputing."""

    kind = "expected joint_regression"

    @property
    def properties(self) -> Properties:
        return Properties(slow=True)

    def expected(self) -> "ExpectedJointRegression":
        return self

    def _impute(self, sample: Sample, label: str) -> dict[str, Imputed]:
        conditional = self._conditional(sample)
        x, y = self.model
        second = {(x, x): conditional.variances[0], (y, y): conditional.variances[1]}
        second[x, y] = second[y, x] = conditional.covariances
        by_item = zip(self.model, conditional.means, strict=True)
        return {name: Imputed(mean, conditional.failure, second_moments=second) for name, mean in by_item}

    def resample(
        self, sample: Sample, replicate: int, sets: Iterable[Sets], estimands: Sequence[Estimand]
    ) -> np.ndarray | None:
        names = list(self.model)
        needs_units = any(
            e.domains or e.of_sample or not e.of_moments or not set(e.arguments) <= set(names) for e in estimands
        )
        if needs_units or self.fit_weights != "design":
            return None
        sums = sample.shared(("joint sums", self.key), lambda: JointSums(sample.weights, self._fit_both(sample)))
        if sums.deficient[replicate]:
            return None
        moments = sums.moments(replicate, sets)
        # One unit with these means, and this noise left out, has the five totals.
        columns: dict[Any, np.ndarray] = {name: mean[:, None] for name, mean in zip(names, moments.means, strict=True)}
        columns |= {(names[j], names[k]): moments.covariances[j, k, :, None] for j in (0, 1) for k in (0, 1)}
        return np.array([estimand.estimate(columns, moments.size[:, None]) for estimand in estimands])
