"""The built-in methods by name, and all that the rest of cobeam may know about each.

Validation, help, warnings, consent and sweeps read an entry, and never compare a name.
Importing this loads no method, no solver and no NumPy.
"""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from cobeam_maths.solvers.registry import DEFAULT_SOLVER, PUBLISHED_SOLVER, SOLVERS

if TYPE_CHECKING:
    from cobeam_maths.interface import RunSettings
    from cobeam_maths.lockstep import BuiltIn


@dataclass(frozen=True, kw_only=True)
class Entry:
    method: str = ""
    """`module:Class`, within this package."""
    options: frozenset[str] = frozenset()
    """Which it takes of the options that not every method does."""
    solvers: tuple[str, ...] = ()
    """Those that it can run on. The user has a choice only if `options` holds "solver"."""
    only_utility: str | None = None
    """The one utility that it can maximise, if it cannot take them all."""
    iterative: bool = False
    """It improves on a start until the tolerance is met, at the stations or at a centre."""
    has_rounds: bool = False
    """The stations report to the coordinator, so a run can go on without a lost one."""
    starts_from_mrt: bool = False
    """Its opening tells every station the rate of MRT, unless a start is given."""
    has_centre: bool = False
    has_hub: bool = False
    """Its stations talk only to a hub, in the coordinator's process. It is a `HubMethod`."""
    sparse: bool = False
    """It works on the listed links alone. The others get the dense view."""
    schedules_users: bool = False
    """It sees the whole network and makes its own slots. The others get equal slots."""
    ships_covariances: bool = False
    """They leave their stations, whole or projected, which needs their owners' consent."""
    low_rank: bool = False
    """They travel in low-rank form."""
    baseline: bool = False
    """Each station chooses its beam alone."""
    in_turn: bool = False
    """The stations send one at a time."""
    compared: bool = False
    """`compare` runs it by default."""
    in_paper: bool = False
    paper_values: Callable[[Sequence[int], int], int] | None = None
    """The paper's count of real values, from each station's antennas and the rounds."""
    custom: bool = False

    def build(self, settings: "RunSettings", antennas: Sequence[int]) -> "BuiltIn":
        """A new instance for a run with these antennas at each station."""
        module, _, name = self.method.partition(":")
        method = getattr(importlib.import_module(f"{__package__}.{module}"), name)
        return method(settings, antennas, self.low_rank)


def _algorithm_2_values(antennas: Sequence[int], rounds: int) -> int:
    return len(antennas) ** 2 * (len(antennas) - 1) * rounds


def _scheme_1_values(antennas: Sequence[int], rounds: int) -> int:
    return len(antennas) * (len(antennas) - 1) * sum(n * n for n in antennas)


def _scheme_2_values(antennas: Sequence[int], rounds: int) -> int:
    return sum(len(antennas) * n * n + 2 * n + 1 for n in antennas)


_STARTS = frozenset({"starts", "warm_start"})
_DISTRIBUTED = Entry(
    options=_STARTS | {"bits", "neighbours"},
    solvers=(DEFAULT_SOLVER,),
    iterative=True,
    has_rounds=True,
    starts_from_mrt=True,
    sparse=True,
)
_SHIPPING = Entry(
    options=_STARTS | {"solver"},
    solvers=(DEFAULT_SOLVER, PUBLISHED_SOLVER),
    iterative=True,
    ships_covariances=True,
    in_paper=True,
)
_CENTRAL = replace(_SHIPPING, method="central:Central", has_centre=True)
_EXCHANGE = replace(_SHIPPING, method="central:Exchange")
_CENTRAL_PRICING = replace(
    _CENTRAL,
    method="central:CentralPricing",
    options=_STARTS,
    solvers=(DEFAULT_SOLVER,),
    in_paper=False,
)
_BASELINE = Entry(baseline=True, sparse=True)
_HUB = Entry(
    options=frozenset({"slots", "warm_start"}),
    iterative=True,
    sparse=True,
    schedules_users=True,
    compared=True,
)
_CENTRAL_HUB = replace(_HUB, method="central:CentralHub", has_centre=True, ships_covariances=True)
_PUBLISHED = frozenset({"as_published"})
_SCHEME = _SHIPPING.options | _PUBLISHED  # the options of the paper's own algorithms
EQUAL_SLOTS = "central-hub-equal-slots"

METHODS: dict[str, Entry] = {
    "sca": replace(
        _DISTRIBUTED,
        method="sca:Sca",
        options=_SCHEME | {"bits"},
        solvers=tuple(SOLVERS),
        sparse=False,
        compared=True,
        in_paper=True,
        paper_values=_algorithm_2_values,
    ),
    "pricing": replace(_DISTRIBUTED, method="pricing:Pricing"),
    "parallel-pricing": replace(_DISTRIBUTED, method="pricing:ParallelPricing"),
    "central": replace(_CENTRAL, options=_SCHEME, compared=True, paper_values=_scheme_2_values),
    "central-low-rank": replace(_CENTRAL, low_rank=True),
    "central-pricing": _CENTRAL_PRICING,
    "central-pricing-low-rank": replace(_CENTRAL_PRICING, low_rank=True),
    "exchange": replace(_EXCHANGE, options=_SCHEME, compared=True, paper_values=_scheme_1_values),
    "exchange-low-rank": replace(_EXCHANGE, low_rank=True),
    "mrt": replace(
        _BASELINE,
        method="baselines:Mrt",
        options=_PUBLISHED,
        starts_from_mrt=True,
        in_paper=True,
        compared=True,
    ),
    "zf": replace(_BASELINE, method="baselines:Zf", options=_PUBLISHED, in_paper=True),
    "tdma": replace(
        _BASELINE, method="baselines:Tdma", schedules_users=True, in_turn=True, compared=True
    ),
    "hub": replace(_HUB, method="hub:HubPricing", has_hub=True, has_rounds=True),
    "sketch": replace(
        _HUB, method="sketch:Sketching", has_hub=True, has_rounds=True, ships_covariances=True
    ),
    "central-hub": _CENTRAL_HUB,
    "central-hub-low-rank": replace(_CENTRAL_HUB, low_rank=True, compared=False),
    EQUAL_SLOTS: replace(
        _CENTRAL_HUB,
        method="central:HubOnEqualSlots",
        options=frozenset(),
        schedules_users=False,
        compared=False,
    ),
    "slnr": replace(_BASELINE, method="baselines:Slnr"),
    "zf-subspace": replace(_BASELINE, method="baselines:ZfSubspace"),
    "wmmse": replace(_DISTRIBUTED, method="pricing:Wmmse", solvers=(), only_utility="sum"),
}
CUSTOM = Entry(
    options=_DISTRIBUTED.options | {"parameters"}, iterative=True, has_rounds=True, custom=True
)
"""What a user's method may be. Its Schedule says what it is."""
DEFAULT_METHOD = "sca"


def entry_of(algorithm: str) -> Entry:
    """The entry of a built-in name, or of a user's `file.py:Name`. KeyError for anything else."""
    return CUSTOM if ":" in algorithm else METHODS[algorithm]


PUBLISHED_TOLERANCE = 0.01
_SAFEGUARDS = (
    "weak gains are floored at 1e-5 of the noise, not constrained to stay above it",
    "a step that would lower the objective is not taken",
)
_EVEN_AS_PUBLISHED = (
    "convergence is tested on the mean rate, not on the utility itself",
    "the constraint that keeps a gain above 1e-5 of the noise skips links too weak to meet it",
)


def departures(settings: "RunSettings") -> list[str]:
    """How a run differs from the paper. docs/method.md gives the reasons."""
    from cobeam_maths.stopping import stages  # it loads NumPy

    entry = entry_of(settings.algorithm)
    is_papers = entry.in_paper and entry.iterative
    in_solving = _EVEN_AS_PUBLISHED if settings.as_published else _SAFEGUARDS
    watches_rates = is_papers and settings.stop_on == "rates" and settings.beta < 1
    other_tolerance = entry.iterative and settings.tolerance != PUBLISHED_TOLERANCE
    in_stages = entry.iterative and len(stages(settings.beta)) > 1
    applies = {
        f"{settings.algorithm} is not one of the paper's methods": not entry.in_paper,
        "covariances travel in low-rank form": entry.low_rank,
        **dict.fromkeys(in_solving + SOLVERS[settings.solver].departures, is_papers),
        f"the stopping tolerance is {settings.tolerance:g}, not 0.01": other_tolerance,
        "the stopping test watches each user's rate, and not only their mean": watches_rates,
        "β is raised in stages, which end at 128": in_stages,
        f"values are quantised to {settings.bits} bits": settings.bits,
        f"each user hears only {settings.neighbours} interferers": settings.neighbours,
        f"the best of {settings.starts} starts is kept": settings.starts > 1,
        "the start is given, not MRT": settings.warm_start,
    }
    return [text for text, holds in applies.items() if holds]
