"""The rates of given beams on a whole scenario, and `cobeam.evaluate`."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from beamforming import baselines
from beamforming.outage import rayleigh
from beamforming.utility import mean_rate
from cobeam.results import caveats
from cobeam.results.result import Result, load_result
from cobeam.results.summary import versions
from cobeam_base.errors import InputError
from protocol.settings import Settings
from scenarios.scenario import Scenario

POWER_SLACK = 1e-4
"""Beams saved with five digits, as MATLAB's csvwrite does, can be this far over their limit."""


def evaluate(scenario: Scenario, beams: Any, *, utility: str | float = "sum") -> Result:
    """Score beams made elsewhere: an array (K, Nt) in sqrt(W), a result, or a file of either."""
    scenario = checked_scenario(scenario)
    settings = Settings(utility=utility)
    vectors = _within_power(scenario, _given_beams(scenario, beams))
    share = _time_share(beams)
    promised = (
        rates_of(scenario, vectors) if share == 1 else share * _rates_alone(scenario, vectors)
    )
    mean = utility_of(scenario, promised, utility)
    result = Result(
        algorithm="evaluate",
        stop="converged",
        rounds=0,
        utility=mean,
        history=np.array([mean]),
        rates=promised,
        beams=vectors,
        mrt_rates=rates_of(scenario, mrt_beams(scenario)),
        time_share=share,
        stations=[
            {"served": served, "lost": False}
            for served in rayleigh.has_direct_link(scenario.Q).tolist()
        ],
        scenario=scenario.digest,
        settings={
            "utility": settings.utility,
            "weights": scenario.weights.tolist(),
            "outage": scenario.outage.tolist(),
        },
        driver="evaluate",
        versions=versions(),
        departures=["the beams were made elsewhere"],
    )
    result.warnings.extend(caveats.warnings(result))
    return result


def _time_share(given: Any) -> float:
    """Below 1 for a result of TDMA, whose stations send one at a time."""
    if isinstance(given, str | os.PathLike):
        with contextlib.suppress(InputError):  # a file of bare beams is no result
            given = load_result(given)
    return given.time_share if isinstance(given, Result) else 1.0


def _rates_alone(scenario: Scenario, beams: np.ndarray) -> np.ndarray:
    own = rayleigh.gain_table(scenario.Q, beams).diagonal() / scenario.noise
    return rayleigh.rates(np.diag(own), scenario.outage)


def checked_scenario(scenario: Any) -> Scenario:
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"the scenario is a {type(scenario).__name__}. "
            "Make one with cobeam.load(path) or cobeam.Scenario(Q)."
        )
    return scenario


def rates_of(scenario: Scenario, beams: np.ndarray) -> np.ndarray:
    """Each user's outage rate, bit/s/Hz, for beams (K, Nt) in sqrt(W)."""
    table = rayleigh.gain_table(scenario.Q, beams) / scenario.noise
    return rayleigh.rates(table, scenario.outage)


def utility_of(scenario: Scenario, user_rates: np.ndarray, utility: str | float) -> float:
    weights = scenario.weights * rayleigh.has_direct_link(scenario.Q)
    return float(mean_rate(user_rates, weights, Settings(utility=utility).beta))


def mrt_beams(scenario: Scenario) -> np.ndarray:
    beams = np.zeros((scenario.stations, scenario.Q.shape[-1]), complex)
    for k, antennas in enumerate(scenario.antennas):
        row = scenario.row(k)
        beams[k, :antennas] = baselines.mrt(row.scaled(), k) * np.sqrt(row.power)
    return beams


def start_beams(scenario: Scenario, start: Any) -> np.ndarray:
    """Beams to begin from. A silent station gets a faint MRT beam, or it could not recover."""
    beams = _within_power(scenario, _given_beams(scenario, start))
    own = np.arange(scenario.stations)
    gains = np.einsum("ka,kab,kb->k", beams.conj(), scenario.Q[own, own], beams).real
    silent = gains <= 1e-30 * scenario.noise
    return np.where(silent[:, None], 1e-3 * mrt_beams(scenario), beams)


def _given_beams(scenario: Scenario, given: Any) -> np.ndarray:
    shape = (scenario.stations, scenario.Q.shape[-1])
    if isinstance(given, str | os.PathLike):
        from scenarios.importing.beams import read_beams

        is_result = Path(given).suffix.lower() == ".json"
        given = load_result(given) if is_result else read_beams(given, *shape)
    try:
        beams = np.array(given.beams if isinstance(given, Result) else given, complex)
    except (TypeError, ValueError):
        raise InputError("beams must be an array of numbers, a result or a file's name.") from None
    if beams.shape != shape:
        raise InputError(
            f"the beams have shape {beams.shape}, but this scenario needs {shape}: "
            "a row for each station."
        )
    for k, antennas in enumerate(scenario.antennas):
        if not np.isfinite(beams[k]).all():
            raise InputError(f"the beam of station {k} is missing or not finite.")
        if beams[k, antennas:].any():
            raise InputError(f"station {k} has {antennas} antennas, so its beam must end in zeros.")
    return beams


def _within_power(scenario: Scenario, beams: np.ndarray) -> np.ndarray:
    """Refuse excess power, and scale back what is only rounding."""
    with np.errstate(over="ignore"):
        used = np.sum(np.abs(beams) ** 2, axis=1)
    for k in np.flatnonzero(used > scenario.power * (1 + POWER_SLACK)):
        raise InputError(
            f"the beam of station {k} uses {used[k]:.6g} W, over its limit of "
            f"{scenario.power[k]:.6g} W. Scale it down; beams are in sqrt(W)."
        )
    excess = used / scenario.power
    return beams / np.sqrt(np.where(excess > 1 + 1e-12, excess, 1.0))[:, None]
