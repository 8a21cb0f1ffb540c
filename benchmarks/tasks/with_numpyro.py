"""The tasks, done with NumPyro's NUTS: one chain, with its defaults and non-centred effects.

The standard deviations have eblup's priors, and the coefficients' are as good as flat in both.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS
from scipy.special import expit

VERSION = f"{numpyro.__version__}, jax {jax.__version__}"
COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
WARMUP, BATCH = 500, 100

read = pd.read_parquet


def multilevel_bayes(
    sample: pd.DataFrame, census: pd.DataFrame, effective: int = 400
) -> pd.DataFrame:
    areas, sizes = np.unique(census["area"], return_counts=True)
    rest = census[~census["psu"].isin(sample["psu"])]
    x, rest_x = (_matrix(rows, COVARIATES) for rows in (sample, rest))
    area, rest_area = (areas.searchsorted(rows["area"]) for rows in (sample, rest))
    psu, rest_psu = (pd.factorize(rows["psu"])[0] for rows in (sample, rest))
    y, random = sample["sick"].to_numpy(), np.random.default_rng(0)
    observed = np.bincount(area, y, len(areas))

    def proportions(draw: dict[str, Any]) -> Any:
        new = random.standard_normal(rest_psu.max() + 1)[rest_psu]
        eta = rest_x @ draw["beta"] + draw["sd"][0] * draw["u"][rest_area] + draw["sd"][1] * new
        sick = random.random(len(eta)) < expit(eta)
        return (observed + np.bincount(rest_area, sick, len(areas))) / sizes

    arguments = (x, y, area, psu, areas, np.unique(psu))
    return _summary(_nested, arguments, proportions, effective).assign(area=areas)


def bym2(areas: pd.DataFrame, neighbours: pd.DataFrame, effective: int = 400) -> pd.DataFrame:
    labels = pd.Index(areas["area"])
    first, second = (labels.get_indexer(neighbours[name]) for name in ("area", "neighbour"))
    laplacian = np.diag(np.bincount(first).astype(float))
    laplacian[first, second] = -1
    variances = np.linalg.inv(laplacian + 1 / len(labels)).diagonal() - 1 / len(labels)
    scale, once = np.exp(np.log(variances).mean()), first < second
    counts = (areas["y"].to_numpy(), areas["n"].to_numpy())
    arguments = (_matrix(areas, ["x"]), *counts, first[once], second[once], scale)
    return _summary(_mapped, arguments, lambda draw: draw["p"], effective).assign(area=labels)


def _nested(x: Any, y: Any, area: Any, psu: Any, areas: Any, psus: Any) -> None:
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand(x.shape[1:]))
    sd = numpyro.sample("sd", dist.Exponential(1).expand([2]))
    u = numpyro.sample("u", dist.Normal().expand(areas.shape))
    v = numpyro.sample("v", dist.Normal().expand(psus.shape))
    numpyro.sample("y", dist.BernoulliLogits(x @ beta + sd[0] * u[area] + sd[1] * v[psu]), obs=y)


def _mapped(x: Any, y: Any, n: Any, first: Any, second: Any, scale: Any) -> None:
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand(x.shape[1:]))
    sigma = numpyro.sample("sigma", dist.Exponential(1))
    phi = numpyro.sample("phi", dist.Uniform())
    own = numpyro.sample("own", dist.Normal().expand(y.shape))
    smooth = numpyro.sample(
        "smooth", dist.ImproperUniform(dist.constraints.zero_sum(1), (), y.shape)
    )
    numpyro.factor("map", -scale * jnp.sum((smooth[first] - smooth[second]) ** 2) / 2)
    eta = x @ beta + sigma * (jnp.sqrt(1 - phi) * own + jnp.sqrt(phi) * smooth)
    numpyro.deterministic("p", jax.nn.sigmoid(eta))
    # The binomial coefficients are left out: they are constant, and slow to compute.
    numpyro.factor("y", jnp.sum(y * eta - n * jax.nn.softplus(eta)))


def _matrix(rows: pd.DataFrame, names: list[str]) -> Any:
    return np.column_stack([np.ones(len(rows)), rows[names]])


def _summary(
    model: Callable[..., None], arguments: tuple, of_draw: Callable[..., Any], effective: int
) -> pd.DataFrame:
    """Draw until the value of every area is worth so many independent draws."""
    start, advance = _compiled(model)
    state, values, worth = start(arguments), [], np.zeros(1)
    for _ in range(WARMUP // BATCH):
        state, _ = advance(state, arguments)
    while worth.min() < effective:
        state, batch = jax.device_get(advance(state, arguments))
        values += [of_draw({name: all_[k] for name, all_ in batch.items()}) for k in range(BATCH)]
        if len(values) >= effective:
            worth = effective_sample_size(np.array(values, dtype=float)[None])
    draws = np.array(values, dtype=float)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    moments = {"estimate": draws.mean(axis=0), "mse": draws.var(axis=0)}
    return pd.DataFrame(moments).assign(lower=lower, upper=upper, effective=worth, draws=len(draws))


@cache
def _compiled(model: Callable[..., None]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The start of a chain and a batch of its steps, kept so that a warm call compiles nothing."""
    kernel = NUTS(model)

    def start(arguments: tuple) -> Any:
        return kernel.init(jax.random.PRNGKey(0), WARMUP, None, arguments, {})

    def advance(state: Any, arguments: tuple) -> Any:
        def step(state: Any, _: None) -> Any:
            state = kernel.sample(state, arguments, {})
            return state, kernel.postprocess_fn(arguments, {})(state.z)

        return jax.lax.scan(step, state, length=BATCH)

    return jax.jit(start), jax.jit(advance)
