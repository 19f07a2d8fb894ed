"""The rates of given beams on a whole scenario, and `cobeam.evaluate`."""

from typing import Any

import numpy as np

from beamforming import baselines
from beamforming.methods.registry import entry_of
from beamforming.outage import rayleigh
from beamforming.outcome import Outcome
from beamforming.utility import mean_rate
from cobeam.checking import given
from cobeam.results.result import Result
from cobeam.results.summary import Setup, job_of, result_of
from cobeam_base.errors import InputError
from protocol.settings import Settings
from scenarios.scenario import Scenario


def evaluate(scenario: Scenario, beams: Any, *, utility: str | float = "sum") -> Result:
    """Score beams made elsewhere: an array (K, Nt) in sqrt(W), a result, or a file of either."""
    scenario, settings = checked_scenario(scenario), Settings(utility=utility)
    vectors, in_turn = given.beams(scenario, beams)
    outcome = scored(scenario, vectors, settings, in_turn)
    setup, served = Setup(job_of(scenario, settings), "evaluate"), served_users(scenario)
    return result_of(setup, outcome, served, mrt_rates(scenario), in_turn=in_turn)


def checked_scenario(scenario: Any) -> Scenario:
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"the scenario is a {type(scenario).__name__}. "
            "Make one with cobeam.load(path) or cobeam.Scenario(Q)."
        )
    return scenario


def served_users(scenario: Scenario) -> np.ndarray:
    return rayleigh.has_direct_link(scenario.Q)


def scored(
    scenario: Scenario, beams: np.ndarray, settings: Settings, in_turn: bool = False
) -> Outcome:
    """Beams (K, Nt) in sqrt(W), with their rates and utility."""
    rates = rates_of(scenario, beams, in_turn or entry_of(settings.algorithm).in_turn)
    utility = float(mean_rate(rates, scenario.weights * served_users(scenario), settings.beta))
    return Outcome(beams, rates, utility, [utility])


def rates_of(scenario: Scenario, beams: np.ndarray, in_turn: bool = False) -> np.ndarray:
    """Each user's outage rate, bit/s/Hz. With `in_turn`, the stations send one at a time."""
    table = rayleigh.gain_table(scenario.Q, beams) / scenario.noise
    if in_turn:
        return baselines.tdma_rate(table.diagonal(), scenario.outage, scenario.stations)
    return rayleigh.rates(table, scenario.outage)


def mrt_beams(scenario: Scenario) -> np.ndarray:
    own = np.arange(scenario.stations)
    return baselines.mrt(scenario.Q[own, own, None], 0) * np.sqrt(scenario.power[:, None])


def mrt_rates(scenario: Scenario) -> np.ndarray:
    return rates_of(scenario, mrt_beams(scenario))


def start_beams(scenario: Scenario, start: Any) -> np.ndarray:
    """Beams to begin from. A silent station gets a faint MRT beam, or it could not recover."""
    beams, _ = given.beams(scenario, start)
    silent = rayleigh.gain_table(scenario.Q, beams).diagonal() <= 1e-30 * scenario.noise
    return np.where(silent[:, None], 1e-3 * mrt_beams(scenario), beams)
