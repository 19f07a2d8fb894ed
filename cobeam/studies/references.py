"""Rows of a sweep that no run gives: how well any method could have done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from beamforming import exhaustive
from beamforming.outage.rayleigh import has_direct_link
from beamforming.outcome import Outcome
from beamforming.utility import mean_rate
from cobeam_base.errors import InputError
from protocol.settings import Settings
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class Reference:
    check: Callable[[Scenario, Settings], None]
    """Refuses a network or a utility that it does not cover."""
    solve: Callable[..., Sequence[Outcome]]
    """Called as `batch.solve` is."""


def _two_stations(scenario: Scenario, _: Settings) -> None:
    if scenario.stations != 2:
        raise InputError(f"the exhaustive search needs 2 stations, not {scenario.stations}.")


def _search(
    Q: np.ndarray, settings: Settings, weights: np.ndarray, outage: np.ndarray
) -> list[Outcome]:
    beams, rates = exhaustive.search(Q, weights, outage, settings.beta)[:2]
    means = mean_rate(rates, weights * has_direct_link(Q), settings.beta).tolist()
    return [Outcome(beams[at], rates[at], mean, [mean]) for at, mean in enumerate(means)]


REFERENCES = {"exhaustive": Reference(_two_stations, _search)}
