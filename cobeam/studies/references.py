"""Rows of a sweep that no run gives: how well any method could have done."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cobeam.studies.draws import Stack, solve_stacked
from cobeam.studies.store import Row
from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_maths import exhaustive
from cobeam_maths.slots import Outcome
from cobeam_maths.utility import mean_rate
from protocol.settings import Settings
from scenarios.scenario import Scenario

BOXES = 2000
"""The bound's effort on each draw. A budget of time would not give the same row twice."""

Options = Mapping[str, Any]


@dataclass(frozen=True)
class Reference:
    check: Callable[[Scenario, Options], None]
    """Refuses a network or a utility that it does not cover."""
    rows: Callable[[Sequence[Scenario], Options], list[Row]]
    batched: bool
    keys: tuple[str, ...] = ()
    """What its own table in a study may set, beside the options of a run."""


def settings_of(options: Options) -> Settings:
    """A reference is no algorithm of `run`. Like a baseline, it takes only the utility."""
    if not (reference := REFERENCES.get(options["algorithm"])):
        return Settings.of(options)
    shared = {key: value for key, value in options.items() if key not in reference.keys}
    return Settings.of(shared | {"algorithm": "mrt"})


def _check_search(scenario: Scenario, options: Options) -> None:
    if scenario.stations != 2:
        raise InputError(f"the exhaustive search needs 2 stations, not {scenario.stations}.")
    if sorted(scenario.serving) != [0, 1]:
        raise InputError("the exhaustive search needs one user at each station.")
    if scenario.link_mean is not None and settings_of(options).fading == "exact":
        raise InputError('the exhaustive search cannot rate direct rays. Set fading = "rayleigh".')


def _search(stack: Stack, settings: Settings) -> list[Outcome]:
    like = stack.like
    Q = np.zeros((len(stack.Q), 2, 2, *stack.Q.shape[-2:]), complex)
    Q[:, like.link_station, like.serving[like.link_user]] = stack.Q  # user k is station k's
    own = like.network.users_in_slot(0)
    beams, by_station = exhaustive.search(Q, like.weights[own], like.outage[own], settings.beta)[:2]
    rates = by_station[:, like.serving]
    means = mean_rate(rates, like.weights * stack.served, settings.beta).tolist()
    return [
        Outcome([mean], beams=beams[at], rates=rates[at], utility=mean)
        for at, mean in enumerate(means)
    ]


def _search_rows(scenarios: Sequence[Scenario], options: Options) -> list[Row]:
    for scenario in scenarios:
        _check_search(scenario, options)
    return list(map(Row.of, solve_stacked(scenarios, settings_of(options), _search)))


def _bound(scenario: Scenario, options: Options, boxes: int) -> Any:
    from cobeam.checking.bound import bound

    settings = settings_of(options)
    if settings.fading == "rayleigh" and scenario.link_mean is not None:
        scenario = replace(scenario, mean=None)  # type: ignore[call-arg]
    return bound(scenario, utility=settings.utility, boxes=boxes)


def _check_bound(scenario: Scenario, options: Options) -> None:
    values.whole("boxes", options.get("boxes", BOXES), 1)
    _bound(scenario, options, 1)


def _bound_rows(field: str, scenarios: Sequence[Scenario], options: Options) -> list[Row]:
    """A bound is on the utility alone, so its row has no rates and no costs."""
    found = (_bound(scenario, options, options.get("boxes", BOXES)) for scenario in scenarios)
    utilities = (getattr(one, field) for one in found)
    return [Row(utility=one, history=[one]) for one in utilities]


REFERENCES = {
    "exhaustive": Reference(_check_search, _search_rows, batched=True),
    "bound": Reference(_check_bound, partial(_bound_rows, "bound"), False, ("boxes",)),
    "bound-with-slots": Reference(
        _check_bound, partial(_bound_rows, "bound_with_slots"), False, ("boxes",)
    ),
}
