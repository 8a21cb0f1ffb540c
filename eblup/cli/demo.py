"""The demonstration: samples of a synthetic population, and each estimator's error on them.

This module imports nothing heavy, so that the workers start before the command has loaded pandas.
"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from eblup.cli.spare_cores import begun

if TYPE_CHECKING:
    from eblup.cli.demo_fits import Results


def run_demo(folder: Path, samples: int) -> None:
    """Print each estimator's error, and save the estimates, a plot and a report in `folder`."""
    # A worker begins with the linear models, so that this process need not compile them.
    tasks = [partial(_tables, number, False) for number in range(samples)]
    tasks += [partial(_tables, number, True) for number in range(1, samples)]
    with begun(tasks) as finish:
        from eblup.cli.demo_output import show
        from eblup.cli.outcome import plain_failures

        with plain_failures():
            show(folder, samples, finish)


def _tables(number: int, multilevel: bool) -> "Results":
    from eblup.cli.demo_fits import tables

    return tables(number, multilevel)
