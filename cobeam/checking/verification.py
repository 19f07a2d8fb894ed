"""Measuring each user's outage at its promised rate."""

import math
import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.checking import fading
from cobeam.results.result import Result
from cobeam_base import values
from cobeam_base.errors import InputError
from scenarios.covariance import as_numbers
from scenarios.scenario import Scenario
from scenarios.spec import ENOUGH_OUTAGES, read_samples

FORMAT = 1
FALSE_ALARM = 1e-3  # the chance that any of the K intervals misses its user's true outage
POWER_SLACK = 1e-6  # beams saved in single precision may pass the limit by less than this
MAX_DRAWS = 20_000_000


@dataclass(frozen=True, eq=False)
class Verification:
    """What `verify` measured. Each array has one entry a user; rates are in bit/s/Hz."""

    channels: str
    """`rayleigh` for draws from the covariances, `samples` for the user's own."""
    draws: np.ndarray
    """How many channels each user's outage was measured on."""
    beam_error_db: float | None
    target: np.ndarray
    outage: np.ndarray
    """The share of channels on which the promised rate was not reached."""
    outage_low: np.ndarray
    outage_high: np.ndarray
    """With `outage_low`, intervals that hold for all users at once with 99.9% confidence."""
    promised: np.ndarray
    supported: np.ndarray
    """The highest rate whose outage on these channels meets the target."""
    broken: tuple[int, ...]
    """The users whose whole interval lies above the target."""
    over_power: tuple[int, ...]
    """The stations whose beam passes their power limit."""
    warnings: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """True unless a promise is broken beyond chance, or a power limit is passed."""
        return not self.broken and not self.over_power

    def to_dict(self) -> dict[str, Any]:
        """The measurement as strict JSON data."""
        document: dict[str, Any] = {"format": FORMAT, "ok": self.ok}
        for item in fields(self):
            value = getattr(self, item.name)
            document[item.name] = value.tolist() if isinstance(value, np.ndarray) else value
        return document


def verify(
    scenario: Scenario,
    result: Result,
    *,
    draws: int | None = None,
    samples: Any = None,
    beam_error_db: float | None = None,
    seed: int = 0,
    **import_options: Any,
) -> Verification:
    """Send the result's beams through fading channels, and count how often each rate fails.

    draws: how many Rayleigh channels to draw; by default 100,000, or fewer on large networks.
    samples: your own channels in their place: a file or several, read with `import_options` as
        `load` reads them, or an array (station, user, sample, antenna) with its `convention`.
    beam_error_db: the variance of a random complex gain error on each antenna, such as -30.
    """
    beams, warnings = _checked_beams(scenario, result)
    error = 0.0
    if beam_error_db is not None:
        beam_error_db = values.real("beam_error_db", beam_error_db, -200, 0)
        error = 10 ** (beam_error_db / 10)
    if draws is not None and samples is not None and not error:
        raise InputError("draws has no effect on samples, as every sample is used. Leave it out.")
    count = _draws(scenario, error) if draws is None else values.whole("draws", draws, 1, MAX_DRAWS)
    alone, rng, repeats = result.time_share < 1, values.generator(seed), 1
    if samples is None:
        if given := [key for key, value in import_options.items() if value is not None]:
            raise InputError(f"{given[0]} says how to read samples, but none are given.")
        sinr = fading.drawn_sinr(scenario, beams, count, error, alone, rng)
    else:
        h = _samples(scenario, samples, import_options)
        repeats = math.ceil(count / h.shape[2]) if error else 1
        sinr = fading.sampled_sinr(scenario, beams, h, repeats, error, alone, rng)
    measured = [
        _measure(result.time_share * np.log1p(one) / math.log(2), promised, target)
        for one, promised, target in zip(sinr, result.rates, scenario.outage, strict=True)
    ]
    outage, supported, tried = np.array(measured).T
    independent = tried.astype(int) // repeats  # a new error on the same sample is no new channel
    low, high = _interval(outage, independent)
    if (independent * scenario.outage).min() < ENOUGH_OUTAGES:
        warnings.append(
            f"{independent.min()} channel(s) are too few to measure this outage. "
            f"Aim for {ENOUGH_OUTAGES / scenario.outage.min():.0f} or more."
        )
    power = np.sum(np.abs(beams) ** 2, axis=1)
    return Verification(
        channels="rayleigh" if samples is None else "samples",
        draws=independent,
        beam_error_db=beam_error_db,
        target=scenario.outage,
        outage=outage,
        outage_low=low,
        outage_high=high,
        promised=np.asarray(result.rates),
        supported=supported,
        broken=tuple(np.flatnonzero(low > scenario.outage).tolist()),
        over_power=tuple(np.flatnonzero(power > scenario.power * (1 + POWER_SLACK)).tolist()),
        warnings=tuple(warnings),
    )


def _checked_beams(scenario: Scenario, result: Result) -> tuple[np.ndarray, list[str]]:
    if not isinstance(scenario, Scenario) or not isinstance(result, Result):
        raise InputError("verify needs a Scenario, from cobeam.load, and then a Result.")
    beams = np.asarray(result.beams, complex)
    if len(lost := np.flatnonzero(~np.isfinite(beams).all(axis=1))):
        raise InputError(
            f"the result has no beam for station {values.listed(lost)}, which was out of reach "
            "when the run ended. Run it again, or evaluate the beams that the stations saved."
        )
    if beams.shape != scenario.Q.shape[1:3]:
        raise InputError(
            f"the result has {beams.shape[0]} beams of {beams.shape[1]} antennas, but the scenario "
            f"has {scenario.stations} stations of {scenario.Q.shape[2]}. Give the run's scenario."
        )
    if np.abs(beams).max() > 1e50:
        raise InputError("the result has a beam weight above 1e50. Save the result again.")
    if result.scenario and result.scenario != scenario.digest:
        return beams, ["the result comes from another scenario; its promises were made for that."]
    return beams, []


def _draws(scenario: Scenario, error: float) -> int:
    """As many as take a few seconds, and enough to see outages where the target is small."""
    size = scenario.Q.shape[2]
    work = scenario.stations**2 * (size * max(1, size / 16) if error else 1)
    enough = min(200 / scenario.outage.min(), MAX_DRAWS / 10)
    return round(max(min(4e8 / work, 100_000), enough))


def _samples(scenario: Scenario, samples: Any, options: dict[str, Any]) -> np.ndarray:
    """(K, K, S, Nt), for a user who receives hᴴw."""
    first = samples[0] if isinstance(samples, list | tuple) and samples else samples
    if isinstance(first, str | os.PathLike):
        h = read_samples({"file": samples, **options}, Path())
    elif options not in ({"convention": "hermitian"}, {"convention": "transpose"}):
        raise InputError(
            'an array of samples takes one option: convention="transpose" if a user receives '
            'hᵀw, or convention="hermitian" for hᴴw.'
        )
    else:
        h = as_numbers("samples", samples).astype(complex)
        h = h.conj() if options["convention"] == "transpose" else h
    stations, size = scenario.Q.shape[1:3]
    if h.ndim != 4 or (*h.shape[:2], h.shape[3]) != (stations, stations, size):
        raise InputError(
            f"the samples have shape {h.shape} as station, user, sample, antenna, but the scenario "
            f"has {stations} stations of {size} antennas. Read them with the import's options."
        )
    if np.isinf(h).any():
        raise InputError("the samples hold infinity. Mark missing samples with NaN.")
    if (unseen := np.isnan(h).any(axis=(0, 3)).all(axis=1)).any():
        user = unseen.argmax()
        raise InputError(f"no sample has all the links to user {user}. Use 0 for an absent link.")
    return h


def _measure(rates: np.ndarray, promised: float, target: float) -> tuple[float, float, int]:
    """The outage at the promised rate, the supported rate, and the number of channels."""
    may_fail = min(int(target * len(rates) + 1e-9), len(rates) - 1)
    return float(np.mean(rates < promised)), np.partition(rates, may_fail)[may_fail], len(rates)


def _interval(outage: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's exact intervals, with the false alarms shared among the users."""
    from scipy.special import betaincinv

    tail = FALSE_ALARM / (2 * len(outage))
    failed, passed = outage * draws, (1 - outage) * draws
    low = np.where(failed > 0, betaincinv(failed, passed + 1, tail), 0.0)
    high = np.where(passed > 0, betaincinv(failed + 1, passed, 1 - tail), 1.0)
    return low, high
