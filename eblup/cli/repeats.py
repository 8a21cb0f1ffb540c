"""An option that is given twice, of which the parser would keep the last in silence."""

from copy import copy
from typing import Any

import typer
from typer.core import TyperGroup


class Commands(TyperGroup):
    """Ends any command with a warning for each option that was given different values.

    It is no error, since a script may override an option of its own by giving it again.
    """

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None:
            ctx.meta[__name__] = _repeats(command, command.context_class(command, ctx, name), rest)
        return name, command, rest

    def invoke(self, ctx: Any) -> Any:
        result = super().invoke(ctx)
        for note in ctx.meta.get(__name__, ()):
            typer.echo(f"Warning: {note}", err=True)
        return result


def _repeats(command: Any, context: Any, args: list[str]) -> list[str]:
    gathering = copy(command)
    gathering.params = [copy(parameter) for parameter in command.params]
    options = [p for p in gathering.params if p.param_type_name == "option" and not p.multiple]
    for option in options:
        option.multiple = True
    given = gathering.make_parser(context).parse_args(list(args))[0]
    return [
        f"{option.opts[0]} was given as {' and as '.join(map(repr, values))}. It takes one value, "
        "and only the last was used. Give it once; a job (eblup run) can take several area "
        "columns, estimates and formats."
        for option in options
        if len(set(values := given.get(option.name) or ())) > 1
    ]
