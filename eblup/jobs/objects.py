"""Estimators, error methods and designs from tables: `type` names the class to call."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import design_based as db
import eblup
from design_based.errors import InputError, listing, suggestion
from design_based.variance.method import ErrorMethod, Mse
from eblup.jobs.inputs import Inputs
from eblup.jobs.section import Section
from eblup.models.core.model import Use

# These take Python objects, which a file cannot give.
_PYTHON_ONLY = ("Estimator", "Statistic", "executor")

Tables = Callable[[Section], Any]


def build(
    section: Section,
    kind: type,
    inputs: Inputs,
    tables: Tables | None = None,
    also: tuple[str, ...] = (),
) -> Any:
    """The public object of some kind that a table describes.

    `tables` reads the options that are files. `also` are keys that the caller has taken out.
    """
    chosen, parameters = _class(section, kind), options_of(section, kind)
    section.allow("type", *parameters, *also)
    uses = getattr(chosen, "_uses", None)
    from_map = _from_map(section, parameters, uses or {}, inputs)
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in section.values | from_map:
            raise section.error(f"{chosen.__name__} needs {key!r}. Add it.")
    inputs.use(section.pick(parameters), uses)

    def option(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [option(key, item) for item in value]
        if isinstance(value, dict) and "type" in value:
            inner = ErrorMethod if key == "variance" else db.Estimator
            return build(section.within(key, value), inner, inputs, tables)
        is_table = uses is None or uses.get(key) == Use("table")
        if is_table and isinstance(value, dict) and "file" in value and tables is not None:
            return tables(section.within(key, value))
        return value

    given = {key: option(key, value) for key, value in section.pick(parameters).items()}
    taken = inspect.signature(chosen).parameters
    shared = {key: value for key, value in inputs.defaults.items() if key in taken}
    try:
        return chosen(**shared | given | from_map)
    except (InputError, TypeError) as error:
        raise section.error(error) from None


def options_of(section: Section, kind: type) -> dict[str, inspect.Parameter]:
    """The options that a file can give to the class that a table's `type` names."""
    return options(_class(section, kind))


def options(chosen: type) -> dict[str, inspect.Parameter]:
    """The options that a file can give to a class."""
    parameters = inspect.signature(chosen).parameters
    return {key: parameter for key, parameter in parameters.items() if key not in _PYTHON_ONLY}


def types(kind: type) -> dict[str, type]:
    """All the public classes of some kind that a file can name."""
    return _classes(kind, sorted([*db.__all__, *eblup.__all__]))


def _class(section: Section, kind: type) -> type:
    name = section.get("type", str)
    if found := _classes(kind, [name]):  # which imports no other model
        return found[name]
    known = types(kind)
    raise section.error(
        f"type = {name!r} is not one of {listing(sorted(known), 60)}.{suggestion(name, known)}"
    )


def _from_map(
    section: Section, parameters: Mapping[str, Any], uses: Mapping[str, Use], inputs: Inputs
) -> dict[str, Any]:
    """The map's neighbours, for a model that asks for them or cannot do without."""
    if uses.get("neighbours") != Use("table"):
        return {}
    needed = parameters["neighbours"].default is inspect.Parameter.empty
    given = section.values.get("neighbours", "map" if needed else None)
    if not isinstance(given, str):
        return {}
    if given != "map" or inputs.atlas is None:
        raise section.error(
            'this model needs \'neighbours\': either { file = "borders.csv" }, or "map" in a job '
            "that has a [map]."
        )
    return {"neighbours": inputs.atlas.neighbours()}


def _classes(kind: type, names: list[str]) -> dict[str, type]:
    return {
        name: value
        for package in (db, eblup)
        for name in names
        if name in package.__all__ and name[0].isupper() and name not in _PYTHON_ONLY
        if isinstance(value := getattr(package, name), type) and issubclass(value, kind)
    }


def error_method(
    section: Section, inputs: Inputs, default: Mse = "analytic", key: str = "mse"
) -> Mse:
    """`"analytic"`, `"none"`, the name of a method that needs no options, or a method's table."""
    value = section.get(key, (str, dict), None)
    if value is None or value in ("analytic", "none"):
        return default if value is None else None if value == "none" else "analytic"
    table = {"type": value} if isinstance(value, str) else value
    return build(section.within(key, table), ErrorMethod, inputs)


def without(section: Section, *keys: str) -> Section:
    """A table without the keys that the job itself reads."""
    return Section(
        {k: v for k, v in section.values.items() if k not in keys}, section.name, section.path
    )
