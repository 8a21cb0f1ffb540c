"""Evaluating a formula: the outcome, and covariates coded alike in every table."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.inputs.columns import Column, quoted
from design_based.inputs.design import Design, Encoding
from design_based.inputs.evaluation import Evaluator
from design_based.inputs.expansion import Factor, Term
from design_based.inputs.formula import ALIAS, TOO_DEEP, Side, parse_outcome, parse_side
from design_based.inputs.functions import has_steps
from design_based.inputs.labels import match, read_labels
from design_based.inputs.table import Array, Table
from design_based.inputs.values import Fault, Value
from design_based.inputs.vetting import check_matrix

CodedRows = Callable[[slice], Array]

_UNDEFINED = "Shift or correct the values, or use another transformation."
_UNCLASSED = (
    "Give every value a category: list all the levels, or let the breaks run from -Inf to Inf."
)


def read_outcome(text: str, table: Table) -> Array:
    """A column, or an expression of columns, as floats with NaN where it is missing."""
    if text in table or not isinstance(text, str):
        values = _outcome_column(text, table)
    elif re.match(r"[\w.\s]*~", text):
        raise InputError(f"Name the outcome alone, such as 'income', not the formula {text!r}.")
    else:
        values = _outcome_expression(text, table)
    if np.isnan(values).all():
        raise InputError(
            f"The outcome {text!r} is missing in every row of {table.name}, so nothing can be "
            "estimated. Check the column and how it was read."
        )
    return values


def outcome_columns(text: str, table: Table) -> list[str]:
    """The columns that an outcome is read from."""
    if text in table:
        return [text]
    return list(parse_outcome(text, table.names, table.name).columns.values())


def _outcome_column(name: str, table: Table) -> Array:
    try:
        return table.numbers(name, missing=True)
    except InputError as error:
        if table.is_numeric(name) or not isinstance(name, str):
            raise
        labels = pd.Index(table.column(name).dropna().astype(str).unique()).sort_values()
        example = Value("text", np.empty(0), labels).example(quoted(name))
        raise InputError(f"{error} For the share of a label, write {example}.") from None


def read_expression(text: str, table: Table) -> Value:
    """An expression of columns, of whatever type it has."""
    side = parse_outcome(text, table.names, table.name)
    return _materialise(side, side.factors[0], _evaluator(_columns(side, table), table), table)


def _outcome_expression(text: str, table: Table) -> Array:
    side = parse_outcome(text, table.names, table.name)
    (factor,) = side.factors
    if not side.columns:
        # Any other number is more likely a column's name, such as a year.
        if factor.expr == "1" and 1 not in table:
            return np.ones(len(table))
        raise InputError(
            f"The outcome {text!r} uses no column of {table.name}, whose columns are "
            f"{listing(table.frame.columns, 12)}. Name one, or write '1' to count the units."
        )
    value = read_expression(text, table)
    if value.is_labels or value.data.size != len(table):
        remedy = f" For a share, write {value.example()}." if value.is_labels else ""
        raise InputError(
            f"The outcome {text!r} must be one column of numbers.{side.restore(remedy, True)}"
        )
    return value.data.reshape(-1)


@dataclass(frozen=True, eq=False)
class Coding:
    """Covariates as they were coded on the table `source`: its levels, centres and scales.

    `levels` has those of each column that is taken as categories. `spec` is None for plain numeric
    columns. `notes` gathers what should be said about the tables that were coded since.
    """

    side: Side
    source: str
    names: list[str]
    levels: dict[str, pd.Index]
    spec: Design | None
    columns: dict[str, Column]
    notes: list[str] = field(default_factory=list)

    def matrix(self, table: Table) -> Array:
        """The same columns for the rows of another table, (rows, p)."""
        return self.by_rows(table)(slice(None))

    def by_rows(self, table: Table) -> CodedRows:
        """What gives a slice of that matrix. Plain terms are copied only a slice at a time."""
        check_matrix(len(table), len(self.names), table.name)
        for factor in self.side.factors:
            for alias in _slopes(factor):
                self.columns[alias].check_slope(table)
        if self.spec is None:
            return partial(_stacked, self._plain(table))
        evaluator = _evaluator(self.columns, table, self)
        values = {f: _covariate(self.side, f, evaluator, table) for f in self.side.factors}
        said = (self.side.restore(note) for note in evaluator.notes)
        self.notes.extend([note for note in said if note not in self.notes])
        return self._assemble(self.spec, values, table).__getitem__

    @property
    def positions(self) -> dict[Term, list[int]]:
        """Where each term's columns stand among the `names`."""
        if self.spec is None:
            return {term: [j] for j, term in enumerate(self.side.terms)}
        return {term: list(self.spec.term_indices[term]) for term in self.side.terms}

    def sharing_columns(self, name: str) -> list[str]:
        """The other `names` that are made from any of the table's columns that this one is."""
        sources = {
            self.names[j]: {self.side.columns[alias[0]] for alias in ALIAS.finditer(str(term))}
            for term, positions in self.positions.items()
            for j in positions
        }
        return [other for other in sources if other != name and sources[other] & sources[name]]

    def variables(self, table: Table) -> dict[str, Any]:
        """The checked values of each alias: floats, or else labels."""
        return {
            alias: value.by_level(value.levels.to_numpy(object)) if value.is_labels else value.data
            for alias in self.columns
            for value in [_read(self.columns, alias, table, self)]
        }

    def _plain(self, table: Table) -> list[Array]:
        ones, terms = _ones(len(table)), self.side.terms
        return [self.columns[str(term)].numbers(table) if term.factors else ones for term in terms]

    def _assemble(self, design: Design, values: dict[Factor, Value], table: Table) -> Array:
        coded = {}
        for factor, reduced in dict.fromkeys(use for block in design.blocks for use in block):
            with _explained(self.side, factor.expr, table):
                coded[factor, reduced] = design.encodings[factor].columns(values[factor], reduced)
        with np.errstate(all="ignore"):
            matrix = design.matrix(coded, len(table))
        for j in np.flatnonzero(~np.isfinite(matrix).all(axis=0)).tolist():
            table.refuse(~np.isfinite(matrix[:, j]), self.names[j], "is undefined", _UNDEFINED)
        return matrix


def code_covariates(
    text: str, table: Table, *, logical_factors: bool = True
) -> tuple[Coding, Array]:
    """Evaluate the right side of a formula, giving its coding and the (rows, p) matrix.

    A logical is a factor of two levels as in R, or without `logical_factors` a number.
    """
    coding, columns = code_columns(text, table, logical_factors)
    return coding, np.asarray(columns).T


def code_columns(text: str, table: Table, logical_factors: bool = True) -> tuple[Coding, Any]:
    """The same as p columns, which are the table's own and no copies if the terms are plain."""
    side = parse_side(text, table.names, table.name)
    if len(side.terms) == 0:
        raise InputError(f"The formula's right side {text!r} has no terms. Use 1 for a mean only.")
    columns = _columns(side, table)
    # Plain numeric columns need no machinery, which would cost more than a small fit.
    plain = ("number",) if side.terms[0].factors else ("number", "logical")
    if all(column.kind in plain for column in columns.values()) and all(
        not term.factors or str(term) in columns for term in side.terms
    ):
        names = [side.columns.get(str(term), "Intercept") for term in side.terms]
        coding = Coding(side, table.name, names, {}, None, columns)
        return coding, coding._plain(table)

    levels = {a: read_labels(table, [c.name]).levels for a, c in columns.items() if c.labelled}
    evaluator, values, encodings = _evaluator(columns, table), {}, {}
    for factor in side.factors:
        values[factor] = _covariate(side, factor, evaluator, table)
        with _explained(side, factor.expr, table):
            encodings[factor] = Encoding.of(factor, values[factor], logical_factors)
        held = sum(len(own.levels) for own in encodings.values() if own.kind == "basis")
        check_matrix(len(table), held, table.name)
    width = sum(prod(len(encodings[f].levels) for f in term.factors) for term in side.terms)
    check_matrix(len(table), width, table.name)
    with _explained(side, text, table):
        design = Design.of(side.terms, encodings, evaluator.state)
    coding = Coding(
        side, table.name, list(map(side.restore, design.names)), levels, design, columns
    )
    return coding, coding._assemble(design, values, table).T


def evaluate_factor(factor: Factor, variables: dict[str, Any]) -> Array:
    """One factor of numeric variables alone, as (rows, columns)."""
    evaluator = Evaluator(lambda alias: Value("number", np.asarray(variables[alias], float)))
    with np.errstate(all="ignore"):
        data = evaluator.value(factor.node).data
    return data.reshape(len(data), -1)


@lru_cache(maxsize=16)
def _ones(rows: int) -> Array:
    return np.broadcast_to(1.0, rows)


def _stacked(columns: list[Array], rows: slice) -> Array:
    return np.array([column[rows] for column in columns]).T


def _columns(side: Side, table: Table) -> dict[str, Column]:
    bare = {factor.expr for factor in side.factors}
    return {
        alias: Column.of(name, table, alias.startswith("_c"), alias in bare)
        for alias, name in side.columns.items()
    }


def _slopes(factor: Factor) -> list[str]:
    """The columns of a factor, unless it turns them into conditions or categories."""
    if factor.node.kind == "column":
        return [factor.expr]
    return [] if has_steps(factor.node) else factor.aliases


def _read(columns: dict[str, Column], alias: str, table: Table, first: Coding | None) -> Value:
    value = columns[alias].read(table)
    if first is not None and alias in first.levels:
        what = f"{columns[alias].name!r} value"
        match(value.observed().levels, first.levels[alias], what, table.name, first.source)
    return value


def _evaluator(columns: dict[str, Column], table: Table, first: Coding | None = None) -> Evaluator:
    state = {} if first is None or first.spec is None else first.spec.state
    return Evaluator(cache(lambda alias: _read(columns, alias, table, first)), state)


def _materialise(side: Side, factor: Factor, evaluator: Evaluator, table: Table) -> Value:
    """A factor's value, which may be missing where the data is, but is nowhere undefined."""
    with _explained(side, factor.expr, table), np.errstate(all="ignore"):
        value = evaluator.value(factor.node)
        if value.constant:
            if len(value.data) > 1:
                raise Fault("is a list of constants. Use it after %in% inside I(), or remove it.")
            value = replace(value, data=np.repeat(value.data, len(table), axis=0))
    undefined = value.missing & ~np.asarray(value.absent)
    if not value.is_labels:
        undefined |= np.isinf(value.data).reshape(len(table), -1).any(axis=1)
    if undefined.any():
        classed = re.search(r"\b(cut\(|ordered\(|levels=)", factor.expr)
        remedy = _UNCLASSED if classed else _UNDEFINED
        table.refuse(undefined, side.restore(factor.label), "is undefined", remedy)
    return value


def _covariate(side: Side, factor: Factor, evaluator: Evaluator, table: Table) -> Value:
    """R leaves out a row that lacks a covariate, but here each row stands for part of an area."""
    value = _materialise(side, factor, evaluator, table)
    if (missing := value.missing).any():
        for alias in factor.aliases:
            own = evaluator.column(alias)
            table.refuse(missing & own.missing, side.columns[alias], "is missing")
        table.refuse(missing, side.restore(factor.label), "is missing")
    return value


@contextmanager
def _explained(side: Side, term: str, table: Table) -> Iterator[None]:
    """Turn what goes wrong with a term into an error in the user's own names."""
    try:
        yield
    except InputError:
        raise
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    except Fault as fault:
        message = f"The term {term!r}, on {table.name}, {fault}"
        raise InputError(side.restore(message, quote=True)) from None
    except Exception as error:  # an option of the wrong type is a fault of the input too
        reason = (str(error) or type(error).__name__).splitlines()[0]
        message = f"Cannot evaluate {term!r} on {table.name}: {reason}. Check its arguments."
        raise InputError(side.restore(message, quote=True)) from None
