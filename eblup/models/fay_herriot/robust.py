"""A robust Fay-Herriot fit (Sinha and Rao 2009; Warnholz 2016)."""

from dataclasses import replace

import numpy as np

from design_based.inputs.table import Array
from design_based.plan import Evaluation
from eblup.kernels import huber
from eblup.kernels.regression import Components
from eblup.models.core.fitted import Draws, Parameters, Streams
from eblup.models.core.robust import FittedRobust
from eblup.models.fay_herriot import kernel
from eblup.models.fay_herriot.fitted import FittedFayHerriot

# No estimate lies more than this many standard errors from the direct one.
_LEAST_TRANSLATION = 2.0


class FittedRobustAreas(FittedRobust):
    """The robust fit to the data of an `ordinary` one. An area with ψ = 0 is left out of it.

    The kernel sees each area divided by the `root` of its level.
    """

    linear: FittedFayHerriot

    def __init__(self, ordinary: FittedFayHerriot, constant: float) -> None:
        self.linear, self.root = ordinary, np.sqrt(ordinary.level)
        self.x, y, psi = ordinary.x / self.root.T, ordinary.y / self.root, ordinary.psi[0]
        self.exact, used = psi == 0, np.flatnonzero(ordinary.noisy_areas(spare=1))
        variances, ones = (psi / ordinary.level)[0, used], np.ones(len(used), dtype=int)
        rows = huber.Rows(self.x[used].T.copy(), variances, ones, constant, known_errors=True)
        super().__init__(rows, y[0, used], used, len(psi), ordinary.basis)

        fit, synthetic = self.fit, self.fit.beta @ self.x.T
        at_fit = kernel.Fit(
            Components.at(fit.theta[:, :1]),
            psi[None] > 0,
            fit.beta,
            self.inverse[None],
            synthetic,
            self._everywhere(rows.gamma(fit.theta), self.exact),
            synthetic + self._everywhere(fit.effect),
        )
        self.linear = replace(ordinary, given=at_fit)

    def evaluation(self) -> Evaluation:
        found, fit = self.linear.evaluation(), self.fit
        estimate = self.linear.fit.synthetic + self.root * self._corrected(fit)
        weight = self._everywhere(huber.weight(fit.residual, self.rows.reach(fit.theta)), np.nan)
        return replace(
            found,
            estimate=np.where(self.exact, self.linear.y, estimate),
            columns=found.columns | {"uncorrected": found.estimate, "area_weight": weight},
            flags=found.flags | {"weighted_down": weight < 1},
        )

    def parameters(self) -> Parameters:
        found = super().parameters()
        return replace(found, notes=found.notes + self.linear.left_out_notes())

    def own_effects(self) -> tuple[Array, Array]:
        return self.fit.residual[0], self.fit.theta[0, 0] + self.rows.squared_scale

    def draw(self, count: int, streams: Streams) -> Draws:
        effects, sd = self._drawn_effects(count, streams), np.sqrt(self.linear.own_psi) / self.root
        y = effects + sd * streams[3].standard_normal(effects.shape)
        refits = self._refit(y[:, self.sampled])
        errors = refits.beta @ self.x.T + self._corrected(refits) - effects
        return Draws(self.root * errors * ~self.exact, ~np.isnan(refits.theta[:, 0]))

    def _corrected(self, fit: huber.Fit) -> Array:
        """The effects, given back what lies further from the direct estimate than its error can.

        That is Efron and Morris' limited translation. The effects need not have the mean 0, so an
        area without a sample takes theirs.
        """
        reach = max(_LEAST_TRANSLATION, self.rows.constant) * np.sqrt(self.rows.squared_scale)
        effect = fit.residual - huber.cut(fit.residual - fit.effect, reach)
        return self._everywhere(effect, effect.mean(axis=1, keepdims=True))
