"""Columns of Stata and SPSS files, read as codes or as labels to suit the other tables."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.inputs.labels import _outline, _text
from design_based.inputs.syntax import COMPARISONS, Node, Parser
from eblup.files.table_file import TableFile, ValueLabels

_CATEGORICAL = ("C", "ordered", "as.ordered", "relevel", "as.character")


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
        self, others: Iterable[Any], rivals: Mapping[str, str], quoted: Iterable[str]
    ) -> None:
        """Take the form that the `others` values have, or that the job has `quoted`.

        `rivals` are another file's labels for the column. If it numbers the same labels in another
        way, the codes would match and be wrong.
        """
        others = set(map(_outline, others))
        codes, texts = (others & set(map(_outline, v)) for v in (self.names, self.names.values()))
        theirs = {name: code for code, name in rivals.items()}
        renumbered = any(theirs.get(name, code) != code for code, name in self.names.items())
        named = set(map(_outline, quoted)) & set(map(_outline, self.names.values()))
        by_label = renumbered or bool(named)
        if by_label or (texts and not codes):
            self._take(True)
        elif codes and not texts:
            self._take(False)
        if (by_label or codes or texts) and (self.as_text or not self.labels.as_numbers):
            # The file's advice on choosing a form is settled.
            self.file.notes[:] = [n for n in self.file.notes if n not in self.labels.advice]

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


def quoted_labels(expression: str, columns: list[str]) -> Iterator[tuple[str, str]]:
    """Each column with the words that an expression sets it against, or names as its levels."""
    parser = Parser(expression, columns, "the job's tables")
    for node in parser.tree().walk():
        sides: list[tuple[Node, Iterable[Node]]] = []
        if node.kind == "operator" and node.name in (*COMPARISONS, "%in%"):
            sides = [(node.parts[0], node.parts[1:]), (node.parts[1], node.parts[:1])]
        elif node.kind == "call" and node.name in _CATEGORICAL and node.parts:
            sides = [(node.parts[0], [part for part in node.parts[1:] if part.name != "labels"])]
        for subject, others in sides:
            while subject.kind == "call" and subject.name in _CATEGORICAL and subject.parts:
                subject = subject.parts[0]
            if subject.kind == "column":
                words = (word for other in others for word in other.walk() if word.kind == "text")
                yield from ((parser.columns[subject.name], word.name) for word in words)


def _recoded(values: pd.Series, forms: Mapping[str, str]) -> Any:
    forms = {_outline(old): new for old, new in forms.items()}
    codes, levels = pd.factorize(values)
    new = [forms.get(_outline(level), _text(level)) for level in levels]
    return np.array([*new, None], dtype=object)[codes]
