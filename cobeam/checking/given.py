"""Beams that a user hands in, to score or to start from, as slots that the scenario can send."""

import os
from typing import Any

import numpy as np

from cobeam.checking.bare_beams import of_array
from cobeam.results.result import Result, check_slots
from cobeam_base.errors import InputError
from cobeam_maths.slots import POWER_SLACK, Slot
from scenarios.scenario import Scenario


def slots(scenario: Scenario, given: Any, warnings: list[str], whole: bool = True) -> list[Slot]:
    """The slots of an array of beams, a result, a list of slots, or files of any of those.

    Unless `whole` is asked for, a station that left no beam.json has beams of NaN. That,
    and what was left out of a table, is added to `warnings`.
    """
    parts = given if isinstance(given, list | tuple) and given else [given]
    from_files = all(isinstance(part, str | os.PathLike) for part in parts)
    if from_files:
        from cobeam.checking import beam_files

        given = beam_files.read(parts, scenario, whole, warnings)
        parts = given if isinstance(given, list) else [given]
    if isinstance(given, Result):
        found = _of_result(scenario, given)
    elif all(isinstance(part, Slot) for part in parts):
        found = list(parts)
    else:
        found = of_array(scenario, given)
    try:
        check_slots(found, scenario.serving, _shape(scenario))
    except ValueError as error:
        raise InputError(f"the beams do not fit this scenario: {error}.") from None
    gaps_allowed = from_files and not whole and isinstance(given, list)
    time = max(1.0, sum(slot.share for slot in found))
    return [
        slot._replace(
            share=slot.share / time,
            users=slot.users.astype(int),
            beams=_sendable(scenario, slot, gaps_allowed),
        )
        for slot in found
    ]


def _shape(scenario: Scenario) -> tuple[int, int]:
    return scenario.stations, scenario.link_Q.shape[-1]


def _of_result(scenario: Scenario, result: Result) -> list[Slot]:
    if (shape := result.slots[0].beams.shape) != _shape(scenario):
        raise InputError(
            f"the beams have shape {shape}, but this scenario needs "
            f"{_shape(scenario)}: a row for each station."
        )
    return result.slots


def _sendable(scenario: Scenario, slot: Slot, gaps_allowed: bool) -> np.ndarray:
    """Refuse what the stations cannot send, and scale back excess power that is only rounding."""
    beams = slot.beams
    known = np.nan_to_num(beams) if gaps_allowed else beams
    if (missing := ~np.isfinite(known).all(axis=1)).any():
        raise InputError(f"the beam of station {missing.argmax()} is missing or not finite.")
    beyond = np.arange(beams.shape[1]) >= scenario.antennas[:, None]
    if (wide := (beyond & (known != 0)).any(axis=1)).any():
        k = wide.argmax()
        raise InputError(
            f"station {k} has {scenario.antennas[k]} antennas, so its beam must end in zeros."
        )
    with np.errstate(over="ignore"):
        excess = slot.power / scenario.power
    if (loud := excess > 1 + POWER_SLACK).any():
        k = loud.argmax()
        raise InputError(
            f"the beam of station {k} uses {excess[k] * scenario.power[k]:.6g} W, over its limit "
            f"of {scenario.power[k]:.6g} W. Scale it down; beams are in sqrt(W)."
        )
    return beams / np.sqrt(np.where(excess > 1 + 1e-12, excess, 1.0))[:, None]
