"""BYM2 against a long run of NumPyro's NUTS, on a synthetic map in two parts with an island.

    python -m benchmarks.area_nuts [--draws N] [--write]

Both have the same priors, and NUTS takes the map's covariance from dense pseudo-inverses. Gaps are
in posterior standard deviations. `--write` stores NUTS's summaries for the tests.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.multilevel_nuts import STORED
from tests.models.multilevel.area_cases import AGAINST_NUTS, against_nuts, map_covariance, mapped
from tests.models.multilevel.cases import gaps


def model(table: pd.DataFrame, family: str) -> None:
    """BYM2, with `AreaMultilevel`'s priors."""
    import jax
    import numpyro
    from numpyro import distributions as dist

    seen = table["ill"].notna().to_numpy()
    y, size = table["ill"].to_numpy()[seen], table["n"].to_numpy()[seen]
    x = np.column_stack([np.ones(len(table)), table["x"]])
    leverage = (np.linalg.qr(x[seen])[0] ** 2).sum(axis=1)
    odds = (y.sum() + 0.5) / (size.sum() - y.sum() + 0.5)
    level = np.log(odds if family == "binomial" else y.sum() / size.sum())
    prior = dist.MultivariateNormal(
        np.array([level, 0]), None, (x[seen].T * leverage) @ x[seen] / 100
    )
    values, vectors = np.linalg.eigh(map_covariance(6))
    sd, phi = numpyro.sample("sd", dist.Exponential(1)), numpyro.sample("phi", dist.Uniform())
    z = numpyro.sample("z", dist.Normal().expand([len(x)]))
    eta = x @ numpyro.sample("beta", prior) + vectors @ (sd * (1 - phi + phi * values) ** 0.5 * z)
    rate = (jax.nn.sigmoid if family == "binomial" else jax.numpy.exp)(eta)
    law = (
        dist.BinomialLogits(eta[seen], size)
        if family == "binomial"
        else dist.Poisson(rate[seen] * size)
    )
    numpyro.deterministic("rate", rate)
    numpyro.sample("y", law, obs=y)


def summaries(name: str, draws: int) -> pd.DataFrame:
    """NUTS's posterior of each area's rate."""
    import jax
    from numpyro.infer import MCMC, NUTS

    family, arguments = AGAINST_NUTS[name]
    with jax.enable_x64(True):
        sampler = NUTS(lambda: model(mapped(**arguments), family), target_accept_prob=0.9)
        chain = MCMC(sampler, num_warmup=1000, num_samples=draws, progress_bar=False)
        chain.run(jax.random.key(0))
        rates: Any = np.asarray(chain.get_samples()["rate"])
    lower, upper = np.quantile(rates, [0.025, 0.975], axis=0)
    found = {
        "estimate": rates.mean(axis=0),
        "se": rates.std(axis=0),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame({"case": name} | found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100_000)
    parser.add_argument("--write", action="store_true")
    arguments, tables = parser.parse_args(), []
    for name in AGAINST_NUTS:
        tables.append(summaries(name, arguments.draws))
        found = gaps(against_nuts(name).table, tables[-1]).abs()
        print(name, found.agg(["mean", "max"]).round(3), sep="\n", flush=True)
    if arguments.write:
        pd.concat(tables).to_csv(STORED.with_name("nuts_map.csv"), index=False, float_format="%.6g")


if __name__ == "__main__":
    main()
