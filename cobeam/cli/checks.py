"""`cobeam verify` and `bound`: whether promised rates hold, and how far from the best they are."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from cobeam.cli import display, flags, output
from cobeam.cli.flags import argument, with_options
from cobeam.options import Bounding, Checking
from cobeam_base.formats import number
from cobeam_base.values import listed
from scenarios.importing.options import ReadingOptions

if TYPE_CHECKING:
    from cobeam.checking.verification import Verification
    from scenarios.scenario import Scenario

WORST_SHOWN = 5
EXIT_STATUS = {"passed": 0, "broken": 1, "inconclusive": 3}
LOOSE = 0.05  # a gap above this says more of the bound than of the beams


@with_options("options", Checking, ReadingOptions)
def verify(
    options: dict[str, Any],
    scenario: Path = flags.SCENARIO,
    result: Path = argument(..., "Saved by run or evaluate with --out."),
    as_json: bool = flags.JSON,
) -> None:
    """Measure each user's outage. Exits with 1 if a promise is broken, and 3 if it cannot tell."""
    from cobeam.checking import verification

    network = display.read_scenario(scenario)
    found = verification.verify(network, result, **options)
    for warning in found.warnings:
        output.warn(warning)
    if as_json:
        output.print_json(found.to_dict())
    else:
        _print_table(found, network)
        _print_verdict(found)
    raise typer.Exit(EXIT_STATUS[found.verdict])


def _print_table(found: "Verification", scenario: "Scenario") -> None:
    from cobeam.checking.scoring import served_users
    from cobeam.results import overview
    from cobeam_maths.utility import mean_rate

    served, users = served_users(scenario), list(range(scenario.users))
    if len(users) > overview.MOST_USERS_LISTED:
        columns = {"promised": found.promised, "supported": found.supported}
        columns["outage, %"] = 100 * found.outage
        output.print_columns(overview.percentile_columns(columns, served))
        output.say(f"\nOf {len(users):,} users, these come nearest to failing, or fail most:")
        users = (found.target - found.outage_low).argsort()[:WORST_SHOWN].tolist()
    table = {name: [column[user] for user in users] for name, column in found.columns().items()}
    if found.broken:
        table[""] = ["BROKEN" if user in found.broken else None for user in users]
    output.print_columns(table)
    if (slots := len(found.slot_outage)) > 1:
        output.say(f"Each of {slots} slots is checked alone. The outage is a user's worst.")
    for name, beta in (("Mean", 0), ("Geometric mean", 1)):
        promised, supported = (
            number(float(mean_rate(rates, scenario.weights * served, beta)))
            for rates in (found.promised, found.supported)
        )
        output.say(f"{name} rate: {promised} promised, {supported} supported, bit/s/Hz.")
    if found.delivered_mbps is not None:
        mean = mean_rate(found.delivered_mbps, scenario.weights * served, 0)
        output.say(f"Mean rate delivered, less what failed: {number(float(mean))} Mbit/s.")


def _print_verdict(found: "Verification") -> None:
    if found.over_power:
        output.say(f"FAILED: over the power limit at station {listed(found.over_power)}.")
    if found.broken:
        output.say(
            f"FAILED: outage above the target, beyond chance, for user {listed(found.broken)}."
        )
    if found.ok:
        scope = "" if found.channels == "samples" else " on the model only"
        output.say(
            f"Passed{scope}: no outage is above its target beyond chance, and no power is too high."
        )
    if found.verdict == "inconclusive":
        output.say(
            f"INCONCLUSIVE: for user {listed(found.undecided)}, the channels are too few to rule "
            "out an outage of twice the target."
        )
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


@with_options("options", Bounding)
def bound(
    options: dict[str, Any], scenario: Path = flags.SCENARIO, as_json: bool = flags.JSON
) -> None:
    """Bound the utility that any beams can reach. Valid for any K, and tight for a few stations."""
    from cobeam.checking import bound as bounding

    result = bounding.bound(display.open_scenario(scenario), **options)
    if as_json:
        output.print_json(result.to_dict())
        return
    found, most = (result.found, result.found_with_slots), (result.bound, result.bound_with_slots)
    gaps = [top / best - 1 if best else 0.0 for best, top in zip(found, most, strict=True)]
    output.say(f"Mean rate under the {result.utility} utility, bit/s/Hz:")
    output.print_columns({**result.columns(), "gap": [f"{gap:.2%}" for gap in gaps]})
    if max(gaps) > LOOSE:
        output.say(
            "A wide gap need not mean poor beams: the bound is tight only for a few stations. "
            "More --seconds narrows it."
        )
