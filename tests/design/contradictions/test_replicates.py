import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard
from typer.testing import CliRunner

import design_based as db
from design_based import ReplicateWeights
from eblup.cli.commands import app
from tests.design.contradictions.cases import SAMPLE, heard, survey

DIRECT, R = db.Direct("y"), 32
_SIGNS, _GROUP = hadamard(R), np.arange(len(SAMPLE)) % (R - 2) + 1
_SIDE = np.where(np.arange(len(SAMPLE)) // (R - 2) % 2, 1, -1)[:, None]
MULTIPLIERS = {
    "BRR": 1 + _SIDE * _SIGNS[_GROUP],
    "Fay": 1 + 0.5 * _SIDE * _SIGNS[_GROUP],
    "SDR": 1 + (_SIGNS[_GROUP] - _SIGNS[_GROUP + 1]) / 8**0.5,
    "JK1": (np.arange(len(SAMPLE))[:, None] % R != np.arange(R)) * R / (R - 1),
    "bootstrap": np.random.default_rng(0).poisson(1, (len(SAMPLE), R)),
}


def published(kind="SDR", name="rep{}"):
    columns = [name.format(r + 1) for r in range(R)]
    return SAMPLE.join(pd.DataFrame(5.0 * MULTIPLIERS[kind], SAMPLE.index, columns))


def method(kind, columns=r"rep\d+"):
    return ReplicateWeights(columns, kind, rho=0.5 if kind == "Fay" else None)


@pytest.mark.parametrize(
    ("kind", "wrong", "named"),
    [
        ("BRR", "Fay", "method='BRR'"),
        ("Fay", "BRR", "method='Fay', rho=0.5"),
        ("SDR", "BRR", "method='SDR'"),
        ("SDR", "JK1", "method='SDR'"),
        ("JK1", "bootstrap", "method='JK1'"),
        ("bootstrap", "JK1", "method='bootstrap'"),
    ],
)
def test_a_wrong_method_is_told_the_right_one(kind, wrong, named):
    sample = survey(published(kind))
    assert named in heard(DIRECT, sample, mse=method(wrong))
    assert heard(DIRECT, sample, mse=method(kind)) == ""


def test_a_pattern_that_takes_part_of_a_series_is_told_the_whole():
    sample = survey(published())
    found = heard(DIRECT, sample, mse=method("SDR", "rep[1-9]"))
    assert "takes 9 replicate weights, but leaves out 'rep10'" in found
    assert r"'rep\d+' takes all 32" in found
    assert "leaves out" not in heard(DIRECT, sample, mse=method("SDR", ["rep1", "rep2", "rep3"]))
    with pytest.raises(db.InputError, match=r"'rep\\d\+' takes all 32"):
        DIRECT.fit(sample, mse=method("SDR", "^rep"))


def test_other_series_are_not_missed():
    both = published(name="w2024_{}").join(published(name="w2023_{}").filter(like="w2023"))
    sample = survey(both.assign(w2024_1_flag=0, pw2024_1=1))
    assert heard(DIRECT, sample, mse=method("SDR", r"w2024_\d+")) == ""


def test_a_job_reads_enough_columns_to_tell(tmp_path):
    published().to_csv(tmp_path / "sample.csv", index=False)
    (tmp_path / "job.toml").write_text(
        '[sample]\nfile = "sample.csv"\narea = "area"\nweights = "w"\n'
        '[estimates.y]\ntype = "Direct"\ny = "y"\n'
        'mse = { type = "ReplicateWeights", columns = "rep[1-9]", method = "SDR" }\n'
    )
    assert CliRunner().invoke(app, ["run", str(tmp_path / "job.toml")]).exit_code == 0
    assert "leaves out 'rep10'" in next(tmp_path.rglob("manifest.json")).read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "ours"),
    [("ACS", "'SDR'"), ("successive-difference", "'SDR'"), ("JK2", "'custom', scale=1")],
)
def test_rs_names_of_methods_are_given_ours(name, ours):
    with pytest.raises(db.InputError, match=f"Here it is method={ours}"):
        method(name)


@pytest.mark.parametrize(("name", "ours"), [("adjust", "centre"), ("remove", "certainty")])
def test_rs_names_for_lonely_psus_are_given_ours(name, ours):
    with pytest.raises(db.InputError, match=f"Here it is lonely_psu='{ours}'"):
        survey(lonely_psu=name)


@pytest.mark.parametrize("indicator", ["median", "gini"])
def test_a_negative_replicate_weight_counts_as_it_is(indicator):
    rows = published().query("area < 2")
    rows.loc[rows.index[0], rows.filter(like="rep").columns] = np.resize([-2.0, 12], R)

    def value(own, w):
        y, share = own["y"].to_numpy(), (own[w] / own[w].sum()).to_numpy()
        if indicator == "gini":
            return share @ np.abs(y[:, None] - y) @ share / (2 * share @ y)
        return min(v for v in y if share[y <= v].sum() >= 0.5 - 1e-10)

    fit = db.DirectIndicator("y", indicator).fit(survey(rows), mse=method("SDR"))
    expected = [
        4 / R * sum((value(own, f"rep{r + 1}") - value(own, "w")) ** 2 for r in range(R))
        for _, own in rows.groupby("area")
    ]
    assert_allclose(fit.table["mse"], expected)
