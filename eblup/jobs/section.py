"""Reading a TOML file strictly: a key that nothing asks for is an error."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from design_based.errors import InputError, listing, suggestion
from design_based.inputs.table import column_names

FORMAT = 1
_LARGEST = 2**20
_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}
REQUIRED: Any = object()


class Key(NamedTuple):
    """What a key may hold, its default, and what it means.

    A `shared` one defaults to the job's key of the same name.
    """

    kinds: type | tuple[type, ...]
    default: Any
    help: str
    shared: bool = False


@dataclass(frozen=True)
class Section:
    """A table of a TOML file. `name` is its dotted path, for messages."""

    values: dict[str, Any]
    name: str
    path: Path
    keys: Mapping[str, Key] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Section":
        """The whole file, without its `format` key."""
        try:
            with path.open("rb") as file:
                content = file.read(_LARGEST + 1)
            if len(content) > _LARGEST:
                raise InputError(f"{path} is over 1 MB, too large for a job file. Check the name.")
            wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
            values = tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except UnicodeDecodeError:
            raise InputError(f"{path} is not Unicode text. Save it as UTF-8.") from None
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            hint = " Write Windows paths with / or in 'single quotes'." if b"\\" in content else ""
            raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
        if (found := values.pop("format", FORMAT)) != FORMAT:
            raise InputError(
                f"{path} has format = {found!r}, but this version of eblup reads format {FORMAT}. "
                "Upgrade eblup."
            )
        return cls(values, "", path)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def __getitem__(self, key: str) -> Any:
        """The value of a declared key, or its default."""
        return self.get(key, self.keys[key].kinds, self.keys[key].default)

    def declared(self, keys: Mapping[str, Key]) -> "Section":
        """The same table, checked against the keys that it may have."""
        section = replace(self.allow(*keys), keys=keys)
        for key in keys:
            section[key]
        return section

    def allow(self, *keys: str) -> "Section":
        """Refuse any other key."""
        for key in self.values:
            if key not in keys:
                raise self.error(
                    f"unknown key {key!r}.{suggestion(key, keys)} It takes {listing(keys, 30)}."
                )
        return self

    def get(self, key: str, kinds: type | tuple[type, ...], default: Any = REQUIRED) -> Any:
        """A value of one of the given kinds. Without a default it must be there."""
        if key not in self.values:
            if default is REQUIRED:
                raise self.error(f"{key!r} is missing. Add it.{self._help(key)}")
            return default
        value, kinds = self.values[key], kinds if isinstance(kinds, tuple) else (kinds,)
        if type(value) not in kinds and not (type(value) is int and float in kinds):
            wanted = " or ".join(_KINDS[kind] for kind in kinds)
            raise self.error(f"{key} must be {wanted}, not {value!r}.{self._help(key)}")
        return value

    def _help(self, key: str) -> str:
        return f" {self.keys[key].help}" if key in self.keys else ""

    def columns(self, key: str, default: Any = REQUIRED) -> Any:
        """The name of a column, or a list of names."""
        value = self.get(key, (str, list), default)
        if isinstance(value, list) and not (value and all(isinstance(v, str) for v in value)):
            raise self.error(f"{key} must name one or more columns, not {value!r}.")
        return value

    def names(self, key: str) -> tuple[str, ...]:
        """The names that a declared key lists, which may be one or none."""
        return column_names(self.columns(key, self.keys[key].default))

    def pick(self, keys: Iterable[str]) -> dict[str, Any]:
        """Those of the keys that are there, with their values."""
        return {key: self.values[key] for key in keys if key in self.values}

    def section(self, key: str, default: Any = REQUIRED) -> "Section":
        """A table within this one."""
        return self.within(key, self.get(key, dict, default))

    def sections(self, key: str) -> list["Section"]:
        """A table, or each of a list of tables, or none."""
        value = self.get(key, (dict, list), [])
        tables = [value] if isinstance(value, dict) else value
        if not all(isinstance(table, dict) for table in tables):
            raise self.error(f"{key} must be a table or a list of tables.")
        return [self.within(key, table) for table in tables]

    def within(self, key: str, values: dict[str, Any]) -> "Section":
        """Values that stand under a key of this table."""
        return Section(values, f"{self.name}.{key}".lstrip("."), self.path)

    def file(self, key: str) -> Path:
        """A path, which counts from the folder of the TOML file."""
        return self.path.parent / self.get(key, str)

    def error(self, message: object) -> InputError:
        """An error that says where in the file it is."""
        return InputError(f"In {f'[{self.name}] of ' if self.name else ''}{self.path}: {message}")
