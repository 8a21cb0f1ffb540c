"""A Fay-Herriot model fitted on another scale, and reported on the original one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from design_based.errors import counted
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.totals import ratio
from design_based.variance.method import Error
from eblup.kernels.transforms import TRANSFORMS, Transform
from eblup.models.core.explained import Explained
from eblup.models.core.fitted import Draws, Parameters, Streams
from eblup.models.core.linear import LinearFitted
from eblup.models.fay_herriot.fitted import FittedFayHerriot

# The bias of arcsin √p̂ takes about 1/(4 cases) off a rare proportion.
_FEW_CASES = 5


@dataclass(eq=False)
class FittedTransformed(LinearFitted):
    """Takes an area's θ to be normal about the `inner` EBLUP, with its MSE as the variance.

    The estimate is then the mean of the back-transformed θ, or if `naive` its median. A regression
    that leaves the transform's span is wrong by at least that much, which counts as a bias.
    """

    inner: FittedFayHerriot
    transform: Transform
    naive: bool

    def __post_init__(self) -> None:
        inner = self.inner
        self.components, self.component_names = inner.components, inner.component_names
        self.boundary_advice = inner.boundary_advice
        self._error = inner.analytic_error()
        # An area with no MSE has a variance of 0, and keeps its direct estimate.
        self._mse = np.nan_to_num(self._error.mse)
        fit, span = inner.fit, self.transform.span
        self._bias = (1 - fit.gamma) * np.abs(fit.synthetic - fit.synthetic.clip(*span))
        self._mean = self.transform.mean(fit.estimate, np.sqrt(self._mse))
        wide = fit.estimate, np.sqrt(self._mse + self._bias**2)
        shift = np.where(self._bias > 0, self.transform.mean(*wide) - self._mean, 0.0)
        self._variance = self.transform.variance(*wide) + shift**2
        self.estimate = self.transform.inverse(inner.fit.estimate) if self.naive else self._mean

    @cached_property
    def stretch(self) -> Array:
        """By how much a variance grows on the way back."""
        return ratio(self._variance, self._mse, 0.0)

    def evaluation(self) -> Evaluation:
        result, back = self.inner.evaluation(), self.transform.inverse
        direct = back(self.inner.y)
        columns = result.columns | {
            "direct": direct,
            "direct_variance": self.inner.psi * self.transform.stretch(direct),
            "synthetic": back(self.inner.fit.synthetic),
        }
        flags = result.flags | {"beyond_scale": self._bias > 0}
        return replace(result, estimate=self.estimate, columns=columns, flags=flags)

    def mse_terms(self) -> dict[str, Array]:
        g = {name: term * self.stretch for name, term in self.inner.error_terms().items()}
        g["correction"] *= ~self._error.flags["mse_uncorrected"]
        g["correction"] += (self.estimate - self._mean) ** 2
        return g

    def analytic_error(self) -> Error:
        return replace(super().analytic_error(), flags=self._error.flags)

    def screened(self, error: Error) -> Error:
        return self.inner.screened(error)

    def limits(self, level: float) -> Array:
        limits = self.inner.limits(level)
        normal = self.inner.normal_limits(self._mse, level)
        limits, centre = np.where(np.isnan(limits), normal, limits), self.inner.fit.estimate
        widened = (limits - centre) * np.sqrt(1 + ratio(self._bias**2, self._mse, 0.0))
        widened += centre.clip(*self.transform.span)
        return self.transform.inverse(np.where(self._bias > 0, widened, limits))

    def parameters(self) -> Parameters:
        parameters = self.inner.parameters()
        return replace(parameters, notes=[*parameters.notes, *self._cautions()])

    def residuals(self) -> dict[str, Array]:
        return self.inner.residuals()

    def explained(self) -> Explained | None:
        return self.inner.explained()

    def error_covariance(self) -> dict[str, Array]:
        return {"loadings": self.inner.error_covariance()["loadings"] * np.sqrt(self.stretch[:1].T)}

    def simulate(self, member: int, count: int, streams: Streams) -> Draws:
        truth, refits = self.inner.draw(member, count, streams, self.inner.fit.synthetic[member])
        back = replace(self, inner=refits)
        errors = back.estimate - self.transform.inverse(truth)
        # Beyond the span all draws are the same end of the range, so the formula stands in.
        beyond = self._bias[member] > 0
        return back.as_draws(errors * ~beyond, np.where(beyond, self._variance[member], 0.0))

    def _cautions(self) -> Iterator[str]:
        """Signs that the direct estimates are too noisy to be normal and unbiased on this scale."""
        inner, transform, used = self.inner, self.transform, self.inner.fit.in_fit[0]
        estimate, psi = self._mean[0, used], inner.psi[0, used]
        family = "poisson" if transform is TRANSFORMS["log"] else "binomial"
        # A ratio would also scale up the noise that the arcsin leaves in a rare proportion.
        how = ", with method='difference'" if transform is TRANSFORMS["arcsin"] else ""
        remedy = (
            f"For rates, AreaMultilevel(formula, {family!r}) needs no transform. Else use none, or "
            f"benchmark the result to a total that you trust{how}."
        )
        if transform is TRANSFORMS["arcsin"]:
            cases = np.median(ratio(np.minimum(estimate, 1 - estimate), 4 * psi, np.inf))
            if cases < _FEW_CASES:
                yield (
                    f"A typical area's sample is worth {cases:.2g} cases. With so few, the arcsin "
                    f"transform pulls a proportion towards 0 or 1, by up to half. {remedy}"
                )

        # Direct estimates are unbiased on the original scale, so their sum is a yardstick. The gap
        # must exceed that sum's standard error, and three of its own under the model.
        direct, slope = transform.inverse(inner.y[0, used]), np.sqrt(transform.stretch(estimate))
        v = inner.components.theta[0, 0] + psi
        weights, gap = slope * psi / v, (estimate - direct).sum()
        fitted = weights @ inner.x[used]
        own = weights**2 @ v - fitted @ inner.fit.beta_covariance[0] @ fitted
        if gap**2 > max(slope**2 @ psi, 9 * own):
            yield (
                f"The sampled areas' estimates average {gap / direct.sum():+.1%} off their direct "
                f"estimates, so the transform has probably biased them. {remedy}"
            )
        if transform is TRANSFORMS["log"] and (wild := int((self._mse[0] > 1).sum())):
            yield (
                f"The MSE on the log scale is above 1 in {counted(wild, 'area')}, where the "
                "estimate is mostly its bias correction and the MSE is too small. Check those "
                "with the largest cv for covariates far outside the others' range."
            )
