import datetime as dt
import io
import json
import pickle
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import design_based as db
import eblup
from eblup.files import results
from eblup.files.results import result_bytes
from tests.synthetic import POPULATION, SAMPLE, fit_quietly, survey_of

# Written once in the format that their names end in, from synthetic data. Every release
# must read them as they are.
SAVED = Path(__file__).parent / "saved"
DAYS = pd.to_datetime(["2024-01-31", "2024-07-01"])
LABELS = {
    "int": [3, 2**60],
    "small": np.array([3, 7], dtype=np.int8),
    "float": [0.1, 2.0],
    "bool": [False, True],
    "zeros": ["01", "002"],
    "text": ["NaN", 'Île "<b>\n'],
    "mixed": [1, "b"],
    "category": pd.Categorical(["z", "a"], ["z", "unused", "a"], ordered=True),
    "tuple": [("01", 1), ("02", np.int64(2))],
    "date": [dt.date(2024, 1, 31), dt.date(2024, 7, 1)],
    "timestamp": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "period": DAYS.to_period("Q"),
    "band": pd.cut([1, 7], [0, 5, 10]),
    "decimal": [Decimal("1.10"), Decimal(2)],
    "nullable": pd.array([1, 2], dtype="Int32"),
}
OTHERS = {
    "gaps": pd.array([True, None], dtype="boolean"),
    "string": pd.array(["a", None], dtype="string[python]"),
    "arrow": pd.array([1.5, None], dtype="double[pyarrow]"),
    "words": ["a", None],
    "extreme": [np.inf, np.nan],
    "objects": [-np.inf, pd.NaT],
    "clock": [dt.time(1, 2), dt.datetime(2024, 1, 2, 3, tzinfo=dt.UTC)],
    "bytes": [b"\x00\xff", pd.Timedelta(days=1)],
}


def direct(labels=("01", "02")):
    sample = pd.DataFrame({"area": pd.Series(labels).repeat(2), "y": [1.0, 2, 3, 5]})
    return fit_quietly(db.Direct("y"), db.Survey(sample, area="area"))


def with_every_type():
    result = direct()
    return replace(result, table=result.table.assign(**LABELS, **OTHERS))


def assert_same(got, expected):
    if isinstance(expected, Mapping):
        assert list(got) == list(expected)
        for key in expected:
            assert_same(got[key], expected[key])
        return
    assert type(got) is type(expected)
    if isinstance(expected, db.Estimates):
        for field in (field for field in fields(expected) if field.metadata.get("saved", True)):
            assert_same(getattr(got, field.name), getattr(expected, field.name))
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(got, expected, check_exact=True, check_index_type=True)
        assert repr(got.to_numpy().tolist()) == repr(expected.to_numpy().tolist())
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(got, expected, check_exact=True, check_index_type=True)
    elif isinstance(expected, pd.Index):
        pd.testing.assert_index_equal(got, expected, exact=True)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(got, expected, strict=True)
    else:
        assert repr(got) == repr(expected)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.eblup"


def check_round_trip(result, path):
    eblup.save(result, path)
    loaded = eblup.load(path)
    assert_same(loaded, result)
    assert result_bytes(loaded) == path.read_bytes()


def rewrite(path, change):
    with zipfile.ZipFile(io.BytesIO(result_bytes(direct()))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in change(members).items():
            archive.writestr(name, content)


@pytest.mark.parametrize("kind", LABELS)
def test_labels_keep_their_type(kind, path):
    check_round_trip(direct(LABELS[kind]), path)


def test_columns_keep_their_type(path):
    result = with_every_type()
    check_round_trip(result, path)
    check_round_trip(replace(result, table=result.table.set_index(["zeros", "date"])), path)
    check_round_trip(replace(result, table=result.table.iloc[:0]), path)


@pytest.mark.parametrize("model", [eblup.NestedError, eblup.FayHerriot])
def test_a_model_comes_back_with_its_lazy_arrays(model, path):
    result = fit_quietly(model("y ~ z", "moments"), survey_of(SAMPLE), POPULATION, target="total")
    check_round_trip(result, path)
    assert repr(eblup.load(path)) == repr(result)


def test_a_new_kind_of_result_needs_only_a_line_in_the_table(path, monkeypatch):
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Several(db.Estimates):
        parts: dict
        draws: np.ndarray
        settings: dict

    result = Several(
        **vars(direct()),
        parts={("a", 1): direct()},
        draws=np.arange(24, dtype=np.float32).reshape(2, 3, 4).T,
        settings={"seed": 2**70, "limits": [-np.inf, np.nan, None], "step": np.float64(0.1)},
    )
    with pytest.raises(db.InputError, match="Cannot save a Several"):
        eblup.save(result, path)
    monkeypatch.setitem(results._CLASSES, "Several", Several)
    check_round_trip(result, path)


@pytest.mark.parametrize(
    ("name", "rows"), [("model", "areas"), ("regions", "regions"), ("panel", "periods")]
)
def test_format_1_learns_what_its_rows_are(name, rows):
    assert eblup.load(SAVED / f"{name}-1.eblup")._rows == rows


def test_format_1_still_opens():
    table, expected = eblup.load(SAVED / "types-1.eblup").table, with_every_type().table
    assert table["estimate"].tolist() == [1.5, 4.0]
    for name in ["area", *LABELS, *OTHERS]:
        assert list(map(str, table[name].dropna())) == list(map(str, expected[name].dropna()))
        assert table[name].dtype.kind == expected[name].dtype.kind

    model = eblup.load(SAVED / "model-1.eblup")
    assert model.table["estimate"].round(2).tolist() == [1.9, 3.3, 4.7, 6.1, 4.0]
    assert model.variance_components == {"sigma2_u": pytest.approx(14 / 3)}
    assert model.bse.tolist() == pytest.approx([(5 / 3) ** 0.5])
    assert model._shared_error["loadings"].shape == (5, 1)
    assert "no_sample (1)" in repr(model)

    bayes = eblup.load(SAVED / "bayes-1.eblup")
    assert bayes.exceedance(5).round(2).tolist() == [0.0, 0.09, 0.5, 0.91, 1.0]
    assert bayes.ranks()["rank"].tolist() == [1, 2, 3, 4, 5]


def test_the_bytes_hold_no_date():
    with zipfile.ZipFile(io.BytesIO(result_bytes(direct()))) as archive:
        assert {member.date_time[0] for member in archive.infolist()} == {1980}
        assert json.loads(archive.read("result.json"))["format"] == 2


def test_a_file_zipped_again_still_opens(path):
    rewrite(path, lambda members: dict(reversed(members.items())))
    assert_same(eblup.load(path), direct())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"format":2', b'"format":3', "newer eblup: it uses format 3"),
        (b'"Estimates"', b'"pathlib.Path"', "newer eblup.*'pathlib.Path'"),
        (b'"level"', b'"depth"', "newer eblup.*field 'depth'"),
        (b'"frame"', b'"cube"', "newer eblup.*'cube'"),
        (b'"eblup result"', b'"other"', "not a result saved by eblup"),
        (b'"level",0.95,', b"", "damaged"),
        (b'"format":2', b'"format":"one"', "damaged"),
        (b"]}", b"", "damaged"),
    ],
)
def test_other_contents_are_refused(old, new, message, path):
    rewrite(path, lambda m: m | {"result.json": m["result.json"].replace(old, new)})
    with pytest.raises(db.InputError, match=message):
        eblup.load(path)


def test_an_array_must_be_plain_and_whole(path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([1, "a"], dtype=object))
    for change in (
        lambda m: m | {"0.npy": pickled.getvalue()},
        lambda m: m | {"0.npy": m["0.npy"][:-8]},
        lambda m: {name: content for name, content in m.items() if name != "0.npy"},
    ):
        rewrite(path, change)
        with pytest.raises(db.InputError, match="damaged"):
            eblup.load(path)


def test_damage_is_never_read_as_another_result(path):
    content, refused = result_bytes(direct()), 0
    for at in range(0, len(content), 13):
        flipped = content[:at] + bytes([content[at] ^ 0x55]) + content[at + 1 :]
        for damaged in (content[:at], flipped):
            path.write_bytes(damaged)
            try:
                assert result_bytes(eblup.load(path)) == content
            except db.InputError:
                refused += 1
    assert refused > 1.5 * len(content) / 13


def test_foreign_files_are_refused(path):
    for content in (b"", b"area,estimate\n", pickle.dumps(direct())):
        path.write_bytes(content)
        with pytest.raises(db.InputError, match="not a result saved by eblup"):
            eblup.load(path)
    rewrite(path, lambda _: {"xl/workbook.xml": b"<workbook/>"})
    with pytest.raises(db.InputError, match="not a result saved by eblup"):
        eblup.load(path)
    for other in (path.parent, path.parent / "absent"):
        with pytest.raises(db.InputError, match="Cannot read"):
            eblup.load(other)


@pytest.mark.parametrize("limit", ["_MOST_BYTES", "_MOST_JSON_BYTES"])
def test_the_limits_hold_both_ways(limit, path, monkeypatch):
    eblup.save(direct(), path)
    monkeypatch.setattr(results, limit, 100)
    for attempt in (lambda: eblup.load(path), lambda: eblup.save(direct(), path)):
        with pytest.raises(db.InputError, match="too large"):
            attempt()


def test_a_failed_save_keeps_the_old_file(path):
    result = direct()
    eblup.save(result, path)
    with pytest.raises(db.InputError, match="type set"):
        eblup.save(replace(result, table=result.table.assign(odd=[{1}, {2}])), path)
    with pytest.raises(db.InputError, match="result of a fit first"):
        eblup.save(path, result)
    assert path.read_bytes() == result_bytes(result)
