"""Seeded synthetic data for the benchmarks."""

import numpy as np
import pandas as pd
from scipy import fft, sparse
from scipy.special import expit

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
SLOPES = np.array([0.5, -0.3, 0.2, 0.1, -0.4])
PSU_SIZE = 20


def areas(count: int, seed: int = 1) -> pd.DataFrame:
    """Direct estimates `y` with sampling variances `v` that span a factor of about 50."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 5))
    v = np.exp(rng.normal(size=count))
    y = 10 + x @ SLOPES + rng.normal(size=count) * 0.8 + rng.normal(size=count) * np.sqrt(v)
    return pd.DataFrame(x, columns=COVARIATES).assign(area=np.arange(1, count + 1), y=y, v=v)


def grid(side: int) -> pd.DataFrame:
    """The pairs `area`, `neighbour` that share an edge on a square grid, in both directions."""
    label = np.arange(1, side**2 + 1).reshape(side, side)
    first = np.concatenate([label[:-1], label[:, :-1]], axis=None)
    second = np.concatenate([label[1:], label[:, 1:]], axis=None)
    return pd.DataFrame({"area": np.r_[first, second], "neighbour": np.r_[second, first]})


def lattice(side: int, seed: int = 2, rho: float = 0.6) -> pd.DataFrame:
    """As `areas`, with effects `(I − ρW)⁻¹ε` for the row-standardised W of `grid`."""
    table, (row, column) = areas(side**2, seed), grid(side).to_numpy().T - 1
    w = sparse.csr_array((1 / np.bincount(row)[row], (row, column)))
    shock, noise = np.random.default_rng([seed, 1]).normal(size=(2, side**2))
    effect = shock
    for _ in range(100):  # the error shrinks by ρ at each pass
        effect = shock + rho * (w @ effect)
    mean = 10 + table[COVARIATES].to_numpy() @ SLOPES
    return table.assign(y=mean + effect + noise * np.sqrt(table["v"]))


def units(
    size: int, area_count: int, psu_size: int = 20, seed: int = 3
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A stratified cluster sample (10 PSUs a stratum) and its area means."""
    rng = np.random.default_rng(seed)
    psu = np.arange(size) // psu_size
    share = rng.gamma(2, size=area_count)
    psu_area = np.sort(rng.choice(area_count, psu[-1] + 1, p=share / share.sum()))
    area = psu_area[psu]
    means = rng.normal(size=(area_count, 5)) * 0.3
    x = means[area] + rng.normal(size=(size, 5))
    y = 10 + x @ SLOPES + rng.normal(size=area_count)[area] * 0.4 + rng.normal(size=size)
    sample = pd.DataFrame(x, columns=COVARIATES).assign(
        area=area + 1,
        stratum=psu // 10 + 1,
        psu=psu + 1,
        group=rng.integers(1, 7, size),
        w=rng.uniform(50, 150, size),
        y=y,
    )
    counts = np.bincount(area, minlength=area_count)
    population = pd.DataFrame(means, columns=COVARIATES).assign(
        area=np.arange(1, area_count + 1), N=100 * counts + rng.integers(200, 2000, area_count)
    )
    return sample, population


def redraw_response(sample: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The same units with new area effects and errors, from the model of `units`."""
    rng = np.random.default_rng(seed)
    area = sample["area"].to_numpy()
    effect = rng.normal(size=area.max() + 1)[area] * 0.4
    mean = 10 + sample[COVARIATES].to_numpy() @ SLOPES
    return sample.assign(y=mean + effect + rng.normal(size=len(sample)))


def census(size: int, area_count: int, piece: int = 0, seed: int = 4) -> pd.DataFrame:
    """Units with their covariates, in random order. Pieces share the areas' means."""
    means = np.random.default_rng(seed).normal(size=(area_count, 5)) * 0.3
    rng = np.random.default_rng([seed, 1 + piece])
    area = rng.integers(area_count, size=size)
    x = means[area] + rng.normal(size=(size, 5))
    return pd.DataFrame(x, columns=COVARIATES).assign(area=area + 1)


def with_income(units: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Units of `census` with a log-normal `income`, whose median is about 8,100."""
    rng = np.random.default_rng(seed)
    area = units["area"].to_numpy()
    effect = rng.normal(size=area.max() + 1)[area] * 0.15
    mean = 9 + units[COVARIATES].to_numpy() @ SLOPES * 0.5
    return units.assign(income=np.exp(mean + effect + rng.normal(size=len(units)) * 0.5))


def cells(size: int, area_count: int, groups: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A weighted sample of units, and the size and mean of z of each area and group."""
    rng = np.random.default_rng(seed)
    area, group = np.divmod(np.arange(area_count * groups), groups)
    count = rng.integers(200, 1400, len(area))
    population = pd.DataFrame({"area": area, "group": group, "N": count})
    population["z"] = rng.uniform(8, 12, len(area))
    cell = rng.choice(len(area), size, p=count / count.sum())
    z = population["z"].to_numpy()[cell] * rng.gamma(8, 1 / 8, size)
    rate = 1 + group / groups + rng.normal(0, 0.1, area_count)[area]
    sample = pd.DataFrame({"area": area[cell], "group": group[cell], "z": z})
    sample["y"] = z * rate[cell] * rng.gamma(8, 1 / 8, size)
    sample["weight"] = count.sum() / size * rng.uniform(0.5, 1.5, size)
    return sample, population


def clusters(size: int, area_count: int, piece: int = 0, seed: int = 5) -> pd.DataFrame:
    """A census of units in PSUs of 20, each in a random area. Pieces have PSUs of their own."""
    rng, count = np.random.default_rng([seed, piece]), size // PSU_SIZE
    psus = {
        "area": rng.integers(1, area_count + 1, count),
        "psu": piece * count + np.arange(1, count + 1),
    }
    labels = {name: values.repeat(PSU_SIZE) for name, values in psus.items()}
    return pd.DataFrame(rng.normal(size=(size, 5)), columns=COVARIATES).assign(**labels)


def clustered(units: pd.DataFrame, size: int, seed: int) -> pd.DataFrame:
    """A random sample of whole PSUs from `clusters`, with a normal `y` and a 0/1 `sick`.

    Both have effects of the area and of the PSU, with standard deviations 0.4 and 0.5.
    """
    rng, count = np.random.default_rng(seed), size // PSU_SIZE
    sample = units[units["psu"].isin(rng.choice(units["psu"].unique(), count, replace=False))]
    eta = sample[COVARIATES].to_numpy() @ SLOPES + rng.normal(0, 0.5, count).repeat(PSU_SIZE)
    eta += rng.normal(0, 0.4, units["area"].max() + 1)[sample["area"]]
    return sample.assign(y=rng.normal(10 + eta), sick=rng.binomial(1, expit(eta - 2)))


def mapped_counts(side: int, seed: int, sigma: float = 0.5, phi: float = 0.7) -> pd.DataFrame:
    """`y` successes in `n` trials, from 10 to 100, with BYM2 effects on the map of `grid`."""
    rng = np.random.default_rng(seed)
    # The cosine transform diagonalises a grid's Laplacian. Its constant term is left at 0.
    path = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    precision = path[:, None] + path
    precision[0, 0] = np.inf
    squares = fft.idct(np.eye(side), axis=0, norm="ortho") ** 2
    scale = np.exp(np.log(squares @ (1 / precision) @ squares.T).mean())
    smooth = fft.idctn(rng.normal(size=(side, side)) / np.sqrt(scale * precision), norm="ortho")
    x, own = rng.normal(size=(2, side**2))
    eta = -1.5 + 0.4 * x + sigma * (np.sqrt(1 - phi) * own + np.sqrt(phi) * smooth.ravel())
    n = rng.integers(10, 101, side**2)
    return pd.DataFrame({"area": np.arange(1, side**2 + 1), "x": x, "n": n}).assign(
        y=rng.binomial(n, expit(eta))
    )
