"""Joint regression imputation: Shao and Wang (2002), and its balanced form, Chauvet and Haziza (2011)."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.random import Generator
from pydantic import model_validator

from simstudy.errors import InputError
from simstudy.kernels.bivariate import conditional_moments
from simstudy.kernels.cube import balanced_donors
from simstudy.kernels.failures import Failure
from simstudy.language.expressions import Expression
from simstudy.language.options import Factors, parse_expression, parsed_by
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.donors import choose_donors
from simstudy.methods.grouping import Grouping
from simstudy.methods.joint_bootstrap import expected_moments
from simstudy.methods.linear_model import LinearModel
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


def _parse_variances(value: Any, factors: Factors) -> list[Expression]:
    if isinstance(value, list) and len(value) != 2:
        raise InputError("give one expression, or one for each of the two formulas")
    return [parse_expression(text, factors) for text in (value if isinstance(value, list) else [value, value])]


class JointRegression(LinearModel):
    """Two items together, so as to keep their correlation.

    A missing item is its conditional mean given the other, plus a scaled donor residual.

    Two steps depart from the printed section 3.3, which does not give the variances of section 3.1.
    A donor's residual is standardised before it is scaled. Where both items are missing, the complete
    cases' residuals are divided by the roots of the model variances, centred and whitened.
    """

    model_variance: Annotated[list[Expression] | None, parsed_by(_parse_variances)] = None  # type: ignore[assignment]
    residuals: Literal["random", "balanced"] = "random"
    cubes: Literal["pooled", "separate"] = "pooled"

    slow = True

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

    def expected(self) -> "ExpectedJointRegression":
        return ExpectedJointRegression.model_construct(**dict(self))

    def variance_objection(self, estimand: Estimand) -> str | None:
        if (
            self.residuals != "balanced"
            or estimand.where
            or not estimand.smooth
            or estimand.arguments not in [*([name] for name in self.model), list(self.model), list(self.model)[::-1]]
        ):
            return "it omits the imputation variance, so it needs balanced residuals and a function of their totals"
        return None

    def _residuals(self, sample: Sample, item: str, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fitted values, residuals and failures of the fit (8) on the `used` units."""
        y, single = sample.zero_filled(item), Grouping.single(used.shape)
        weights = sample.weights * used / self.variances(sample, item)
        needed = ~used & (sample.weights != 0)
        fitted, failure = single.project(sample.matrix(self.formula(item)), weights, weights * y, needed)
        return fitted, used * (y - fitted), failure

    def impute_all(self, sample: Sample, items: list[str], label: str) -> dict[str, Imputed]:
        done = sample.shared(("joint", label, self.key), lambda: self._impute(sample, label))
        return {item: done[item] for item in items}

    def _fits(self, sample: Sample) -> tuple[Sequence[np.ndarray], ...]:
        """For the two items: who has them, the roots of their variances, and the results of `_residuals`."""
        names, w = list(self.model), sample.weights
        has = [sample.observed([name]) for name in names]
        roots = [np.sqrt(self.variances(sample, name)) if self.model_variance else np.ones(w.shape) for name in names]
        return has, roots, *zip(*map(self._residuals, [sample] * 2, names, has), strict=True)

    def _impute(self, sample: Sample, label: str) -> dict[str, Imputed]:
        names, w = list(self.model), sample.weights
        has, roots, fitted, residuals, failures = self._fits(sample)
        moments, spread = conditional_moments(w, *has, *residuals, *roots)
        means = [np.where(has[k], sample.zero_filled(names[k]), fitted[k] + moments[k]) for k in (0, 1)]
        complete, terms = has[0] & has[1], max(sample.matrix(formula).shape[1] for formula in self.model.values())
        too_few = ((complete & (w != 0)).sum(axis=1) < terms + 2) & ~complete.all(axis=1)
        failure = first_failure(*failures, too_few * Failure.FEW_COMPLETE)
        if isinstance(self, ExpectedJointRegression):
            x, y = names
            second = {(x, x): moments[2], (y, y): moments[3], (x, y): moments[4], (y, x): moments[4]}
            return {name: Imputed(means[k], failure, second_moments=second) for k, name in enumerate(names)}

        # Pools 0, 1 and 2 serve units that lack x, y and both. The noise is loadings @ a donor's two features.
        pools = np.where(complete | (failure[:, None] != 0), -1, np.where(has[1], 0, np.where(has[0], 1, 2)))
        weights = np.hstack([w * has[0], w * has[1], w * complete])
        refitted = [self._residuals(sample, name, complete)[1] / root for name, root in zip(names, roots, strict=True)]
        features = [_whiten([residuals[k] / roots[k], 0 * w], w * has[k]) for k in (0, 1)]
        donated = np.concatenate([*features, _whiten(refitted, w * complete)], axis=1)
        loadings = np.stack(roots, axis=-1)[..., None] * _power(spread, 0.5)[:, None] * (pools == 2)[..., None, None]
        for k in (0, 1):
            loadings[:, :, k, 0] += (pools == k) * np.sqrt(moments[2 + k])
        donors = self._donors(pools, loadings, weights, donated, means, w, sample.stream(f"method:{label}"))
        noise = np.einsum("rikf,rif->kri", loadings, np.take_along_axis(donated, donors[..., None], 1))
        return {name: Imputed(means[k] + noise[k], failure) for k, name in enumerate(names)}

    def _donors(
        self,
        pools: np.ndarray,
        loadings: np.ndarray,
        weights: np.ndarray,
        donated: np.ndarray,
        means: list[np.ndarray],
        w: np.ndarray,
        rng: Generator,
    ) -> np.ndarray:
        """For each unit, an index into the three pools of donors, laid side by side."""
        units = pools.shape[1]
        if self.residuals == "random":
            single, donors = Grouping.single(pools.shape), np.zeros(pools.shape, np.int64)
            for pool, own in enumerate(rng.spawn(3)):
                drawn = choose_donors(weights[:, pool * units : (pool + 1) * units].copy(), pools == pool, single, own)
                donors += (pools == pool) * (drawn + pool * units)
            return donors
        first, second = donated[..., 0], donated[..., 1]
        features = np.stack([first, second, first**2, second**2, first * second], axis=-1)
        cubes = balancing_values(loadings, means, w, self.cubes)
        donor_pools, donors = np.repeat(np.arange(3), units), np.zeros(pools.shape, np.int64)
        tables = [(np.where(np.isin(pools, served), pools, -1), values) for served, values in cubes]
        for r in np.flatnonzero((pools >= 0).any(axis=1)):
            for rows, values in tables:
                donors[r] += balanced_donors(rows[r], values[r], donor_pools, weights[r], features[r], rng)[0]
        return donors


class ExpectedJointRegression(JointRegression):
    """The expected totals (20) to (22), which the bootstrap of section 4 recomputes without imputing."""

    def resample(
        self, sample: Sample, replicate: int, batches: Iterable[np.ndarray], label: str, estimands: Sequence[Estimand]
    ) -> np.ndarray:
        names, r = list(self.model), replicate
        has, roots, fitted, residuals, _ = sample.shared(("joint fits", self.key), lambda: self._fits(sample))
        terms = [sample.matrix(self.formula(name)) for name in names]
        own = [[values[r] for values in pair] for pair in (has, terms, fitted, residuals, roots)]
        deficient = any(np.linalg.matrix_rank(t[:, a]) < len(t) for a, t in zip(own[0], own[1], strict=True))
        if deficient or any(e.where or e.of_sample or not set(e.arguments) <= set(names) for e in estimands):
            return super().resample(sample, r, batches, label, estimands)
        size, means, covariances = expected_moments(sample.weights[r], *own, batches)  # type: ignore[call-arg,arg-type]
        # One unit with these means, and this noise left out, has the five totals.
        columns: dict[Any, np.ndarray] = {name: mean[:, None] for name, mean in zip(names, means, strict=True)}
        columns |= {(names[j], names[k]): covariances[j, k, :, None] for j in (0, 1) for k in (0, 1)}
        return np.array([estimand.estimate(columns, size[:, None]) for estimand in estimands])


def balancing_values(
    loadings: np.ndarray, means: list[np.ndarray], w: np.ndarray, cubes: str
) -> list[tuple[list[int], np.ndarray]]:
    """For each cube, its pools and the loadings of its constraints on a donor's (e1, e2, e1², e2², e1 e2).

    The pooled cube balances the five totals of (14) directly. The separate cubes are (17) to (19),
    completed so that they imply (14): with conditional means, and with Σ w X and Σ w Y.
    """

    a, b = (mean - ((w * mean).sum(axis=1) / w.sum(axis=1))[:, None] for mean in means)
    c, d = np.moveaxis(loadings, (2, 3), (0, 1)).copy()

    def total(on_x: Any, on_y: Any, product: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        """Of w (on_x X + on_y Y + a product of two of X and Y), where X = c'e and Y = d'e."""
        terms = np.zeros((5, *w.shape))
        terms[:2] = on_x * c + on_y * d
        if product:
            first, second = product
            terms[2:4], terms[4] = first * second, first[0] * second[1] + first[1] * second[0]
        return w * terms

    x, y = total(1, 0), total(0, 1)
    if cubes == "pooled":
        lists = [([0, 1, 2], [total(b, a, (c, d)), total(2 * a, 0, (c, c)), total(0, 2 * b, (d, d)), x, y])]
    else:
        xx, yy, xy = (total(0, 0, pair) for pair in [(c, c), (d, d), (c, d)])
        both = [a * x, b * x, a * y, b * y, xx, yy, xy, x, y]
        lists = [([0], [x, a * x, b * x, xx]), ([1], [y, b * y, a * y, yy]), ([2], both)]
    return [(pools, np.array(terms).transpose(2, 3, 0, 1).copy()) for pools, terms in lists]


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """A power of symmetric matrices that leaves null directions null."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices))
    scaled = np.where(values > 1e-14 * values[:, -1:], np.abs(values) ** exponent, 0.0)
    return (vectors * scaled[:, None]) @ vectors.mT


def _whiten(columns: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """(replicates, units, 2), with weighted mean 0 and unit covariance."""
    shares = (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300))[..., None]
    values = np.stack(columns, axis=-1)
    values -= (shares * values).sum(axis=1, keepdims=True)
    return values @ _power((shares * values).mT @ values, -0.5)
