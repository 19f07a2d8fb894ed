"""Rows of a sweep that no run gives: how well any method could have done."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cobeam.results.result import Result
from cobeam.studies.draws import solve_stacked
from cobeam.studies.store import Row
from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_maths import exhaustive
from cobeam_maths.draws import Problems
from cobeam_maths.slots import Outcome, Slot
from protocol.settings import Settings
from scenarios.scenario import Scenario

BOXES = 2000
"""The bound's effort on each draw. A budget of time would not give the same row twice."""

REFERENCES = {"exhaustive": (), "bound": ("boxes",), "bound-with-slots": ("boxes",)}
"""Each with what its own table in a study may set, beside the options of a run."""

Options = Mapping[str, Any]


def settings_of(options: Options) -> Settings:
    """A reference is no algorithm of `run`. Like a baseline, it takes only the utility."""
    if options["algorithm"] not in REFERENCES:
        return Settings.of(options)
    shared = {key: value for key, value in options.items() if key != "boxes"}
    return Settings.of(shared | {"algorithm": "mrt"})


def check_reference(scenario: Scenario, options: Options) -> None:
    """Refuse a network or a utility that it does not cover."""
    if options["algorithm"] == "exhaustive":
        _check_search(scenario, options)
    else:
        values.whole("boxes", options.get("boxes", BOXES), 1)
        bound_row(scenario, {**options, "boxes": 1})


def searched(scenarios: Sequence[Scenario], options: Options) -> list[Result]:
    for scenario in scenarios:
        _check_search(scenario, options)
    return solve_stacked(scenarios, settings_of(options), _search)


def _check_search(scenario: Scenario, options: Options) -> None:
    if scenario.stations != 2:
        raise InputError(f"the exhaustive search needs 2 stations, not {scenario.stations}.")
    if scenario.per_antenna.any():
        raise InputError("the exhaustive search knows only a total power limit. Drop per_antenna.")
    if sorted(scenario.serving) != [0, 1]:
        raise InputError("the exhaustive search needs one user at each station.")
    if scenario.link_mean is not None and settings_of(options).fading == "exact":
        raise InputError('the exhaustive search cannot rate direct rays. Set fading = "rayleigh".')


def _search(problems: Problems, settings: Settings) -> list[Outcome]:
    own, cells = problems.network.users_in_slot(0), problems.slot(0, dense=True)
    Q = cells.Q.reshape(-1, 2, 2, *cells.Q.shape[-2:])  # user k is station k's
    beams, rates = exhaustive.search(Q, cells.weights.max(axis=0), cells.outage, settings.beta)
    return [
        Outcome.of_slots([Slot(1.0, own, beams[at], rates[at])], weights, settings.beta)
        for at, weights in enumerate(problems.weights)
    ]


def bound_row(scenario: Scenario, options: Options) -> Row:
    """A bound is on the utility alone, so its row has no rates and no costs."""
    from cobeam.checking.bound import bound

    settings = settings_of(options)
    if settings.fading == "rayleigh" and scenario.link_mean is not None:
        scenario = replace(scenario, mean=None)  # type: ignore[call-arg]
    found = bound(scenario, utility=settings.utility, boxes=options.get("boxes", BOXES))
    utility = found.bound if options["algorithm"] == "bound" else found.bound_with_slots
    return Row(utility=utility, history=[utility])
