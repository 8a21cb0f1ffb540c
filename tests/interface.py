"""The public interface, and whether a program written against a recorded one still works.

`python -m tests.interface` records additions in interface.txt. It refuses to record a break.
"""

import ast
import dataclasses
import inspect
import sys
from pathlib import Path

import typer

import design_based as db
import eblup
from design_based.sample import Sample
from design_based.simulation.designs import Design
from design_based.variance.method import ErrorMethod
from eblup.cli.commands import app

RECORD = Path(__file__).with_suffix(".txt")
# Users get these from the library, and never call their constructors.
RESULTS = (db.Estimates, db.Comparison, db.Study, db.Subgroups, eblup.Diagnostics, BaseException)
# Users make these and pass them on, and never call their methods.
OPAQUE = (ErrorMethod, Design, db.Plan, BaseException)
# What the documentation of `Estimator.plan` offers.
PLANNING = ("sum", "numbers")


def current():
    """Each public name with its parameters, as `(a, b=1)`, or with `""` if it is not called."""
    found = {f"Sample.{name}": _parameters(getattr(Sample, name)) for name in PLANNING}
    for module in (db, eblup, eblup.datasets):
        for name in module.__all__:
            found |= _entries(f"{module.__name__}.{name}", getattr(module, name))
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        start = f"$ eblup {name}".rstrip()
        found[start] = f"({', '.join(p.name for p in command.params if p.required)})"
        for option in (p for p in command.params if p.param_type_name == "option"):
            default = None if option.default is None or option.required else str(option.default)
            found |= {f"{start} {flag}": f"(default={default!r})" for flag in option.opts}
    return dict(sorted(found.items()))


def recorded():
    """What `current` gave when it was last recorded."""
    parts = (line.partition("(") for line in RECORD.read_text("utf-8").splitlines())
    return {name: bracket + rest for name, bracket, rest in parts}


def breaks(old, new):
    """The entries of `old` that a program could no longer rely on."""
    return [
        f"{name}{was} is now {name + new[name] if name in new else 'gone'}"
        for name, was in old.items()
        if name not in new or not _accepts(new[name], was)
    ]


def _entries(name, value):
    if not inspect.isclass(value):
        return {name: _parameters(value)}
    found = {name: "" if issubclass(value, RESULTS) else _parameters(value)}
    if issubclass(value, BaseException):
        found[f"{name} is a {value.__mro__[1].__name__}"] = ""
    if not issubclass(value, OPAQUE):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        kept = [f.name for f in fields if issubclass(value, RESULTS)]
        members = (set(dir(value)) - {f.name for f in fields}) | set(kept)
        for member in (m for m in members if not m.startswith("_")):
            found[f"{name}.{member}"] = _parameters(getattr(value, member, None))
    return found


def _parameters(value):
    if not callable(value):
        return ""
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    text = str(inspect.Signature([p for p in bare if p.name != "self"]))
    return text.replace("<factory>", "...")


def _accepts(new, old):
    if not (new and old):
        return new == old
    (order, defaults), (old_order, old_defaults) = _parsed(new), _parsed(old)
    kept = all(k in defaults and v in (None, defaults[k]) for k, v in old_defaults.items())
    optional = all(v is not None for k, v in defaults.items() if k not in old_defaults)
    return order[: len(old_order)] == old_order and kept and optional


def _parsed(text):
    """The positional parameters in order, and every parameter's default, None if it has none."""
    a = ast.parse(f"def f{text}: pass").body[0].args
    order = [p.arg for p in a.posonlyargs + a.args]
    values = [None] * (len(order) - len(a.defaults)) + a.defaults + a.kw_defaults
    names = order + [p.arg for p in a.kwonlyargs]
    defaults = {k: v and ast.unparse(v) for k, v in zip(names, values, strict=True)}
    return order, defaults | {star: "" for star, p in (("*", a.vararg), ("**", a.kwarg)) if p}


if __name__ == "__main__":
    if broken := breaks(recorded(), current()):
        sys.exit("\n".join(broken))
    RECORD.write_text("".join(f"{k}{v}\n" for k, v in current().items()), "utf-8")
