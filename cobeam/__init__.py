"""Distributed outage-constrained beamforming, one process per base station.

    result = cobeam.run("cells.mat", algorithm="sca")

Names load on first use, so that an agent running a user's method stays light.
"""

import ast
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cobeam_base.version import INNER_PACKAGES, VERSION

if TYPE_CHECKING:
    from cobeam.checking.bound import Bound as Bound
    from cobeam.checking.bound import bound as bound
    from cobeam.checking.scoring import evaluate as evaluate
    from cobeam.checking.verification import Verification as Verification
    from cobeam.checking.verification import verify as verify
    from cobeam.comparing.comparison import Comparison as Comparison
    from cobeam.comparing.comparison import compare as compare
    from cobeam.comparing.comparison import load_comparison as load_comparison
    from cobeam.deploy.feeding import Beams as Beams
    from cobeam.deploy.feeding import feed as feed
    from cobeam.deploy.feeding import wait_for_beams as wait_for_beams
    from cobeam.reporting.api import plot as plot
    from cobeam.reporting.api import report as report
    from cobeam.results.result import Result as Result
    from cobeam.results.result import Seconds as Seconds
    from cobeam.results.result import load_result as load_result
    from cobeam.results.traffic import Traffic as Traffic
    from cobeam.running.run import run as run
    from cobeam.studies.arrays import stack_draws as stack_draws
    from cobeam.studies.results import Sweep as Sweep
    from cobeam.studies.results import load_sweep as load_sweep
    from cobeam.studies.sweeping import sweep as sweep
    from cobeam.tracking.record import Delivery as Delivery
    from cobeam.tracking.record import Track as Track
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
    from cobeam_maths.outage.differentiable import outage_rates as outage_rates
    from cobeam_maths.slots import Slot as Slot
    from scenarios.opening import generate as generate
    from scenarios.opening import load as load
    from scenarios.opening import save_scenario as save_scenario
    from scenarios.scenario import Scenario as Scenario

# The imports above are the one list of public names. Reading them gives each name's module.
_HOMES = {
    node.names[0].name: str(node.module)
    for node in ast.walk(ast.parse(Path(__file__).read_bytes()))
    if isinstance(node, ast.ImportFrom) and node.names[0].asname
}
__all__ = sorted(_HOMES)
__version__ = VERSION


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'cobeam' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _refuse_shadowed_packages() -> None:
    """Some inner packages have common names, which a user's own files can shadow."""
    home = Path(__file__).resolve().parents[1]
    for name in INNER_PACKAGES:
        spec = importlib.util.find_spec(name)  # that of the module in use, if there is one
        if spec and spec.origin and Path(spec.origin).resolve().parent != home / name:
            raise ImportError(
                f"{spec.origin} hides cobeam's own package {name!r}. "
                "Rename it, or start Python with -P to keep its folder off the path."
            )


_refuse_shadowed_packages()
