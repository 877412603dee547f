"""Mean imputation."""

from pydantic import Field

from simstudy.errors import InputError
from simstudy.language.formulas import Formula
from simstudy.language.options import OptionalExpression
from simstudy.methods.imputation.ratio import Ratio
from simstudy.methods.models.options import Models

INTERCEPT = Formula("~ 1", {})


class Mean(Ratio):
    """The respondents' weighted mean.

    That is Haziza and Rao (2006), (20). With random residuals it is the weighted random hot deck.
    """

    kind = "mean"

    model: Models = Field(default={}, description="needless, since there is no covariate")

    def formula(self, item: str) -> Formula:
        if any(formula.terms for formula in self.model.values()):
            raise InputError("mean imputation takes no covariates", 'Use "regression", or classes.')
        return INTERCEPT

    def variance_function(self, item: str) -> OptionalExpression:
        return self.model_variance
