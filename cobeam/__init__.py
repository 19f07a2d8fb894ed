"""Distributed outage-constrained beamforming, one process per base station.

    result = cobeam.run(cobeam.load("cells.mat"), algorithm="sca")

Names load on first use, so that an agent running a user's method stays light.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cobeam._shadowing import refuse_shadowed_packages

refuse_shadowed_packages()

if TYPE_CHECKING:
    from beamforming.interface import Method, Move, Phase, Schedule, Turn
    from cobeam.checking.scoring import evaluate
    from cobeam.checking.verification import verify
    from cobeam.reporting.api import plot, report
    from cobeam.results.comparison import compare
    from cobeam.results.result import Result, load_result
    from cobeam.running.run import run
    from cobeam.studies.results import load_sweep
    from cobeam.studies.sweeping import sweep
    from cobeam_base.errors import CobeamError, InputError, RunError
    from scenarios.opening import generate, load, save_scenario
    from scenarios.scenario import Scenario

__all__ = [
    "CobeamError",
    "InputError",
    "Method",
    "Move",
    "Phase",
    "Result",
    "RunError",
    "Scenario",
    "Schedule",
    "Turn",
    "compare",
    "evaluate",
    "generate",
    "load",
    "load_result",
    "load_sweep",
    "plot",
    "report",
    "run",
    "save_scenario",
    "sweep",
    "verify",
]

_HOMES = {
    "cobeam_base.errors": ("CobeamError", "InputError", "RunError"),
    "beamforming.interface": ("Method", "Move", "Phase", "Schedule", "Turn"),
    "cobeam.results.comparison": ("compare",),
    "cobeam.reporting.api": ("plot", "report"),
    "cobeam.running.run": ("run",),
    "scenarios.opening": ("generate", "load", "save_scenario"),
    "cobeam.checking.scoring": ("evaluate",),
    "cobeam.studies.results": ("load_sweep",),
    "cobeam.studies.sweeping": ("sweep",),
    "cobeam.checking.verification": ("verify",),
    "cobeam.results.result": ("Result", "load_result"),
    "scenarios.scenario": ("Scenario",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("cobeam_base.version").VERSION
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home), name)
    raise AttributeError(f"module 'cobeam' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
