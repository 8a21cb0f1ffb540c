"""`Multilevel` against a long run of NumPyro's NUTS, on synthetic data. Prints a Markdown table.

    python -m benchmarks.multilevel_nuts [CASE ...] [--draws N] [--write]

Both have the same priors. NUTS draws every unsampled unit of the census, so it checks the
prediction as well as the posterior. Gaps are in posterior standard deviations. `--write` stores
NUTS's summaries for the tests.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tests.models.multilevel.cases import AGAINST_NUTS, against_nuts, gaps

STORED = Path(__file__).parents[1] / "tests" / "models" / "multilevel" / "nuts.csv"


def model(x: Any, y: Any, size: Any, codes: list[Any], levels: list[int], family: str) -> None:
    """The model with `Multilevel`'s priors. x is orthogonal, with mean square 1."""
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    mean = (y.sum() + 0.5) / (size.sum() + 1) if "binomial" in family else y.sum() / size.sum()
    logit = family in ("binomial", "beta_binomial")
    level = np.log(mean / (1 - mean)) if logit else np.log(y.sum() / size.sum())
    precision = (x.T * (x**2).sum(axis=1) / len(x)) @ x / 10**2
    beta = numpyro.sample("beta", dist.MultivariateNormal(level * x.mean(0), None, precision))
    eta = x @ beta
    for k, (code, count) in enumerate(zip(codes, levels, strict=True)):
        sd = numpyro.sample(f"sd{k}", dist.Exponential(1))
        z = numpyro.sample(f"z{k}", dist.Normal().expand([count]))
        eta = eta + sd * z[code]
    if family == "binomial":
        law = dist.BinomialLogits(eta, size)
    elif family == "poisson":
        law = dist.Poisson(jnp.exp(eta))
    else:
        law = dist.NegativeBinomial2(jnp.exp(eta), numpyro.sample("d", dist.Exponential(1)) ** -2)
    numpyro.sample("y", law, obs=y)


def sample_posterior(
    x: Any, y: Any, codes: list[Any], family: str, draws: int, warmup: int = 1000
) -> dict[str, Any]:
    """NUTS's draws, with `beta` for the columns of x as they are given."""
    import jax
    from numpyro.infer import MCMC, NUTS

    to_x = np.linalg.inv(np.linalg.qr(x, mode="r")) * np.sqrt(len(x))
    levels = [int(code.max()) + 1 for code in codes]
    with jax.enable_x64(True):
        chain = MCMC(NUTS(model), num_warmup=warmup, num_samples=draws, progress_bar=False)
        chain.run(jax.random.key(0), x @ to_x, y, np.ones(len(y)), codes, levels, family)
        found = {name: np.asarray(values) for name, values in chain.get_samples().items()}
    return found | {"beta": found["beta"] @ to_x.T}


def by_nuts(name: str, draws: int) -> pd.DataFrame:
    """The posterior mean, standard deviation and limits of each area's mean."""
    from scipy.special import expit

    outcome, family, columns, _ = AGAINST_NUTS[name]
    sample, census = against_nuts(name, fitted=False)
    rest, random = census.drop(sample.index), np.random.default_rng(0)

    def matrix(rows: pd.DataFrame) -> Any:
        return np.column_stack([np.ones(len(rows)), rows["x"], rows["sex"] == "m"])

    seen = [pd.Index(np.unique(sample[column])) for column in columns]
    codes = [levels.get_indexer(sample[c]) for levels, c in zip(seen, columns, strict=True)]
    found = sample_posterior(matrix(sample), sample[outcome].to_numpy(), codes, family, draws)
    observed = np.bincount(sample["area"], sample[outcome], census["area"].max() + 1)
    x, area, values = matrix(rest), rest["area"].to_numpy(), []
    labels = [rest[column].to_numpy() for column in columns]
    for s in range(draws):
        eta = x @ found["beta"][s]
        for k, own in enumerate(labels):
            z = random.standard_normal(own.max() + 1 + seen[k].max())
            z[seen[k].to_numpy()] = found[f"z{k}"][s]
            eta += found[f"sd{k}"][s] * z[own]
        if family == "binomial":
            y = random.random(len(eta)) < expit(eta)
        else:
            k = found["d"][s] ** -2 if "d" in found else 1e12
            y = random.poisson(np.exp(eta) * random.gamma(k, 1 / k, len(eta)))
        values.append((observed + np.bincount(area, y)) / np.bincount(census["area"]))
    lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
    summary = {"estimate": np.mean(values, axis=0), "se": np.std(values, axis=0)}
    return pd.DataFrame({"case": name, **summary, "lower": lower, "upper": upper})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(AGAINST_NUTS))
    parser.add_argument("--draws", type=int, default=100_000)
    parser.add_argument("--write", action="store_true")
    arguments, tables = parser.parse_args(), []
    print("| Case | Mean | Standard deviation | Lower limit | Upper limit |\n" + "| --- " * 5 + "|")
    for name in arguments.cases:
        tables.append(by_nuts(name, arguments.draws))
        found = gaps(against_nuts(name).table, tables[-1]).abs()
        cells = (f"{found[c].mean():.3f} ({found[c].max():.2f})" for c in found)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    if arguments.write:
        pd.concat(tables).to_csv(STORED, index=False, float_format="%.5g")


if __name__ == "__main__":
    main()
