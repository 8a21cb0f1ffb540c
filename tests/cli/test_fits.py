import io
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import design_based as db
import eblup
from tests.files.formats import WRITERS, save

FH = "fh areas.csv --formula 'y ~ x' --area area"
NER = "ner sample.csv --formula 'y ~ x' --area area --population"


@pytest.fixture
def tables(run):
    rng = np.random.default_rng(3)
    area = np.repeat(np.arange(12), 30)
    x = rng.normal(2000, 300, len(area))
    y = x / 100 + rng.normal(0, 3, 12)[area] + rng.normal(0, 1, len(area))
    census = pd.DataFrame({"area": [f"{a + 1:03}" for a in area], "x": x, "y": y})
    sample = census[area < 11].groupby("area").head(5).assign(w=6.0)
    means = census.groupby("area", as_index=False).agg(x=("x", "mean"), N=("x", "size"))
    direct = sample.groupby("area", as_index=False).agg(y=("y", "mean"), se=("y", "sem"))
    areas = means.merge(direct, how="left").assign(v=lambda t: t["se"] ** 2, kind=[1, 2, 10] * 4)
    tables = {"census": census[["area", "x"]], "sample": sample, "means": means, "areas": areas}
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    return tables


def printed(result):
    assert result.exit_code == 0, result.stderr
    table = pd.read_csv(io.StringIO(result.stdout), dtype={"area": str, "flag": str})
    return table.fillna({"flag": ""})


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-9)


@pytest.mark.parametrize("spread", ["--variance v", "--se se"])
def test_fh_prints_what_the_library_gives(run, tables, spread):
    fit = eblup.FayHerriot("y ~ x", "ml").fit_areas(
        tables["areas"], area="area", variance="v", level=0.8
    )
    result = run(f"{FH} {spread} --method ml --level 0.8")
    assert_same(printed(result), fit.table)
    assert result.stderr == fit.summary() + "\n"


@pytest.mark.parametrize("population", ["census.csv", "means.csv --size N"])
def test_ner_prints_what_the_library_gives(run, tables, population):
    fit = eblup.NestedError("y ~ x", "moments").fit(
        db.Survey(tables["sample"], area="area"),
        db.Population(tables["census"], area="area"),
        target="total",
        level=0.9,
    )
    result = run(f"{NER} {population} --method moments --target total --level 0.9")
    assert_same(printed(result), fit.table)


def test_weights_give_the_pseudo_eblup(run, tables):
    formula = shlex.split(NER)[shlex.split(NER).index("--formula") + 1]
    fit = eblup.NestedError(formula, weighting="pseudo").fit(
        db.Survey(tables["sample"], area="area", weights="w"),
        db.Population(tables["census"], area="area"),
    )
    assert_same(printed(run(f"{NER} census.csv --weights w")), fit.table)


def test_an_output_file_takes_the_place_of_standard_output(run, tables):
    result = run(f"{FH} --se se -o out.csv")
    assert (result.exit_code, result.stdout) == (0, "")
    assert Path("out.csv").read_text() == run(f"{FH} --se se").stdout


def test_files_from_a_spreadsheet_give_the_same_table(run, tables):
    clean = run(f"{NER} means.csv --size N").stdout
    for name, encoding in (("sample", "utf-16"), ("means", "cp1252")):
        text = tables[name].rename(columns=str.swapcase).to_csv(sep=";", decimal=",", index=False)
        Path(f"{name}.csv").write_text(f"Enquête, 2024\n\n{text}", encoding=encoding)
    result = run(f"{NER} means.csv --size N --encoding cp1252 --decimal ,")
    assert result.stdout == clean
    assert "Warning: Took line 3 of sample.csv" in result.stderr


@pytest.mark.parametrize("ending", WRITERS)
def test_every_format_gives_the_same_table(run, tables, ending):
    fh = f"{FH} --se se --formula 'y ~ x + C(kind)'"
    ner = f"{NER} means.csv --size N --weights w"
    for name in ("areas", "sample", "means"):
        save(tables[name], f"{name}.{ending}")
    for line in (fh, ner):
        assert_same(printed(run(line.replace(".csv", f".{ending}"))), printed(run(line)))


@pytest.mark.parametrize(
    ("sample", "population"),
    [
        (("dta", float), ("csv", int)),
        (("csv", float), ("parquet", str)),
        (("xlsx", int), ("sav", float)),
        (("rds", str), ("xlsx", float)),
    ],
)
def test_codes_match_across_formats_and_types(run, tables, sample, population):
    expected = printed(run(f"{NER} census.csv"))
    for name, (ending, kind) in (("sample", sample), ("census", population)):
        save(tables[name].astype({"area": int}).astype({"area": kind}), f"{name}.{ending}")
    line = f"{NER} census.{population[0]}".replace("sample.csv", f"sample.{sample[0]}")
    assert_same(printed(run(line)), expected.assign(area=expected["area"].str.lstrip("0")))


def test_sample_and_population_may_be_sheets_of_one_workbook(run, tables):
    with pd.ExcelWriter("book.xlsx") as book:
        for name, table in tables.items():
            table.to_excel(book, sheet_name=name, index=False)
    line = f"{NER} book.xlsx".replace("sample.csv", "book.xlsx")
    assert "--sheet" in run(line).stderr
    assert "--population-sheet" in run(f"{line} --sheet sample").stderr
    expected = printed(run(f"{NER} census.csv"))
    assert_same(printed(run(f"{line} --sheet sample --population-sheet 1")), expected)
    assert_same(printed(run(f"{NER} book.xlsx --sheet census")), expected)


def test_areas_that_stata_encoded_in_each_file_are_not_mixed_up(run, tables):
    tables["sample"] = tables["sample"].query("area != '001'")
    for name in ("sample", "census"):
        named = tables[name].assign(area=lambda t: "Area " + t["area"])
        named.to_csv(f"{name}.csv", index=False)
        named.astype({"area": "category"}).to_stata(f"{name}.dta", write_index=False)
    line = f"{NER} census.csv"
    assert_same(printed(run(line.replace(".csv", ".dta"))), printed(run(line)))


def test_a_refusal_shows_what_was_assumed_and_the_option_that_settles_it(run, tables):
    tables["census"].astype({"area": int}).to_csv("census.csv", index=False)
    labels = {"area": {i: f"County {i}" for i in range(1, 13)}}
    pyreadstat.write_sav(
        tables["sample"].astype({"area": int}), "sample.sav", variable_value_labels=labels
    )
    line = f"{NER} census.csv".replace("sample.csv", "sample.sav")
    result = run(line)
    assert result.exit_code == 2
    assert "--value-labels codes" in result.stderr
    assert printed(run(f"{line} --value-labels codes"))["n"].tolist() == [5] * 11 + [0]


def test_a_job_file_reads_other_formats_and_passes_its_options_on(run, tables):
    census = tables["census"].assign(x=lambda t: t["x"].round(3))
    census.to_csv("census.csv", index=False)
    with pd.ExcelWriter("book.xlsx") as book:
        for name, table in (("old", tables["means"]), ("new", census)):
            table.to_excel(book, sheet_name=name, index=False)
    sources = ['"census.csv"', '"book.xlsx"\nsheet = 2', f'"{save(census, "census.dta")}"']
    printouts = set()
    for source in sources:
        Path("study.toml").write_text(
            f'replicates = 5\nseed = 1\n[census]\narea = "area"\nfile = {source}\n'
            '[design]\ntype = "SimpleRandom"\nn = 120\n[estimators.D]\ntype = "Direct"\ny = "x"\n'
        )
        result = run("study study.toml")
        assert result.exit_code == 0, result.stderr
        printouts.add(result.stdout)
    assert len(printouts) == 1


def test_a_formula_may_use_awkward_names_and_name_a_level(run, tables):
    plain = printed(run("fh areas.csv --formula 'y ~ C(kind)' --area area --se se"))
    renamed = tables["areas"].rename(columns={"y": "Taux (%)", "kind": "Área type"})
    renamed.to_csv("areas.csv", index=False)
    formula = "Taux (%) ~ C(área type, Treatment(10))"
    assert_same(printed(run(f"fh areas.csv --formula '{formula}' --area area --se se")), plain)


def test_a_warning_of_the_fit_is_printed_once(run, tables):
    tables["areas"].assign(v=1e4).to_csv("areas.csv", index=False)
    assert run(f"{FH} --variance v").stderr.count("sigma2_u was estimated at 0") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (FH, "exactly one of --variance"),
        (f"{FH} --se se --variance v", "exactly one of --variance"),
        (f"{FH} --se sd", "no column 'sd' in areas.csv"),
        (f"{FH} --se se --method rml", "Did you mean 'reml'"),
        (f"{FH} --se se --level 95", "level"),
        (f"{FH} --se se --formula y", "outcome ~ covariates"),
        (f"{FH} --se se --formula 'z ~ x'", "'z', but there is no such column in areas.csv"),
        (f"{FH} --se se --formula 'y ~ print(x)'", "cannot call 'print'"),
        (f"{FH} --se se -o ./areas.csv", "overwrite the input"),
        (f"{NER} census.csv -o census.csv", "overwrite the input"),
        (f"{NER} means.csv", "--size"),
        (f"{NER} absent.csv", "Cannot read absent.csv"),
        (f"{NER} census.csv --formula 'y ~ w'", "no such column in census.csv"),
        (f"{NER} census.csv --target sum", "'mean', 'total'"),
        ("demo -o areas.csv", "Cannot make the folder"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(run, tables, line, message):
    result = run(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1


def test_codes_that_lost_their_zeros_are_not_matched(run, tables):
    tables["sample"].astype({"area": int}).to_csv("sample.csv", index=False)
    result = run(f"{NER} census.csv")
    assert result.exit_code == 2
    assert "'1' and '001'" in result.stderr


def test_a_fit_that_does_not_converge_exits_with_1(run, tables, monkeypatch):
    def fail(*args, **options):
        raise eblup.ConvergenceError("It did not converge.")

    monkeypatch.setattr(eblup.FayHerriot, "fit_areas", fail)
    result = run(f"{FH} --se se -o out.csv")
    assert (result.exit_code, result.stderr) == (1, "Error: It did not converge.\n")
    assert not Path("out.csv").exists()


def test_fh_reproduces_r_on_the_milk_data(run, reference):
    shutil.copy(reference.path / "data" / "milk.csv", ".")
    table = printed(run("fh milk.csv --formula 'yi ~ factor(MajorArea)' --area SmallArea --se SD"))
    columns = ["estimate", "mse"]
    np.testing.assert_allclose(table[columns], reference.expected("milk_reml")[columns], rtol=1e-7)


def test_ner_gives_every_california_county_an_mse(run, reference):
    sample, population = "schools_sample.csv", "schools_population.csv.gz"
    for name in (sample, population):
        shutil.copy(reference.path / "data" / name, ".")
    table = printed(
        run(f"ner {sample} --population {population} --formula 'api00 ~ meals + ell' --area cnum")
    )
    assert (len(table), (table["flag"] == "no_sample").sum()) == (57, 17)
    assert (table["mse"] > 0).all()
    expected = reference.expected("schools_eblup")["estimate"]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("again", "message"),
    [
        ("--method ml --method=reml", "--method was given as 'ml' and as 'reml'"),
        ("-o a.csv --output b.csv", "--output was given as 'a.csv' and as 'b.csv'"),
    ],
)
def test_an_option_with_two_values_is_reported(run, tables, again, message):
    result = run(f"{FH} --variance v {again}")
    assert result.exit_code == 0
    assert result.stderr.splitlines()[-1].startswith(f"Warning: {message}")


def test_an_option_may_repeat_its_value(run, tables):
    assert "was given as" not in run(f"{FH} --variance v --area area").stderr
