"""A sample of units or cells, checked and laid out for the engine."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from design_based.errors import InputError, counted, listing
from design_based.inputs.basis import Basis
from design_based.inputs.labels import combine
from design_based.inputs.table import Array, Table
from design_based.totals import ratio
from eblup.models.multilevel.adapting import Terms
from eblup.models.multilevel.effects import Effect
from eblup.models.multilevel.kernel.families import Binomial, Family
from eblup.models.multilevel.kernel.laws import Law
from eblup.models.multilevel.kernel.problem import Nesting, Problem
from eblup.models.multilevel.kernel.quadrature import Rows

# The prior standard deviation of a category's η about the sample's. It matters under separation
# alone, and under maximum likelihood it only keeps the estimate finite.
_BETA_SD = {"bayes": 10.0, "ml": 300.0}


def read_sizes(family: Family, name: str, y: Array, table: Table, exposure: str | None) -> Array:
    """Each row's trials or exposure, once the outcome is known to suit the family."""
    size = np.ones(len(y)) if exposure is None else table.numbers(exposure)
    if exposure is not None:
        table.refuse(size < 0, exposure, "is negative")
        table.refuse((size == 0) & (y != 0), exposure, f"is 0, though {name!r} is not,")
    if not family.counts:
        if not family.link.linear:
            remedy = "For such an outcome use family='normal' with variance_model='power'."
            table.refuse(y <= 0, name, "is not above 0, as a gamma outcome must be,", remedy)
        return size
    remedy = "Give counts, and their trials or exposure as exposure=; or use family='normal'."
    table.refuse(y < 0, name, "is negative, which a count cannot be,", remedy)
    table.refuse(y != np.rint(y), name, "is not a whole number", remedy)
    if isinstance(family, Binomial):
        if exposure is None:
            remedy = "For rows of several trials, name them as exposure=; or use family='poisson'."
            table.refuse(y > 1, name, "is neither 0 nor 1", remedy)
        else:
            table.refuse(size != np.rint(size), exposure, "is not a whole number of trials")
            table.refuse(y > size, name, f"is above the trials in {exposure!r}")
        if family.dispersion and size.max() <= 1:
            raise InputError(
                "A beta-binomial outcome needs rows of several trials, named by exposure=: one "
                "trial cannot be overdispersed. For 0 and 1 use family='binomial'."
            )
    return size


class Data:
    """The sampled rows in the engine's terms.

    The engine's covariates are orthogonal, with mean square 1: the user's times `to_x`. A normal
    outcome becomes its least-squares residual, so the user's y is `x'origin + spread · y`. If a
    row's effects grow with a `loading`, its x and y are first divided by that.
    """

    def __init__(
        self,
        family: Family,
        method: str,
        effects: list[Effect],
        names: list[str],
        x: Array,
        y: Array,
        size: Array,
        loading: Array | None = None,
    ) -> None:
        self.family, self.method, self.effects, self.names = family, method, effects, names
        self.loading = loading
        x, y = self.loaded(x), self.loaded(y)
        self.basis = Basis.of(x, names, "sampled units")
        self.to_x = self.basis.transform * np.sqrt(len(y))
        self.x, self.size = (self.to_x.T @ x.T).T, size
        self.origin, self.spread, self.y = np.zeros(len(names)), 1.0, y
        if family.link.linear:
            self._standardise(y)
        self.inner = int(np.argmax([0 if e.structure else e.levels for e in effects]))
        order = [effects[self.inner], *(e for e in effects if e is not effects[self.inner])]
        self.cell, self._example = combine(*(effect.code for effect in order))
        self.weight, self.group_weight = np.ones(len(y)), np.ones(order[0].levels)
        self.added: list[tuple[Terms, float]] = []

    @property
    def units(self) -> Array:
        """Each row's trials or exposure. The `size` of a continuous outcome is its precision."""
        return self.size if self.family.counts else np.ones(len(self.size))

    def loaded(self, values: Array) -> Array:
        """Values of the sampled rows, over their loadings."""
        return values if self.loading is None else (values.T / self.loading).T

    def with_terms(self, added: list[tuple[Terms, float]], x: Array, area: Array) -> "Data":
        """The same rows with further terms, each set with its prior standard deviation."""
        wider = copy(self)
        wider.added = added
        wider.x = self.loaded(wider.columns(x, area))
        extra = wider.x.shape[1] - len(self.names)
        wider.to_x, wider.origin = (
            np.pad(self.to_x, ((0, 0), (0, extra))),
            np.pad(self.origin, (0, extra)),
        )
        return wider

    def columns(self, x: Array, area: Array) -> Array:
        """The engine's covariates of any rows, from the formula's."""
        own = (self.to_x[:, : len(self.names)].T @ x.T).T
        return (
            np.vstack([own.T, *(terms.columns(x, area).T for terms, _ in self.added)]).T
            if self.added
            else own
        )

    def problem(self, y: Array) -> Problem:
        """The problem of an outcome for these rows, in the engine's units."""
        family, weight, (row, example) = self.family, self.weight, self.merged

        def total(values: Array) -> Array:
            return np.bincount(row, weight * values)

        x, within, spare = self.x.T.take(example, axis=1).T, None, 0.0
        if family.link.linear and family.dispersion is not None:
            size, z = total(self.size), np.vstack([self.x.T, y])
            means = np.array([total(self.size * column) for column in z]) / size
            x, rows = means[:-1].T, Rows(means[-1], size, np.ones(len(size)))
            by_group = self.group_weight[self.effects[self.inner].code]
            z -= means.take(row, axis=1)
            within = (z * (by_group * weight * self.size)) @ z.T
            spare = by_group @ weight - by_group[example].sum()
        elif family.adds_up:
            rows = Rows(total(y), total(self.size), np.ones(len(example)))
        else:
            rows = Rows(y[example], self.size[example], weight[example])
        counts = np.bincount(self.cell[example])
        return Problem(family, self.nesting, rows, x, counts, *self._prior(y), within, spare)

    def eta(self, beta: Array, effects: list[Array]) -> Array:
        """Each row's linear predictor, from β and the levels of each effect."""
        own = (e.loading * levels[e.code] for levels, e in zip(effects, self.effects, strict=True))
        return np.einsum("np,p->n", self.x, beta) + sum(own)

    def distribution(self, eta: Array, d: float) -> Law:
        """That of the rows' outcomes."""
        return self.family.distribution(self.family.link.inverse(eta), self.size, d)

    def simulate(self, eta: Array, d: float, random: np.random.Generator) -> Array:
        """Outcomes for the rows."""
        return self.family.simulate(self.distribution(eta, d), self.size, random)

    def variances(self, theta: Array) -> dict[str, Array]:
        """The variance components that a user reads, from θ (parameters, any number)."""
        names = [effect.name for effect in self.effects] + [""] * self.nesting.has_rho
        found = dict(
            zip([*names, self.family.dispersion], (self.spread * theta) ** 2, strict=False)
        )
        if "phi" in found:
            found["sigma2_u"] = found["sigma2_u"] + found["phi"]
            found["phi"] = ratio(found["phi"], found["sigma2_u"], 0.0)
        if self.nesting.has_rho:
            found["rho_time"] = rho = theta[len(self.effects)]
            found["sigma2_time"] = found["sigma2_time"] * (1 - rho**2)
        return {name: values for name, values in found.items() if name}

    def constant(self, restricted: bool = False) -> float:
        """What the engine's log-likelihood lacks of the user's, which may be `restricted`."""
        weight = self.weight * self.group_weight[self.effects[self.inner].code]
        unit = self.spread * (1 if self.loading is None else self.loading)
        found = float(weight @ (self.family.constant(self.y, self.size) - np.log(unit)))
        if restricted:
            found += len(self.names) * np.log(2 * np.pi * self.spread**2) / 2
            found += np.linalg.slogdet(self.to_x)[1]
        return found

    @cached_property
    def nesting(self) -> Nesting:
        codes = np.column_stack([effect.code[self._example] for effect in self.effects])
        loadings = [np.broadcast_to(e.loading, len(self.y))[self._example] for e in self.effects]
        levels, structures = zip(*((e.levels, e.structure) for e in self.effects), strict=True)
        return Nesting(
            codes,
            np.array(levels),
            self.inner,
            self.group_weight,
            structures,
            np.column_stack(loadings),
        )

    @cached_property
    def merged(self) -> tuple[Array, Array]:
        """The engine's row that each sampled row goes into, and one sampled row for each."""
        if self.family.link.linear:
            return self.cell, self._example
        if not self.family.adds_up:
            return combine(self.cell, np.arange(len(self.cell)))
        # Rows with equal covariates have one value of any mixture of them, and others do not.
        mixture = np.einsum("np,p->n", self.x, np.sqrt(np.arange(self.x.shape[1]) + np.pi))
        return combine(self.cell, pd.factorize(mixture)[0])

    def _prior(self, y: Array) -> tuple[Array, Array]:
        """β's is worth one weak observation for each coefficient, spread by leverage.

        So it does not depend on how the covariates are coded.
        """
        p, scales = len(self.names), [np.full(t.count, sd) for t, sd in self.added]
        precision = np.diag(np.concatenate([np.full(p, np.inf), *scales]) ** -2.0)
        centre = np.zeros(len(precision))
        if not self.family.link.linear:
            mean, products = self._by_leverage
            centre[:p] = self.family.link.forward(self._level(y)) * mean
            precision[:p, :p] = products / _BETA_SD[self.method] ** 2
        return centre, precision

    @cached_property
    def _by_leverage(self) -> tuple[Array, Array]:
        """The mean of the formula's columns, and their cross-products weighted by leverage."""
        x = self.x[:, : len(self.names)]
        return x.mean(axis=0), (x.T * np.einsum("np,np->n", x, x)) @ x / len(x)

    def _level(self, y: Array) -> Array:
        """The overall mean, kept off the ends of its range."""
        total, size = y.sum(), self.size.sum()
        if isinstance(self.family, Binomial):
            return (total + 0.5) / (size + 1)
        return (total if total > 0 else 0.5) / size

    def _standardise(self, y: Array) -> None:
        self.origin = np.einsum("np,n->p", self.x, y) / len(y)
        residuals = y - np.einsum("np,p->n", self.x, self.origin)
        self.spread = float(np.sqrt(np.mean(residuals**2)))
        if self.spread <= 1e-12 * np.sqrt(np.mean(y**2)):
            raise InputError(
                "The outcome is constant, or the covariates predict it exactly, so there are no "
                "variances to estimate. Check it, and remove any covariate that repeats it."
            )
        self.y = residuals / self.spread
        if self.family.dispersion is None:
            self.size = self.size * self.spread**2
            self.effects = [
                replace(e, loading=e.loading / self.spread) if np.ndim(e.loading) else e
                for e in self.effects
            ]


def identified(
    effects: list[Effect], family: Family, size: Array, method: str, notes: list[str]
) -> list[Effect]:
    """The effects whose variances the sample can show. A PSU's may be left out, with a note."""
    if effects[0].levels < 2:
        raise InputError(
            "Only one area has a sample, so sigma2_u cannot be estimated. Use a direct estimator."
        )
    # With a variance of its own, or with one trial, a single row says nothing of its effect.
    single = family.dispersion is not None or (isinstance(family, Binomial) and size.max() <= 1)
    kept: list[Effect] = []
    for effect in effects:
        alike = [
            e for e in kept if e.levels == effect.levels == len(combine(e.code, effect.code)[1])
        ]
        if single and effect.levels == len(size):
            fault = f"each of its {counted(effect.levels, 'level')} has one sampled row"
        elif alike and not (effect.is_psu and method == "bayes"):
            fault = f"it groups the sample exactly as {listing([alike[0].name])} does"
        else:
            kept.append(effect)
            if alike:
                notes.append(
                    "Each sampled area has one PSU, so only the priors tell sigma2_u from "
                    "sigma2_psu. The intervals allow for that, and are wide."
                )
            continue
        if not effect.is_psu:
            remedy = "Drop that term." if kept else "Use larger areas, or a model of areas."
            raise InputError(f"{effect.name} cannot be estimated, since {fault}. {remedy}")
        if alike:
            notes.append(
                f"sigma2_psu was left out, since {fault}. sigma2_u holds both, so the MSEs may be "
                "too small. method='bayes' allows for that."
            )
    return kept
