"""Every key of a job, once: its kinds, its default and what it means.

The checks of a job file, their messages, `eblup init` and the manual's reference all read this.
An estimator's own options come from its signature and its docstring.
"""

from eblup.assessment.quality import Quality
from eblup.files.tables import FORMATS
from eblup.jobs.section import REQUIRED, Key

_NAMES = (str, list)

READING = {
    "file": Key(str, REQUIRED, "The table's file. Paths count from the folder of the job."),
    "sheet": Key((str, int), None, "The sheet of a workbook, by name or counted from 1."),
    "encoding": Key(str, None, 'The encoding of text that is not Unicode, such as "cp1250".'),
    "decimal": Key(str, None, 'The decimal mark, "." or ",", where a file leaves it open.'),
    "value_labels": Key(
        str, None, 'Read all labelled columns as "codes" or as "text", instead of matching each.'
    ),
}
TABLE_FILE = READING | {
    "rename": Key(dict, {}, 'The job\'s names for columns, as { "County code" = "county" }.'),
    "source": Key(str, None, "What readers are told that the table is, such as the survey's name."),
}
_AREA = {"area": Key(_NAMES, REQUIRED, "The column, or columns, that label the area.")}

_FIT = {
    "target": Key(str, "mean", 'Whether to estimate each area\'s "mean" or its "total".'),
    "mse": Key(
        (str, dict),
        "analytic",
        'The measure of error: "analytic", "none", the name of a method, or a table such as '
        '{ type = "Bootstrap", replicates = 500 }.',
    ),
    "level": Key(float, 0.95, "The level of the intervals."),
}

DESIGN = {
    "weights": Key(str, None, "The column of survey weights."),
    "strata": Key(_NAMES, None, "The column, or columns, that label the design's strata."),
    "psu": Key(_NAMES, None, "The column, or columns, that label the clusters drawn first."),
    "ssu": Key(_NAMES, None, "The column, or columns, that label the units of the second stage."),
    "fpc": Key(
        (str, float, list), None, "A stratum's number of PSUs, or its sampling fraction, by stage."
    ),
    "lonely_psu": Key(
        str,
        "error",
        'What a stratum with one PSU adds: "error", "certainty", "centre", "average", "collapse".',
    ),
}
SAMPLE = TABLE_FILE | _AREA | DESIGN

POPULATION = TABLE_FILE | {
    "size": Key(str, None, "The column that says how many units a row stands for; else it is one."),
    "identical": Key(bool, False, "Whether all the units of a row share its values, as in cells."),
    "totals": Key(_NAMES, None, "The columns that hold sums over a row's units, and not means."),
    "means_only": Key(bool, False, "Whether each area has one row of means, and no known size."),
    "stream": Key(bool, False, "Whether to read a large Parquet census in batches."),
}

CALIBRATING = {
    "formula": Key(str, REQUIRED, 'The terms to calibrate the weights on, such as "~ sex + age".'),
    "method": Key(str, "linear", 'How the weights are moved: "linear" or "raking".'),
    "bounds": Key(list, None, "The least and the most by which a weight may be multiplied."),
    "passes": Key(int, None, "Stop raking after this many passes over the margins."),
}
CALIBRATION = CALIBRATING | {
    "totals": Key(
        dict,
        None,
        "Published margins in place of the population's, as totals.sex = { f = 510, m = 490 } or, "
        'crossed, totals."sex:region" = { f.north = 200, ... }.',
    ),
}

SPREADS = {
    "variance": Key(
        str, None, "The column of sampling variances. Give it or one of the next three."
    ),
    "se": Key(str, None, "The column of standard errors."),
    "effective_n": Key(str, None, "The column of effective sample sizes, for proportions."),
    "exposure": Key(str, None, "The column of trials or exposures, for counts."),
}
AREA_COLUMNS = SPREADS | {
    "n": Key(str, None, "The column of sample sizes, which min_n needs."),
    "size": Key(str, None, "The column of population sizes, which totals and wider levels need."),
    "time": Key(str, None, "The column of periods, in a panel."),
}
_LAGS = {
    "error_correlation": Key(
        (list, float), None, "In a panel of areas: the sampling errors' correlations, by lag."
    )
}
AREAS = TABLE_FILE | _AREA | AREA_COLUMNS | _LAGS

LEVELS = {
    "regions": Key(_NAMES, None, "The columns that group whole areas, from the widest down."),
    "by": Key(_NAMES, None, "The columns, such as sex, by which every level is also split."),
    "nation": Key(str, "All areas", "What the whole of the areas is called."),
}

PREVIOUS = {
    "release": Key(str, REQUIRED, "The folder of the earlier release."),
    "correlation": Key(
        float,
        0.0,
        "The correlation of the two releases' errors. If their samples overlap, 0 makes the "
        "intervals of change too wide.",
    ),
}

QUALITY = {
    "release": Key(float, Quality.release, "The largest CV of a figure that needs no warning."),
    "caution": Key(float, Quality.caution, "The largest CV of a figure that is published at all."),
    "min_n": Key(int, Quality.min_n, "Suppress a figure that has fewer sampled units than this."),
}

MAP = {
    "file": Key(str, REQUIRED, "The areas' boundaries: GeoJSON, a shapefile or a GeoPackage."),
    "key": Key(_NAMES, None, "The property that labels the areas. By default it is found."),
    "layer": Key(str, None, "The layer of a GeoPackage, or the shapefile of a zip archive."),
    "tolerance": Key(float, 0, "The widest gap between two shapes that still are neighbours."),
}

BENCHMARK = {
    "totals": Key(
        (float, dict, str),
        REQUIRED,
        'The figure to agree with: a number, a table of them by region, or "direct" for the '
        "survey's own estimate.",
    ),
    "regions": Key(
        str, None, "The column of regions that each have a figure; else one serves all."
    ),
    "method": Key(str, "ratio", 'How the gap is shared out: "ratio", "difference" or "mse".'),
}

PRESENTATION = {
    "title": Key(str, None, "What readers see the estimate called. By default it is its name."),
    "unit": Key(str, None, 'What the figures count or measure, such as "persons" or "euros".'),
    "format": Key(str, "number", 'How figures are shown: "number", or "percent" for a share.'),
    "decimals": Key(
        int,
        None,
        "The decimals to publish; -2 rounds to hundreds. By default they suit the errors, and "
        "a total of an outcome of 0 or 1 is whole.",
    ),
    "note": Key(str, None, "A definition or a remark for readers."),
    "publish": Key(bool, True, "Whether the estimate goes into the folder publish."),
    "each": Key(
        (list, dict),
        None,
        "Several outcomes or indicators: one estimate NAME_ITEM for each item, with the item in "
        "place of {each} in any text. As a table, it gives each item keys of its own.",
    ),
}
ESTIMATE = (
    {"type": Key(str, REQUIRED, "The estimator. Its own options stand beside these keys.")}
    | PRESENTATION
    | {name: key._replace(shared=True) for name, key in _FIT.items()}
    | {
        "where": Key(str, None, 'The units to estimate for, such as "age >= 16".'),
        "benchmark": Key(dict, None, "The figures that the estimates must agree with."),
        "aggregate": Key(
            str, None, "In a job without [levels]: one column of regions to add up to."
        ),
        "exceeds": Key(
            float, None, "For a Bayesian model: give each area's chance of exceeding it."
        ),
        "ranks": Key(
            bool, False, "For a Bayesian model: give each area's rank, with its interval."
        ),
        "lag": Key(int, None, "In a panel: publish each figure's change over this many periods."),
        "differences": Key(
            bool, False, "For a model of means: give each area's difference from the nation."
        ),
        "multiple": Key(
            str, None, 'Allow for the number of those comparisons, by "bonferroni" or "fdr".'
        ),
        "columns": Key(dict, {}, 'With [areas]: this outcome\'s own, as { se = "se_income" }.'),
    }
    | _LAGS
)
RATE = {
    "type": Key(str, REQUIRED, 'It is "Ratio".'),
    "numerator": Key(str, REQUIRED, "The name of another estimate."),
    "denominator": Key(_NAMES, REQUIRED, "The name of another estimate, or several to add up."),
    "correlation": Key(
        float, None, "The correlation of the parts' errors. By default it is found from the sample."
    ),
} | PRESENTATION

JOB = {
    "title": Key(str, None, "The release's title. By default it is the name of the job's file."),
    "period": Key(str, None, 'The time that the figures are about, such as "2026 Q2".'),
    "output": Key(str, "release", "The folder to write the release to."),
    "formats": Key(_NAMES, list(FORMATS), "The formats of the working tables."),
    "seed": Key(int, 0, "Fixes whatever is drawn at random."),
    "workers": Key(
        int,
        1,
        "The processes that share replicates and a streamed census. They change no number.",
    ),
} | _FIT

# Each table of a job: what it is for, and its keys. The user chooses those that are None.
TABLES: dict[str, tuple[str, dict[str, Key] | None]] = {
    "sample": ("The survey, with a row for each sampled unit.", SAMPLE),
    "population": ("A census, a table of cells, or a row of means for each area.", POPULATION),
    "calibration": (
        "Weights that meet known totals. Use [[calibration]] for several.",
        CALIBRATION,
    ),
    "areas": ("In place of those three: a table of direct estimates.", AREAS),
    "derived": (
        "New columns, as unemployed = \"status == 'Unemployed'\". Each is computed in every table "
        "that has the columns it needs, and has none of that name.",
        None,
    ),
    "levels": ("The nation, regions and groups that each estimate is also given for.", LEVELS),
    "names": (
        'Names for codes: a column, as county = "county_name", or a table, as '
        'sex = { 1 = "Men", 2 = "Women" }. A file\'s value labels serve by default.',
        None,
    ),
    "previous": ("The release to give the change since.", PREVIOUS),
    "quality": ("Which figures are published, and which with a warning.", QUALITY),
    "map": ("The shapes for the maps, and the neighbours for spatial models.", MAP),
    "estimates": ("One table [estimates.NAME] for each thing to estimate.", ESTIMATE),
}
TOP = JOB | {
    name: Key((dict, list) if name == "calibration" else dict, {}, meaning)
    for name, (meaning, _) in TABLES.items()
}
