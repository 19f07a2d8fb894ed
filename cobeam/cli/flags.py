"""A command's flags: those made from declared options, its own, and those that several share."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any, get_origin

import typer

from cobeam_base.options import Option, Options, options_of
from protocol.settings import OPTIONS

Command = Callable[..., None]


def with_options(
    into: str, *groups: type[Options] | Iterable[Option]
) -> Callable[[Command], Command]:
    """Give a command a flag for each option, under its heading in the help.

    The command gets those that the user set, as a dict in its argument named `into`.
    """
    tables = (options_of(one).values() if isinstance(one, type) else one for one in groups)
    options = [option for table in tables for option in table]
    added = [_parameter(option) for option in options]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            given = {}
            for option in options:
                if (value := arguments.pop(option.name)) not in (None, []):
                    given[option.name] = option.checked(value) if _is_table(option) else value
            command(**arguments, **{into: given})

        own = [one for one in inspect.signature(command).parameters.values() if one.name != into]
        signature = inspect.Signature([*own, *added])
        vars(wrapper)["__signature__"] = signature
        wrapper.__annotations__ = {name: p.annotation for name, p in signature.parameters.items()}
        del vars(wrapper)["__wrapped__"]  # or the command's own annotations would be read instead
        return wrapper

    return decorate


def _is_table(option: Option) -> bool:
    """Its flag is given once for each entry, as NAME=VALUE, and its check makes the dict."""
    return get_origin(option.kind) in (dict, Mapping)


def _parameter(option: Option) -> inspect.Parameter:
    kind: Any = list[str] if get_origin(option.kind) in (dict, Mapping, Sequence) else option.kind
    declared = typer.Option(
        f"{option.flag}/--no-{option.name}" if option.default is True else option.flag,
        metavar=option.metavar or None,
        help=option.description + (" May repeat." if get_origin(kind) is list else ""),
        rich_help_panel=option.heading,
    )
    annotation = Annotated[kind | None, declared]  # type: ignore[valid-type]
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def flag(default: object, help: str, metavar: str | None = None, *names: str) -> Any:
    """A flag of one command, declared as an `option` is. A default of `...` makes it required."""
    return typer.Option(default, *names, help=help, metavar=metavar)


def switch(name: str, help: str) -> Any:
    """A flag that takes no value."""
    return typer.Option(False, name, help=help)


def argument(default: object, help: str, metavar: str | None = None) -> Any:
    return typer.Argument(default, help=help, metavar=metavar, show_default=False)


SCENARIO = argument(..., "A .npz, .mat or .toml file.")
SCENARIO_OR_EXAMPLE = argument(
    None, "A .npz, .mat or .toml file. Without one, a bundled four-cell example.", "[SCENARIO]"
)
JSON = switch("--json", "Print one JSON document and nothing else.")

RUN_OPTIONS = [one for one in OPTIONS.values() if not one.argument]
