"""How a piece of work is described. `rows.py` and `scale.py` list the work itself."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import pandas as pd

from benchmarks.contenders import Contender

# A table that comes in pieces is written to one Parquet file, and its name must end in `_file`:
# the task is given the path.
Tables = Mapping[str, pd.DataFrame | Iterator[pd.DataFrame]]
Options = Mapping[str, int]


@dataclass(frozen=True)
class Peer:
    """A contender in one row.

    `target` is the least ratio of its warm time to eblup's. `calls` overrides the row's: a slow
    peer that compiles nothing is called once. A peer too slow for the whole job gets `options` for
    a part of it, and its times are multiplied by `scale`; `note` must then say so. A peer that
    computes a variant is checked against eblup run with the options `same_as`. One that does the
    same work in the row `timed_in` is not run again. With `one_thread` its BLAS has no more.
    """

    contender: Contender
    target: float | None = None
    calls: int | None = None
    options: Options = field(default_factory=dict)
    scale: float = 1.0
    note: str = ""
    same_as: Options = field(default_factory=dict)
    timed_in: "Row | None" = None
    one_thread: bool = False


@dataclass(frozen=True)
class Bound:
    """What eblup must stay under: a peak of `gigabytes` plus `inputs` times its tables, or a time.

    `promise` names something that the task itself checks, and raises if it does not hold.
    """

    gigabytes: float | None = None
    inputs: float = 0
    seconds: float | None = None
    promise: str = ""


@dataclass(frozen=True, eq=False)
class Row:
    """One piece of work.

    Each contender has a function named `task` in its file under `tasks/`. It takes the row's tables
    and options by name, and returns `area`, `estimate` and, where there is one, `mse`. A `cold` row
    times whole processes instead: the scripts `tasks/cold/<task>_<contender's file>`.

    `data(k)` gives the tables of call k, unless they are too large to be `fresh` for each, and
    `calls` counts the first call too. `agreement.py` explains the tolerances; the peers' optimisers
    stop at about 1e-4. With `per_replicate_over`, each contender's time on that row is taken off,
    and the rest is divided by its option `replicates`.
    """

    title: str
    task: str
    data: Callable[[int], Tables]
    peers: tuple[Peer, ...] = ()
    options: Options = field(default_factory=dict)
    calls: int = 6
    fresh: bool = True
    cold: bool = False
    estimate_tolerance: float = 1e-3
    mse_tolerance: float = 0.01
    bound: Bound | None = None
    per_replicate_over: "Row | None" = None


@dataclass(frozen=True)
class Growth:
    """The same work at two sizes, one ten times the other."""

    title: str
    small: Row
    large: Row
    limit: float = 12


@dataclass(frozen=True)
class FirstCall:
    """A row's first call in a new process, with no compiled code on disk and with it kept.

    Each time is the median of so many `rounds` of processes. `empty` and `kept` are the least
    ratios of the peer's time to eblup's.
    """

    row: Row
    peer: Contender
    empty: float
    kept: float
    rounds: int = 3

    @property
    def title(self) -> str:
        return self.row.title


Work = Row | Growth | FirstCall
