"""The commands and their options. Each imports its work when run, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer

import eblup
from eblup.cli.repeats import Commands

app = typer.Typer(
    cls=Commands,
    help="Small area estimation: EBLUPs with their mean squared errors.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Formula = Annotated[str, typer.Option(metavar="F", help="Such as 'income ~ age + C(sex)'.")]
Area = Annotated[str, typer.Option(metavar="COL", help="The column that labels the area.")]
Level = Annotated[float, typer.Option(metavar="P", help="The level of the intervals.")]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="A .csv, .parquet or .xlsx file to write."),
]
Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The encoding of files that are not Unicode, as cp1250."),
]
Decimal = Annotated[
    str | None,
    typer.Option(metavar="MARK", help="'.' or ',': the decimal mark, where 1.234 leaves it open."),
]
Sheet = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The sheet of a workbook, or data frame of an .rda file."),
]
ValueLabels = Annotated[
    str | None,
    typer.Option(metavar="AS", help="codes or text: how to read labelled Stata or SPSS values."),
]
Size = Annotated[
    str | None,
    typer.Option(metavar="COL", help="The number of units that a population row stands for."),
]
Target = Annotated[str, typer.Option(metavar="T", help="mean or total.")]
JobFile = Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job's description.")]
PopulationSheet = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The population's sheet, if it differs from --sheet."),
]


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"eblup {eblup.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Hold the options that come before a command."""


@app.command()
def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to save the results.")
    ] = Path("eblup-demo"),
    samples: Annotated[
        int, typer.Option(min=2, metavar="N", help="How many samples to judge the estimators on.")
    ] = 5,
) -> None:
    """Compare eight estimators on a synthetic population."""
    from eblup.cli.demo import run_demo

    run_demo(output, samples)


@app.command()
def fh(
    areas: Annotated[
        Path, typer.Argument(metavar="AREAS", help="A table with a row for each area.")
    ],
    formula: Formula,
    area: Area,
    variance: Annotated[
        str | None, typer.Option(metavar="COL", help="The column of sampling variances.")
    ] = None,
    se: Annotated[
        str | None, typer.Option(metavar="COL", help="Or the column of standard errors.")
    ] = None,
    method: Annotated[
        str,
        typer.Option(metavar="M", help="reml, ml, fh, moments, amrl, ampl, amrl_yl or ampl_yl."),
    ] = "reml",
    level: Level = 0.95,
    output: Output = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    value_labels: ValueLabels = None,
) -> None:
    """Fit the Fay-Herriot model to direct estimates.

    An area whose direct estimate is missing has no sample, and is predicted from its covariates.
    """
    from eblup.cli.inputs import Reader
    from eblup.cli.outcome import plain_failures, publish

    reader = Reader(formula, area, encoding, decimal, sheet, value_labels)
    with plain_failures(), reader.explaining():
        model = eblup.FayHerriot(formula, method)
        table = reader.areas(areas, variance, se)
        result = model.fit_areas(table, area=area, variance=variance, se=se, level=level)
        publish(result, reader.notes, output, inputs=[areas])


@app.command()
def ner(
    sample: Annotated[
        Path,
        typer.Argument(metavar="SAMPLE", help="A table with a row for each sampled unit."),
    ],
    population: Annotated[
        Path,
        typer.Option(metavar="FILE", help="A census of units or, with --size, rows of means."),
    ],
    formula: Formula,
    area: Area,
    size: Size = None,
    weights: Annotated[
        str | None,
        typer.Option(metavar="COL", help="Survey weights, which give the pseudo-EBLUP."),
    ] = None,
    method: Annotated[str, typer.Option(metavar="M", help="reml, ml or moments.")] = "reml",
    target: Target = "mean",
    level: Level = 0.95,
    output: Output = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    population_sheet: PopulationSheet = None,
    value_labels: ValueLabels = None,
) -> None:
    """Fit the nested-error model to a sample of units.

    Every area of the population gets an estimate, whether it was sampled or not.
    """
    from eblup.cli.inputs import Reader
    from eblup.cli.outcome import plain_failures, publish

    reader = Reader(formula, area, encoding, decimal, sheet, value_labels)
    with plain_failures(), reader.explaining():
        model = eblup.NestedError(formula, method, "none" if weights is None else "pseudo")
        survey = reader.survey(sample, weights)
        known = reader.population(population, size, population_sheet, sample)
        result = model.fit(survey, known, target=target, level=level)
        publish(result, reader.notes, output, inputs=[sample, population])


@app.command()
def multilevel(
    sample: Annotated[
        Path,
        typer.Argument(metavar="SAMPLE", help="A table with a row for each sampled unit or cell."),
    ],
    population: Annotated[
        Path, typer.Option(metavar="FILE", help="A census of units or, with --size, of cells.")
    ],
    formula: Formula,
    area: Area,
    family: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="normal, binomial, beta_binomial, poisson, negative_binomial or gamma.",
        ),
    ] = "normal",
    psu: Annotated[
        str | None, typer.Option(metavar="COL", help="The column that labels the survey's PSUs.")
    ] = None,
    exposure: Annotated[
        str | None, typer.Option(metavar="COL", help="Each row's trials, or its exposure.")
    ] = None,
    size: Size = None,
    identical: Annotated[
        bool, typer.Option("--identical", help="All units of a population row share its values.")
    ] = False,
    weights: Annotated[
        str | None,
        typer.Option(metavar="COL", help="Survey weights, which give the pseudo-likelihood."),
    ] = None,
    method: Annotated[str, typer.Option(metavar="M", help="bayes, ml or reml.")] = "bayes",
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes whatever is simulated.")] = 0,
    target: Target = "mean",
    level: Level = 0.95,
    output: Output = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    population_sheet: PopulationSheet = None,
    value_labels: ValueLabels = None,
) -> None:
    """Fit a multilevel model: for 0/1 outcomes, counts and clustered samples.

    Further effects are written in the formula, as '(1 | region)'.
    """
    from eblup.cli.inputs import Reader
    from eblup.cli.outcome import plain_failures, publish

    reader = Reader(formula, area, encoding, decimal, sheet, value_labels, psu, exposure)
    with plain_failures(), reader.explaining():
        weighting = "none" if weights is None else "pseudo"
        model = eblup.Multilevel(
            formula, family, exposure=exposure, weighting=weighting, method=method, seed=seed
        )
        survey = reader.survey(sample, weights)
        known = reader.population(population, size, population_sheet, sample, identical)
        result = model.fit(survey, known, target=target, level=level)
        publish(result, reader.notes, output, inputs=[sample, population])


@app.command()
def example(
    folder: Annotated[Path, typer.Argument(metavar="[FOLDER]", help="Where to write it.")] = Path(
        "eblup-example"
    ),
) -> None:
    """Write a synthetic office's files and job, ready to run."""
    from eblup.cli.example import write_example
    from eblup.cli.outcome import plain_failures

    with plain_failures():
        write_example(folder)


@app.command()
def init(
    sample: Annotated[
        Path, typer.Argument(metavar="SAMPLE", help="A table with a row for each sampled unit.")
    ],
    population: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A census, or a table of cells.")
    ] = None,
    boundaries: Annotated[
        Path | None, typer.Option("--map", metavar="FILE", help="The areas' boundaries.")
    ] = None,
    area: Annotated[
        str | None, typer.Option(metavar="COL", help="The column of areas, if it is not found.")
    ] = None,
    outcome: Annotated[
        str | None, typer.Option(metavar="COL", help="The column to estimate first.")
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The job file to write.")
    ] = Path("job.toml"),
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    population_sheet: PopulationSheet = None,
) -> None:
    """Write a commented job from your files, for you to edit."""
    from eblup.cli.outcome import plain_failures
    from eblup.cli.run import init_and_report

    shared = {"encoding": encoding, "decimal": decimal}
    tables = {"sample": shared | {"file": sample, "sheet": sheet}}
    if population is not None:
        tables["population"] = shared | {"file": population, "sheet": population_sheet or sheet}
    with plain_failures():
        init_and_report(output, tables, boundaries, area, outcome)


@app.command()
def check(job: JobFile) -> None:
    """Test a job's keys, files and labels, without fitting it."""
    from eblup.cli.outcome import plain_failures
    from eblup.cli.run import say
    from eblup.jobs.run import check_job

    with plain_failures():
        check_job(job, say)


@app.command()
def run(job: JobFile) -> None:
    """Run a production job: from files to a checked release."""
    from eblup.cli.outcome import plain_failures
    from eblup.cli.run import run_and_report

    with plain_failures():
        run_and_report(job)


@app.command()
def study(
    file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study's description.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="Save all the tables and a plot."),
    ] = None,
) -> None:
    """Run a Monte Carlo study on a census.

    Without -o, the measures averaged over areas go to standard output as CSV.
    """
    from eblup.cli.outcome import plain_failures
    from eblup.cli.study import run_and_publish

    with plain_failures():
        run_and_publish(file, output)
