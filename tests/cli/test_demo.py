import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from eblup.cli.demo_fits import Setting
from eblup.datasets import labour_force


def test_the_demo_prints_each_estimators_true_error_and_saves_its_files(run):
    result = run("demo --samples 2")
    assert "2 samples" in result.stdout
    assert result.exit_code == 0
    assert "synthetic population" in result.stdout
    assert imread("eblup-demo/errors.png").std() > 0.05

    table = pd.read_csv("eblup-demo/estimates.csv")
    truth = labour_force().groupby("area")["unemployed"].mean()
    table = table[table["n"] > 0]
    squares = (table["estimate"] - table["area"].map(truth)) ** 2
    rmse = 100 * squares.groupby(table["estimator"]).mean() ** 0.5
    shown = re.findall(r"^(\w+) +\d+ +[-+][\d.]+ +([\d.]+)", result.stdout, re.MULTILINE)
    assert len(shown) == 8
    assert {name: float(value) for name, value in shown} == pytest.approx(dict(rmse), abs=0.005)

    page = Path("eblup-demo/report.html").read_text("utf-8")
    assert "eblup-demo/report.html" in result.stdout.replace("\\", "/")
    assert page.count('<svg class="map"') == 4
    assert "no shape" not in page
    assert "sigma2_psu" in page
    assert "estimated at 0" not in page
    for row in table.query("estimator == 'Multilevel'").itertuples():
        assert f'">{row.area}</th><td>{row.n}</td><td>{row.estimate:.4f}</td>' in page


def test_the_demo_says_why_it_cannot_make_its_folder(run):
    Path("taken").touch()
    result = run("demo -o taken")
    assert result.exit_code != 0
    assert "Cannot make the folder taken" in result.output


def test_the_demos_weights_are_unbiased():
    persons = labour_force().query("stratum in (1, 2)")
    samples = Setting(persons, seed=0)
    sizes = np.array([samples.sample(i)["weight"].sum() for i in range(100)])
    assert sizes.mean() == pytest.approx(len(persons), abs=3 * sizes.std() / 10)
