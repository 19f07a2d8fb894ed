"""`cobeam verify`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cobeam.cli.data_options import READING
from cobeam.cli.flags import with_flags
from cobeam.cli.options import Json
from cobeam.cli.output import print_columns, print_json, say, warn
from cobeam_base.values import listed

if TYPE_CHECKING:
    from cobeam.checking.verification import Verification
    from scenarios.scenario import Scenario


@with_flags("reading", READING)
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
        warn(warning)
    if as_json:
        print_json(found.to_dict())
    else:
        _print_table(found, network)
        _print_verdict(found)
    if not found.ok:
        raise typer.Exit(1)


def _print_table(found: "Verification", scenario: "Scenario") -> None:
    from beamforming.outage.rayleigh import has_direct_link
    from beamforming.utility import mean_rate

    rows = [
        (
            user,
            f"{found.promised[user]:.4f}",
            f"{found.supported[user]:.4f}",
            _percent(found.target[user]),
            _percent(found.outage[user]),
            f"{_percent(found.outage_low[user])} to {_percent(found.outage_high[user])}",
            "BROKEN" if user in found.broken else "",
        )
        for user in range(scenario.stations)
    ]
    print_columns(("user", "promised", "supported", "target", "outage", "99.9% interval", ""), rows)
    served = has_direct_link(scenario.Q)
    for name, beta in (("Mean", 0), ("Geometric mean", 1)):
        promised, supported = (
            float(mean_rate(rates, scenario.weights * served, beta))
            for rates in (found.promised, found.supported)
        )
        say(f"{name} rate: {promised:.4f} promised, {supported:.4f} supported, bit/s/Hz.")


def _print_verdict(found: "Verification") -> None:
    if found.over_power:
        say(f"FAILED: over the power limit at station {listed(found.over_power)}.")
    if found.broken:
        say(f"FAILED: outage above the target, beyond chance, for user {listed(found.broken)}.")
    if found.ok:
        say("Passed: no outage is above its target beyond chance, and no power is too high.")
    if found.ok and (found.outage_high - found.outage_low).max() > 0.1:
        warn("with so few draws the intervals are wide, and a pass shows little.")
    error = "" if found.beam_error_db is None else f" with {found.beam_error_db:g} dB of beam error"
    if found.channels == "rayleigh":
        say(
            f"This checks {found.draws.min():,} draws of the Rayleigh model of these covariances"
            f"{error}, no more. To check your own channels, use --samples."
        )
    else:
        say(
            f"Measured on {found.draws.min():,} samples a user{error}. The intervals assume "
            "independent samples, and are too narrow where neighbouring ones are alike."
        )


def _percent(share: float) -> str:
    return f"{100 * share:.2f}%" if share >= 1e-3 or not share else f"{100 * share:.2g}%"
