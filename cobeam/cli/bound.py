"""`cobeam bound`."""

from pathlib import Path
from typing import Annotated

import typer

from cobeam.cli import output
from cobeam.cli.options import Json

LOOSE = 0.05  # a gap above this says more of the bound than of the beams


def bound(
    scenario: Annotated[Path, typer.Argument(help=".npz, .mat or .toml.")],
    utility: Annotated[str, typer.Option(help="sum or geometric.")] = "sum",
    seconds: Annotated[float, typer.Option(help="Processor time to tighten the bound for.")] = 10,
    as_json: Json = False,
) -> None:
    """Bound the utility that any beams can reach. Valid for any K, and tight for a few stations."""
    from cobeam.checking import bound as bounding
    from scenarios.opening import load

    network = load(scenario)
    for warning in network.warnings:
        output.warn(warning)
    result = bounding.bound(network, utility=utility, seconds=seconds)
    if as_json:
        output.print_json(result.to_dict())
        return
    pairs = {
        "one set of beams": (result.found, result.bound),
        "with time slots": (result.found_with_slots, result.bound_with_slots),
    }
    gaps = {name: most / found - 1 if found else 0.0 for name, (found, most) in pairs.items()}
    output.say(f"Mean rate under the {result.utility} utility, bit/s/Hz:")
    output.print_columns(
        ("", "best found", "upper bound", "gap"),
        [(name, f"{a:.4g}", f"{b:.4g}", f"{gaps[name]:.2%}") for name, (a, b) in pairs.items()],
    )
    if max(gaps.values()) > LOOSE:
        output.say(
            "A wide gap need not mean poor beams: the bound is tight only for a few stations. "
            "More --seconds narrows it."
        )
