"""Beams that a user hands in, to score or to start from, checked against the scenario."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.results.result import Result, load_result
from cobeam_base.errors import InputError
from scenarios.scenario import Scenario

POWER_SLACK = 1e-4
"""Beams saved with five digits, as MATLAB's csvwrite does, can be this far over their limit."""


def beams(scenario: Scenario, given: Any) -> tuple[np.ndarray, bool]:
    """(K, Nt) beams from an array, a result or a file, and whether they are sent in turn."""
    if isinstance(given, str | os.PathLike):
        given = _read(Path(given), scenario)
    if isinstance(given, Result):
        return _checked(scenario, given.beams), given.time_share < 1
    return _checked(scenario, given), False


def _read(path: Path, scenario: Scenario) -> Result | np.ndarray:
    from scenarios.importing.beams import read_beams
    from scenarios.importing.readers.files import keeping_open, open_file

    if path.suffix.lower() == ".json":
        return load_result(path)
    with keeping_open():
        found = read_beams(path, scenario.stations, scenario.Q.shape[-1])
        if path.suffix.lower() in (".mat", ".npz") and "result_json" in open_file(path):
            return replace(load_result(path), beams=found)  # which MATLAB may have changed
    return found


def _checked(scenario: Scenario, given: Any) -> np.ndarray:
    """Refuse what the stations cannot send, and scale back excess power that is only rounding."""
    try:
        beams = np.array(given, complex)
    except (TypeError, ValueError):
        raise InputError("beams must be an array of numbers, a result or a file's name.") from None
    shape = (scenario.stations, scenario.Q.shape[-1])
    if beams.shape != shape:
        raise InputError(
            f"the beams have shape {beams.shape}, but this scenario needs {shape}: "
            "a row for each station."
        )
    with np.errstate(over="ignore"):
        used = np.sum(np.abs(beams) ** 2, axis=1)
    for k, (antennas, limit) in enumerate(zip(scenario.antennas, scenario.power, strict=True)):
        if not np.isfinite(beams[k]).all():
            raise InputError(f"the beam of station {k} is missing or not finite.")
        if beams[k, antennas:].any():
            raise InputError(f"station {k} has {antennas} antennas, so its beam must end in zeros.")
        if used[k] > limit * (1 + POWER_SLACK):
            raise InputError(
                f"the beam of station {k} uses {used[k]:.6g} W, over its limit of "
                f"{limit:.6g} W. Scale it down; beams are in sqrt(W)."
            )
    excess = used / scenario.power
    return beams / np.sqrt(np.where(excess > 1 + 1e-12, excess, 1.0))[:, None]
