"""The tables that each call of a row is given."""

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.spec import Tables


def nothing(call: int) -> Tables:
    return {}


def areas(count: int, call: int) -> Tables:
    return {"areas": workloads.areas(count, seed=1 + call)}


def lattice(side: int, call: int) -> Tables:
    return {"areas": workloads.lattice(side, seed=2 + call), "neighbours": workloads.grid(side)}


def units(size: int, area_count: int, call: int, psu_size: int = 20) -> dict[str, pd.DataFrame]:
    sample, population = workloads.units(size, area_count, psu_size)
    # Another seed would change the number of sampled areas, and svy-sae compiles anew for each
    # number: its warm time would not be warm. So later calls keep the units and redraw y.
    if call > 0:
        sample = workloads.redraw_response(sample, seed=100 + call)
    return {"sample": sample, "population": population}


def units_and_margins(size: int, area_count: int, call: int, psu_size: int = 20) -> Tables:
    """With a known count of each group, to calibrate to."""
    tables = units(size, area_count, call, psu_size)
    count = tables["population"]["N"].sum() / 6
    return tables | {"margins": pd.DataFrame({"group": range(1, 7), "count": count})}


def cells(call: int) -> Tables:
    sample, population = workloads.cells(1_000_000, 10_000, 12, seed=1 + call)
    return {"sample": sample, "population": population}


def census(size: int, call: int, area_count: int = 500, fraction: float = 0.02) -> Tables:
    """Later calls keep the units and redraw the incomes, for the reason given in `units`."""
    frame = workloads.census(size, area_count).sort_values("area", ignore_index=True)
    sample = frame.sample(frac=fraction, random_state=4).sort_index()
    return {"sample": workloads.with_income(sample, seed=100 + call), "census": frame}


def census_file(size: int, call: int) -> Tables:
    """In 50 pieces. The rows are in random order, so the first piece is a 2% sample."""
    sample = workloads.with_income(workloads.census(size // 50, 500), seed=100 + call)
    pieces = (workloads.census(size // 50, 500, piece) for piece in range(50))
    return {"sample": sample, "census_file": pieces}


def labour_force(call: int) -> Tables:
    from eblup import datasets

    return {"census": datasets.labour_force(seed=call)}


def clustered(size: int, area_count: int, call: int) -> dict[str, pd.DataFrame]:
    """A tenth of the PSUs of a census. Each call has a sample of its own."""
    frame = workloads.clusters(10 * size, area_count)
    return {"sample": workloads.clustered(frame, size, seed=100 + call), "census": frame}


def clustered_means(size: int, area_count: int, call: int) -> Tables:
    """With each area's size and means in place of the census."""
    tables = clustered(size, area_count, call)
    groups = tables.pop("census").groupby("area")
    means = groups[workloads.COVARIATES].mean().assign(N=groups.size())
    return tables | {"population": means.reset_index()}


def clustered_file(millions: int, call: int) -> Tables:
    """A census in pieces of 1,000,000, and a sample of 100,000 from the first."""
    pieces = (workloads.clusters(1_000_000, 1000, piece) for piece in range(millions))
    return {"sample": clustered(100_000, 1000, call)["sample"], "census_file": pieces}


def clustered_incomes(call: int) -> Tables:
    """A census of 1,000,000 in 500 areas, and a fiftieth of its PSUs."""
    frame = workloads.clusters(1_000_000, 500)
    sample = workloads.clustered(frame, 20_000, seed=100 + call)
    return {"sample": sample.assign(income=np.exp(4 + sample["y"] / 2)), "census": frame}


def clustered_incomes_file(millions: int, call: int) -> Tables:
    """In pieces, of which that census is the first."""
    pieces = (workloads.clusters(1_000_000, 500, piece) for piece in range(millions))
    return {"sample": clustered_incomes(call)["sample"], "census_file": pieces}


def clustered_cells(persons: int, call: int) -> Tables:
    """1,000 areas by 32 cells of so many persons: the covariates are cut down to their signs."""
    sample, names = clustered(100_000, 1000, call)["sample"], workloads.COVARIATES
    cells = pd.MultiIndex.from_product([range(1, 1001), *[(0, 1)] * 5], names=["area", *names])
    return {
        "sample": sample.assign(**sample[names].gt(0).astype(int)),
        "population": cells.to_frame(index=False).assign(N=persons),
    }


def mapped_counts(side: int, call: int) -> Tables:
    table = workloads.mapped_counts(side, seed=6 + call)
    return {"areas": table, "neighbours": workloads.grid(side)}
