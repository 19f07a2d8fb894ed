"""Distributed outage-constrained beamforming, one process per base station.

    result = cobeam.run(cobeam.load("cells.mat"), algorithm="sca")

Names load on first use, so that an agent running a user's method stays light.
"""

import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cobeam_base.version import INNER_PACKAGES, VERSION

if TYPE_CHECKING:
    from cobeam.checking.bound import bound as bound
    from cobeam.checking.scoring import evaluate as evaluate
    from cobeam.checking.verification import verify as verify
    from cobeam.comparing.comparison import compare as compare
    from cobeam.deploy.feeding import feed as feed
    from cobeam.reporting.api import plot as plot
    from cobeam.reporting.api import report as report
    from cobeam.results.result import Result as Result
    from cobeam.results.result import load_result as load_result
    from cobeam.running.run import run as run
    from cobeam.studies.results import load_sweep as load_sweep
    from cobeam.studies.sweeping import sweep as sweep
    from cobeam.tracking.record import load_track as load_track
    from cobeam.tracking.replay import track as track
    from cobeam_base.errors import CobeamError as CobeamError
    from cobeam_base.errors import InputError as InputError
    from cobeam_base.errors import RunError as RunError
    from cobeam_maths.interface import Method as Method
    from cobeam_maths.interface import Move as Move
    from cobeam_maths.interface import Phase as Phase
    from cobeam_maths.interface import Schedule as Schedule
    from cobeam_maths.interface import Turn as Turn
    from scenarios.opening import generate as generate
    from scenarios.opening import load as load
    from scenarios.opening import save_scenario as save_scenario
    from scenarios.scenario import Scenario as Scenario

_HOMES = {
    "cobeam_base.errors": ("CobeamError", "InputError", "RunError"),
    "cobeam_maths.interface": ("Method", "Move", "Phase", "Schedule", "Turn"),
    "cobeam.comparing.comparison": ("compare",),
    "cobeam.deploy.feeding": ("feed",),
    "cobeam.reporting.api": ("plot", "report"),
    "cobeam.running.run": ("run",),
    "scenarios.opening": ("generate", "load", "save_scenario"),
    "cobeam.checking.bound": ("bound",),
    "cobeam.checking.scoring": ("evaluate",),
    "cobeam.studies.results": ("load_sweep",),
    "cobeam.studies.sweeping": ("sweep",),
    "cobeam.checking.verification": ("verify",),
    "cobeam.results.result": ("Result", "load_result"),
    "cobeam.tracking.replay": ("track",),
    "cobeam.tracking.record": ("load_track",),
    "scenarios.scenario": ("Scenario",),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)
__version__ = VERSION


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home), name)
    raise AttributeError(f"module 'cobeam' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _refuse_shadowed_packages() -> None:
    """Some inner packages have common names, which a user's own files can shadow."""
    home = Path(__file__).resolve().parents[1]
    for name in INNER_PACKAGES:
        if name in sys.modules:
            found = getattr(sys.modules[name], "__file__", None)
        else:
            spec = importlib.util.find_spec(name)
            found = spec.origin if spec else None
        if found and Path(found).resolve().parent != home / name:
            raise ImportError(
                f"{found} hides cobeam's own package {name!r}. "
                "Rename it, or start Python with -P to keep its folder off the path."
            )


_refuse_shadowed_packages()
