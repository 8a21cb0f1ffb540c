"""Columns of Stata and SPSS files, read as codes or as labels to suit the other tables."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.inputs.labels import _outline, _text
from eblup.files.table_file import TableFile, ValueLabels


@dataclass(eq=False)
class Labelled:
    """A column of a `table`, whose file knows it as `own` and has `labels` for its codes."""

    table: pd.DataFrame
    column: str
    file: TableFile
    own: str
    labels: ValueLabels

    def __post_init__(self) -> None:
        self.as_text = self.labels.applied
        self.names = {code: name for code, name in self.labels.names.items() if code != name}

    def match(
        self, others: Iterable[Any], rivals: Mapping[str, str], expressions: Iterable[str]
    ) -> None:
        """Take the form that the `others` values have, or that the job's expressions use.

        `rivals` are another file's labels for the column. If it numbers the same labels in another
        way, the codes would match and be wrong.
        """
        others = set(map(_outline, others))
        codes, texts = (others & set(map(_outline, v)) for v in (self.names, self.names.values()))
        theirs = {name: code for code, name in rivals.items()}
        renumbered = any(theirs.get(name, code) != code for code, name in self.names.items())
        quoted = {_outline(word) for text in expressions for word in _compared(self.column, text)}
        by_label = renumbered or bool(quoted & set(map(_outline, self.names.values())))
        if by_label or (texts and not codes):
            self._take(True)
        elif codes and not texts:
            self._take(False)
        if by_label or codes or texts:
            # The file's advice on choosing a form is settled.
            said = f"Column {self.own!r} of {self.file.path} was read as "
            settled = (f"{said}its ", *[f"{said}numbers"] * self.as_text)
            self.file.notes[:] = [note for note in self.file.notes if not note.startswith(settled)]

    def label(self, other: pd.DataFrame) -> None:
        """Give these labels to another table's column of bare codes."""
        held = set(map(_outline, other[self.column].dropna().unique()))
        if self.as_text and held and held <= set(map(_outline, self.labels.names)):
            other[self.column] = _recoded(other[self.column], self.labels.names)

    def _take(self, as_text: bool) -> None:
        if as_text == self.as_text:
            return
        values, names = self.table[self.column], self.names
        present = set(map(_outline, values.dropna().unique()))
        used = pd.Index([name for code, name in names.items() if _outline(code) in present])
        if as_text and used.has_duplicates:
            raise InputError(
                f"Column {self.own!r} of {self.file.path} gives several codes the label "
                f"{listing(used[used.duplicated()].unique())}. Use its codes in the job and in "
                "the other table."
            )
        forms = names if as_text else {name: code for code, name in names.items()}
        self.table[self.column], self.as_text = _recoded(values, forms), as_text
        example = ", ".join(f"{code} = {name!r}" for code, name in list(names.items())[:3])
        self.file.notes.append(
            f"Matched column {self.own!r} of {self.file.path} by its value labels ({example})."
            if as_text
            else f"Column {self.own!r} of {self.file.path} was matched by its codes, which only "
            f"count off its labels ({example}). Check that the other table numbers them alike."
        )


def _compared(column: str, expression: str) -> list[str]:
    """The quoted words that an expression sets a column against, or names as its levels."""
    name, word = rf"`?(?<![\w.]){re.escape(column)}(?![\w.])`?\)?", r"""'[^']*'|"[^"]*\""""
    sign = r"\s*(?:[=!]=|%in%|,\s*(?:Treatment\(|ref|levels))[\w\s=(\[]*?"
    after = rf"{name}{sign}((?:(?:{word})[\s,]*)+)"
    found = re.findall(after, expression) + re.findall(rf"({word})\s*[=!]=\s*{name}", expression)
    return [quoted[1:-1] for words in found for quoted in re.findall(word, words)]


def _recoded(values: pd.Series, forms: Mapping[str, str]) -> Any:
    forms = {_outline(old): new for old, new in forms.items()}
    codes, levels = pd.factorize(values)
    new = [forms.get(_outline(level), _text(level)) for level in levels]
    return np.array([*new, None], dtype=object)[codes]
