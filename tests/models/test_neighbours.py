import numpy as np
import pandas as pd
import pytest

import design_based as db
from eblup.models.core.neighbours import read_neighbours

AREAS = pd.Index(["c", "a", "island", "b"])
PAIRS = pd.DataFrame({"area": list("abbc"), "neighbour": list("bacb")})
EXPECTED = np.array([[0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 0], [0.5, 0.5, 0, 0]])
SQUARE = pd.DataFrame(EXPECTED > 0, AREAS, AREAS)


def with_row(area, neighbour):
    return pd.concat([PAIRS, pd.DataFrame({"area": [area], "neighbour": [neighbour]})])


@pytest.mark.parametrize(
    "neighbours",
    [PAIRS, PAIRS.iloc[[0, 2]], with_row("island", None), SQUARE.iloc[::-1, [1, 0, 3, 2]]],
    ids=["pairs", "each pair once", "island listed", "shuffled matrix"],
)
def test_every_form_gives_the_same_matrix(neighbours):
    np.testing.assert_array_equal(read_neighbours(neighbours, AREAS).toarray(), EXPECTED)


def test_polars():
    pairs = pytest.importorskip("polars").DataFrame(PAIRS.to_dict("list"))
    np.testing.assert_array_equal(read_neighbours(pairs, AREAS).toarray(), EXPECTED)


def test_libpysal():
    libpysal = pytest.importorskip("libpysal")
    links = {"b": ["a", "c"], "island": [], "a": ["b"], "c": ["b"]}
    w = libpysal.weights.W(links, silence_warnings=True)
    for neighbours in (w, libpysal.graph.Graph.from_W(w)):
        np.testing.assert_array_equal(read_neighbours(neighbours, AREAS).toarray(), EXPECTED)


def test_weights_keep_their_direction_and_numbers_match_text():
    pairs = pd.DataFrame({"area": [1, 1], "neighbour": [2.0, 3.0], "weight": [1, 3]})
    found = read_neighbours(pairs, pd.Index(["3", "2", "1"])).toarray()
    np.testing.assert_array_equal(found, [[0, 0, 0], [0, 0, 0], [0.75, 0.25, 0]])


def test_labels_of_several_columns():
    areas = pd.Index([("n", 1), ("s", 1)], tupleize_cols=False)
    pairs = pd.DataFrame({"area": [("s", 1)], "neighbour": [("n", 1)]})
    np.testing.assert_array_equal(read_neighbours(pairs, areas).toarray(), [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        (with_row("a", "B "), "Near matches: 'B ' and 'b'"),
        (with_row("z", "a"), "in the neighbours but not in the data: 'z'"),
        (with_row("a", "a"), "a link to itself: 'a'"),
        (with_row("a", "b"), "a neighbour twice: 'a'"),
        (PAIRS.assign(weight=[1, -1, 1, 1]), "negative or missing weight: 'b'"),
        (PAIRS.assign(weight=0), "No area has a neighbour"),
        (PAIRS.assign(Weights=2), "Call the column 'Weights'"),
        (PAIRS.rename(columns={"neighbour": "neighbor"}), "Did you mean 'neighbor'"),
        (SQUARE.drop(index="island", columns="island"), "in the data but not .*'island'"),
        (SQUARE.reset_index(drop=True), "merely numbered"),
        (PAIRS.rename(columns={"neighbour": "next"}), "no column 'neighbour'"),
        (EXPECTED, "not a ndarray"),
    ],
)
def test_refusals(neighbours, message):
    with pytest.raises(db.InputError, match=message):
        read_neighbours(neighbours, AREAS)


def test_a_matrix_is_never_matched_by_position():
    labelled = SQUARE.rename_axis("area").reset_index().iloc[::-1]
    assert (read_neighbours(labelled, AREAS).toarray() == EXPECTED).all()
    numbered = pd.DataFrame(EXPECTED, columns=[2, 3, 0, 1])
    with pytest.raises(db.InputError, match="merely numbered"):
        read_neighbours(numbered, pd.RangeIndex(4))
    assert (read_neighbours(pd.DataFrame(EXPECTED), pd.RangeIndex(4)).toarray() == EXPECTED).all()


@pytest.mark.parametrize(
    ("linked", "columns", "doubt"), [(9, {}, ""), (5, {}, "islands"), (9, {"weight": 2}, "one way")]
)
def test_links_that_look_incomplete_are_noted(linked, columns, doubt):
    chain, notes = pd.DataFrame({"area": range(linked), "neighbour": range(1, linked + 1)}), []
    read_neighbours(chain.assign(**columns), pd.RangeIndex(10), notes)
    assert [doubt in note for note in notes] == [True] * bool(doubt)
