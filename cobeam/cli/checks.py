"""`cobeam verify` and `bound`: whether promised rates hold, and how far from the best they are."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cobeam.cli import display, output
from cobeam.cli.flags import Json, with_options
from cobeam_base.formats import percent
from cobeam_base.values import listed
from scenarios.importing.options import ReadingOptions

if TYPE_CHECKING:
    from cobeam.checking.verification import Verification
    from scenarios.scenario import Scenario

WORST_SHOWN = 5
LOOSE = 0.05  # a gap above this says more of the bound than of the beams


@with_options("reading", ReadingOptions)
def verify(
    scenario: Annotated[Path, typer.Argument(help=".npz, .mat or .toml.")],
    result: Annotated[Path, typer.Argument(help="Saved by run or evaluate with --out.")],
    draws: Annotated[
        int | None, typer.Option(help="Channels to draw: 100,000, or fewer on large networks.")
    ] = None,
    samples: Annotated[
        list[Path] | None,
        typer.Option(help="Measure on these channel samples instead. Repeatable.", metavar="FILE"),
    ] = None,
    beam_error_db: Annotated[
        float | None,
        typer.Option(help="Variance of a gain error on each antenna, such as -30.", metavar="DB"),
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same draws.")] = 0,
    as_json: Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Measure each user's outage at its promised rate. Exits with 1 if a promise is broken."""
    from cobeam.checking import verification
    from cobeam.results.result import load_result
    from scenarios.opening import load

    network = load(scenario)
    options: dict[str, Any] = {"draws": draws, "beam_error_db": beam_error_db, "seed": seed}
    found = verification.verify(
        network, load_result(result), samples=samples or None, **options, **reading
    )
    for warning in found.warnings:
        output.warn(warning)
    if as_json:
        output.print_json(found.to_dict())
    else:
        _print_table(found, network)
        _print_verdict(found)
    if not found.ok:
        raise typer.Exit(1)


def _print_table(found: "Verification", scenario: "Scenario") -> None:
    from cobeam.checking.scoring import served_users
    from cobeam.results import overview
    from cobeam_maths.utility import mean_rate

    served, users = served_users(scenario), list(range(scenario.users))
    if len(users) > overview.MOST_USERS_LISTED:
        columns = {"promised": found.promised, "supported": found.supported}
        columns["outage, %"] = 100 * found.outage
        display.print_table(overview.percentile_columns(columns, served))
        output.say(f"\nOf {len(users):,} users, these come nearest to failing, or fail most:")
        users = (found.target - found.outage_low).argsort()[:WORST_SHOWN].tolist()
    rows = [
        (
            user,
            f"{found.promised[user]:.4f}",
            f"{found.supported[user]:.4f}",
            percent(found.target[user]),
            percent(found.outage[user]),
            f"{percent(found.outage_low[user])} to {percent(found.outage_high[user])}",
            "BROKEN" if user in found.broken else "",
        )
        for user in users
    ]
    headings = ("user", "promised", "supported", "target", "outage", "99.9% interval", "")
    output.print_columns(headings, rows)
    if len(found.slot_outage) > 1:
        slots = len(found.slot_outage)
        output.say(f"Each of {slots} slots is checked alone. The outage is a user's worst.")
    for name, beta in (("Mean", 0), ("Geometric mean", 1)):
        promised, supported = (
            float(mean_rate(rates, scenario.weights * served, beta))
            for rates in (found.promised, found.supported)
        )
        output.say(f"{name} rate: {promised:.4f} promised, {supported:.4f} supported, bit/s/Hz.")


def _print_verdict(found: "Verification") -> None:
    if found.over_power:
        output.say(f"FAILED: over the power limit at station {listed(found.over_power)}.")
    if found.broken:
        output.say(
            f"FAILED: outage above the target, beyond chance, for user {listed(found.broken)}."
        )
    if found.ok:
        output.say("Passed: no outage is above its target beyond chance, and no power is too high.")
    if found.ok and (found.outage_high - found.outage_low).max() > 0.1:
        output.warn("with so few draws the intervals are wide, and a pass shows little.")
    error = "" if found.beam_error_db is None else f" with {found.beam_error_db:g} dB of beam error"
    if found.channels == "samples":
        output.say(
            f"Measured on {found.draws.min():,} samples a user{error}. The intervals assume "
            "independent samples, and are too narrow where neighbouring ones are alike."
        )
    else:
        output.say(
            f"This checks {found.draws.min():,} draws of the {found.channels.title()} model of "
            f"these covariances{error}, no more. To check your own channels, use --samples."
        )
    if found.advice:
        output.say("\nWhat to try next:")
    for text in found.advice:
        output.say(f"- {text}")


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
