"""The options of `run`, declared once for every command that shares them."""

import functools
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

Command = Callable[..., None]
ScenarioArgument = Annotated[
    Path | None,
    typer.Argument(
        metavar="[SCENARIO]",
        help="A .npz, .mat or .toml file. Without one, a bundled four-cell example.",
        show_default=False,
    ),
]
Algorithm = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="sca, pricing, parallel-pricing, central, exchange, mrt, zf, tdma, or your own "
        "file.py:Name. Also central-low-rank, central-pricing, central-pricing-low-rank and "
        "exchange-low-rank.",
    ),
]
Start = Annotated[
    Path | None,
    typer.Option(metavar="BEAMS", help="Begin from these beams, or from an earlier result."),
]
InProcess = Annotated[
    bool, typer.Option("--in-process", help="Run in memory, on a simulated clock.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]

# Each is a name, a type, a placeholder, the default as the help shows it, and the help.
_SHARED: dict[str, list[tuple[str, type, str, str, str]]] = {
    "Method": [
        ("utility", str, "NAME", "sum", "sum, geometric, harmonic, max-min, or any β ≥ 0."),
        ("tolerance", float, "SHARE", "0.001", "Stop when a round changes the utility less."),
        ("max_rounds", int, "N", "100", "Stop after this many rounds."),
        ("solver", str, "NAME", "fast", "fast, or CVXPY's clarabel or ecos."),
        ("as_published", bool, "", "", "The paper's algorithm to the letter."),
        ("bits", int, "B", "", "Quantise the values of the rounds to 2 to 16 bits."),
        ("neighbours", int, "N", "", "Each user hears only its N strongest interferers."),
        ("starts", int, "N", "1", "Keep the best of N starts."),
        ("seed", int, "N", "0", "Seeds every random draw."),
        ("param", list[str], "NAME=VALUE", "", "A parameter of your own method. May repeat."),
    ],
    "Backhaul": [
        ("link", str, "NAME", "none", "Emulate none, ideal, fibre, dsl or wireless."),
        ("delay_ms", float, "MS", "", "One-way delay of every link."),
        ("jitter_ms", float, "MS", "", "The delay varies by up to this, either way."),
        ("rate_mbps", float, "MBPS", "", "Rate of every link."),
        ("loss", float, "SHARE", "", "Share of segments that TCP must send again."),
        ("centre_link", str, "NAME", "", "The control centre's links, if they differ."),
        ("solve_cost_ms", float, "MS", "", "In memory, charge this a solve, for repeatable times."),
    ],
    "Faults": [
        ("deadline", float, "S", "10", "Give up on a station that is silent for this long."),
        ("solve_deadline", float, "S", "3600", "Give up on a solve that takes this long."),
        ("join_deadline", float, "S", "", "Wait this long for every station to join."),
        ("on_loss", str, "NAME", "stop", "stop, or hold a lost station's last beam and go on."),
    ],
}


def flag_parameter(
    name: str, kind: Any, text: str, metavar: str | None = None, panel: str | None = None
) -> inspect.Parameter:
    """The flag --NAME, as Typer reads it from a signature. It is None unless it is given."""
    flag = typer.Option(
        "--" + name.replace("_", "-"), metavar=metavar, help=text, rich_help_panel=panel
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, flag]
    )


def with_flags(flags: list[inspect.Parameter], into: str) -> Callable[[Command], Command]:
    """Give a command more flags. It gets those that were set as a dict, in its argument `into`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**given: Any) -> None:
            chosen = {flag.name: given.pop(flag.name) for flag in flags}
            given[into] = {name: value for name, value in chosen.items() if value is not None}
            command(**given)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != into]
        signature = inspect.Signature([*own, *flags])
        vars(wrapper)["__signature__"] = signature
        wrapper.__annotations__ = {name: p.annotation for name, p in signature.parameters.items()}
        del vars(wrapper)["__wrapped__"]  # or the command's own annotations would be read instead
        return wrapper

    return decorate


def with_run_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the shared flags. It gets those that were set in its `options` argument."""
    shared = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[
                kind | None,
                typer.Option(
                    "--" + name.replace("_", "-"),
                    metavar=placeholder or None,
                    help=f"{text} Default: {default}." if default else text,
                    rich_help_panel=panel,
                ),
            ],
        )
        for panel, rows in _SHARED.items()
        for name, kind, placeholder, default, text in rows
    ]

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        options = {option.name: given.pop(option.name) for option in shared}
        options["parameters"] = parameters(options.pop("param") or []) or None
        command(**given, options={k: v for k, v in options.items() if v is not None})

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
    signature = inspect.Signature([*own, *shared])
    vars(wrapper)["__signature__"] = signature
    wrapper.__annotations__ = {name: p.annotation for name, p in signature.parameters.items()}
    del vars(wrapper)["__wrapped__"]  # or the command's own annotations would be read instead
    return wrapper


def parameters(pairs: list[str]) -> dict[str, Any]:
    """NAME=VALUE pairs. A value is a number, true, false or a list if it reads as one."""
    found = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals or not name.isidentifier():
            raise typer.BadParameter(f"{pair!r} is not NAME=VALUE.", param_hint="--param")
        try:
            found[name] = json.loads(text)
        except ValueError:
            found[name] = text
    return found
