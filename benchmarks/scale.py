"""What eblup does alone: its bounds on memory and time, and its growth with size."""

from dataclasses import replace
from functools import partial

from benchmarks import data
from benchmarks.rows import POVERTY, ROWS
from benchmarks.spec import Bound, Growth, Row

_large = partial(Row, calls=3, fresh=False)

CELL_ESTIMATORS = {
    "post_stratified": "Post-stratified",
    "synthetic": "Synthetic",
    "sample_dependent": "Sample-dependent",
    "modified_regression": "Modified regression",
    "srinath_hidiroglou": "Srinath-Hidiroglou",
}

ALONE = {
    "fh-memory": _large(
        "Fay-Herriot + MSE, 1,000,000 areas",
        task="fay_herriot",
        data=partial(data.areas, 1_000_000),
        bound=Bound(gigabytes=1, inputs=4),
    ),
    "ner-memory": _large(
        "Nested error + MSE, 10,000,000 units, 1,000 areas",
        task="nested_error",
        data=partial(data.units, 10_000_000, 1000),
        calls=6,
        bound=Bound(gigabytes=1, inputs=4),
    ),
    **{
        name: _large(
            f"Jackknife of {what}, 1,000,000 units, 20,000 PSUs, 1,000 areas, recalibrated",
            task=task,
            data=partial(data.units_and_margins, 1_000_000, 1000, psu_size=50),
            calls=2,
            bound=Bound(gigabytes=3),
        )
        for name, task, what in (
            ("jackknife-memory", "jackknife_direct", "direct means"),
            ("jackknife-eblup-memory", "jackknife_eblup", "the EBLUP"),
        )
    },
    "eb-memory": _large(
        "EB poverty rate, Parquet census of 50,000,000 rows in random order",
        task="poverty_from_file",
        data=partial(data.census_file, 50_000_000),
        options=POVERTY.options,
        calls=2,
        bound=Bound(gigabytes=2),
    ),
    "two-fold-memory": _large(
        "Two-fold EB poverty rate, Parquet census of 50,000,000 rows in 2,500,000 PSUs",
        task="clustered_poverty_from_file",
        data=partial(data.clustered_incomes_file, 50),
        options={**POVERTY.options, "folds": 2},
        calls=2,
        bound=Bound(gigabytes=2),
    ),
    "spatial-memory": _large(
        "Spatial Fay-Herriot + MSE, 3,025 areas",
        task="spatial",
        data=partial(data.lattice, 55),
        calls=2,
        bound=Bound(gigabytes=3),
    ),
    "spatial-refusal": _large(
        "Spatial Fay-Herriot, 250,000 areas",
        task="spatial_refusal",
        data=partial(data.lattice, 500),
        bound=Bound(seconds=5, promise="refused"),
    ),
    "multilevel-memory": _large(
        "Binomial multilevel with intervals, Parquet census of 50,000,000 rows in 2,500,000 PSUs",
        task="multilevel_from_file",
        data=partial(data.clustered_file, 50),
        calls=1,
        bound=Bound(gigabytes=2),
    ),
    "bym2-memory": _large(
        "BYM2, binomial, with intervals, 30,276 areas",
        task="bym2",
        data=partial(data.mapped_counts, 174),
        bound=Bound(gigabytes=3),
    ),
    "bym2-refusal": _large(
        "BYM2, 250,000 areas",
        task="bym2_refusal",
        data=partial(data.mapped_counts, 500),
        bound=Bound(seconds=5, promise="refused"),
    ),
    "help": Row(
        "`eblup --help`, a whole process",
        task="help",
        data=data.nothing,
        cold=True,
        bound=Bound(promise="no JAX"),
    ),
    "demo": Row(
        "`eblup demo`, a whole process", task="demo", data=data.nothing, cold=True, calls=4
    ),
    **{
        task.replace("_", "-"): Row(
            f"{name} ratio + Taylor variance, 1,000,000 units, 10,000 areas by 12 groups",
            task=task,
            data=data.cells,
            calls=4,
        )
        for task, name in CELL_ESTIMATORS.items()
    },
}


def _from(title: str, large: Row, smaller: partial, limit: float = Growth.limit) -> Growth:
    """Growth to a row from the same work on smaller data."""
    return Growth(title, replace(large, data=smaller, calls=max(large.calls, 3)), large, limit)


def _replicates(title: str, row: Row, count: int) -> Growth:
    """Growth from `count` replicates of a row's work to ten times as many."""
    alone = replace(row, peers=(), per_replicate_over=None, calls=2)
    sizes = (replace(alone, options={**row.options, "replicates": n}) for n in (count, 10 * count))
    return Growth(f"{title}, {count:,} to {10 * count:,}", *sizes)


def _folds(title: str, replicates: int) -> Growth:
    """Growth from one-fold EB to two-fold, on the same data."""
    row = Row(
        title, task="clustered_poverty", data=data.clustered_incomes, calls=4 if replicates else 16
    )
    options = {**POVERTY.options, "replicates": replicates}
    one, two = (replace(row, options=options | {"folds": folds}) for folds in (1, 2))
    return Growth(
        f"From one-fold EB to two-fold, on the same census of 1,000,000, {title}", one, two, 2
    )


_PSUS_2000 = partial(data.units_and_margins, 100_000, 1000, psu_size=50)

# By default a larger problem gets fewer draws, which would flatter its growth.
GROWTH = {
    "fh-areas": _from(
        "Fay-Herriot, 100,000 to 1,000,000 areas", ALONE["fh-memory"], partial(data.areas, 100_000)
    ),
    "ner-units": _from(
        "Nested error, 1,000,000 to 10,000,000 units",
        ALONE["ner-memory"],
        partial(data.units, 1_000_000, 1000),
    ),
    "ner-areas": _from(
        "Nested error, 10,000 to 100,000 areas of 20 units",
        _large(
            "",
            task="nested_error",
            data=partial(data.units, 2_000_000, 100_000, psu_size=5),
            calls=6,
        ),
        partial(data.units, 200_000, 10_000, psu_size=5),
    ),
    "ner-replicates": _replicates("Nested error, bootstrap replicates", ROWS["ner-bootstrap"], 200),
    "jackknife-psus": _from(
        "Jackknife of direct means, 2,000 to 20,000 PSUs of 50 units",
        ALONE["jackknife-memory"],
        _PSUS_2000,
    ),
    "jackknife-eblup-psus": _from(
        "The same jackknife of the EBLUP", ALONE["jackknife-eblup-memory"], _PSUS_2000
    ),
    "eb-units": _from(
        "EB poverty rate, Parquet census of 5,000,000 to 50,000,000",
        ALONE["eb-memory"],
        partial(data.census_file, 5_000_000),
    ),
    "eb-replicates": _replicates("EB poverty rate, bootstrap replicates", ROWS["eb-bootstrap"], 20),
    "two-fold": _folds("with no MSE", 0),
    "two-fold-bootstrap": _folds("with 200 replicates", 200),
    "multilevel-units": _from(
        "Binomial multilevel, 20,000 to 200,000 units, with the areas and the census",
        _large("", task="multilevel_bayes", data=partial(data.clustered, 200_000, 2000), calls=6),
        partial(data.clustered, 20_000, 200),
    ),
    "multilevel-persons": _from(
        "Binomial multilevel, 32,000 cells of 100 to 1,000 persons",
        _large("", task="multilevel_cells", data=partial(data.clustered_cells, 1000)),
        partial(data.clustered_cells, 100),
        limit=1.5,
    ),
    "bym2-areas": _from(
        "BYM2, binomial, 3,025 to 30,276 areas",
        ALONE["bym2-memory"],
        partial(data.mapped_counts, 55),
        limit=35,
    ),
    "study-samples": Growth(
        "Study, samples, 100 to 1,000",
        replace(ROWS["study"], peers=(), options={"replicates": 100}),
        ROWS["study"],
    ),
}
