"""`cobeam.bound`: how far the best beams that we know can be from the best that exist."""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cobeam.options import BOUND_SECONDS, Bounding
from cobeam_base.errors import InputError
from cobeam_base.formats import described, notebook_table, number
from cobeam_base.options import Call, spelt, takes
from cobeam_maths import batch
from cobeam_maths.baselines import alone
from cobeam_maths.bound import Budget, upper_bound
from cobeam_maths.draws import Problems
from cobeam_maths.network import Network
from cobeam_maths.slots import Outcome
from cobeam_maths.utility import beta_of, mean_rate
from protocol.settings import Settings
from scenarios.limits import fits_dense
from scenarios.opening import ScenarioLike, as_scenario
from scenarios.scenario import Scenario

FEW_STATIONS = 8  # up to here, more starts are tried in search of the best beams


@described
@dataclass(frozen=True)
class Bound:
    """Mean rates in bit/s/Hz, under `utility`."""

    utility: str
    """`sum` or `geometric`."""
    bound: float
    """No one set of beams does better."""
    found: float
    """The best set of beams that cobeam's methods found."""
    bound_with_slots: float
    """No schedule of slots does better."""
    found_with_slots: float
    """The best schedule that they found."""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def columns(self) -> dict[str, Sequence[object]]:
        """Its table, by heading."""
        found, most = (self.found, self.found_with_slots), (self.bound, self.bound_with_slots)
        kinds = "one set of beams", "with time slots"
        return {"sending": kinds, "best found": found, "upper bound": most}

    def __repr__(self) -> str:
        found, most = number(self.found), number(self.bound)
        return f"<Bound on the {self.utility} utility: {found} found, at most {most} bit/s/Hz>"

    def _repr_html_(self) -> str:
        return notebook_table(self, self.columns())


@dataclass(frozen=True)
class BoundCall(Call, Bounding):
    scenario: ScenarioLike


@takes(BoundCall)
def bound(call: BoundCall) -> Bound:
    """Upper bounds on the sum or geometric utility: valid for any K, and tight for a small one.

    scenario: a Scenario or its file.

    It covers Rayleigh fading, with one user a station. `rest` counts as noise, except for a station
    that sends alone. The best beams are sought by `hub` and, up to K = 8, by several starts of
    `pricing`. Those are not cut short, so a large network overruns `seconds`.
    """
    scenario, options = as_scenario(call.scenario), Bounding.among(call.given)
    began, beta = time.thread_time(), beta_of(options.utility)
    allowed = math.inf if options.boxes else BOUND_SECONDS
    if options.seconds is not None:
        allowed = options.seconds
    Q = _ordinary_network(scenario, beta)
    weights, outage = scenario.weights, scenario.outage
    rest_share = scenario.rest / (scenario.noise + scenario.rest)
    found, scheduled = _best_known(Q, scenario, rest_share, beta)
    # The search counts the rest as noise, but a station that sends alone is spared it.
    lone = np.diag(alone(np.einsum("jjab->jab", Q), None, outage, rest_share)[1])
    best_lone = mean_rate(lone, weights * lone.any(axis=0), beta).max().item()
    if not scenario.per_antenna.any():  # the bounds are those of a total limit, and hold anyway
        found = max(found, best_lone)

    def budget(share: float) -> Budget:
        now = time.thread_time()
        return Budget(now + share * (began + allowed - now), options.boxes or math.inf)

    if beta == 0:  # sharing time only averages the sums of the slots
        single = mixed = upper_bound(Q, weights, outage, beta, found, budget(1.0))
    else:
        single = upper_bound(Q, weights, outage, beta, found, budget(0.5))
        mixed = _bound_with_slots(Q, scenario, scheduled, lone, budget(1.0))
    name, single = "geometric" if beta else "sum", max(single, found, best_lone)
    mixed = max(mixed, found, best_lone)
    return Bound(name, min(single, mixed), found, mixed, max(found, scheduled.utility))


def _ordinary_network(scenario: Scenario, beta: float) -> np.ndarray:
    """Scaled covariances (J, J, Nt, Nt), with each user's station numbered as the user."""
    if beta not in (0, 1):
        raise InputError(f"the bound needs {spelt('utility')} to be sum or geometric.")
    if scenario.link_mean is not None:
        raise InputError(
            "the bound holds for Rayleigh fading, and this scenario has direct rays. "
            f"Give it one without the array `mean`, as made with {spelt('rayleigh', True)}."
        )
    if scenario.network.most_users > 1:
        raise InputError(
            f"the bound covers one user a station, and here a station has "
            f"{scenario.network.most_users}. Give it a scenario with one user a cell."
        )
    if not fits_dense(scenario.stations, scenario.users, scenario.link_Q.shape[-1]):
        raise InputError(
            f"the bound works on every link, listed or not, and {scenario.stations:,} stations "
            "are too many for that. Give it a part of the network."
        )
    scale = scenario.power[scenario.serving, None] / (scenario.noise + scenario.rest)
    return scenario.Q[scenario.serving] * scale[:, :, None, None]


def _best_known(
    Q: np.ndarray, scenario: Scenario, rest_share: np.ndarray, beta: float
) -> tuple[float, Outcome]:
    """The utility of the best single set of beams, and the hub's schedule."""
    users = scenario.weights, scenario.outage, None, rest_share
    limits = scenario.antenna_limits[scenario.serving]
    problems = Problems.of(Network.complete(len(Q)), Q[None], *users, limits)

    def solve(**options: Any) -> Outcome:
        return batch.solve(problems, Settings.of({"utility": beta, **options}))[0]

    scheduled, singles = solve(algorithm="hub"), [solve(algorithm="hub", slots=1)]
    if len(Q) <= FEW_STATIONS:
        singles.append(solve(algorithm="pricing", starts=len(Q) + 2, tolerance=1e-4))
    if len(scheduled.slots) == 1 and not scheduled.slots[0].in_turn:
        singles.append(scheduled)
    return max(outcome.utility for outcome in singles), scheduled


def _bound_with_slots(
    Q: np.ndarray, scenario: Scenario, known: Outcome, lone: np.ndarray, budget: Budget
) -> float:
    """Against known rates r, a geometric mean of rates R gains at most the mean of R / r.

    That is a weighted sum, for which no schedule beats the best single set of beams.
    lone: (J, J), the rates while each station sends alone.
    """
    served = known.rates > 0
    weights = scenario.weights * served
    if not weights.any():
        return 0.0
    tilted = weights / weights.sum() / np.where(served, known.rates, 1.0)
    level = float(mean_rate(known.rates, tilted, 0.0))
    reached = max(level, mean_rate(lone, tilted, 0.0).max().item())
    most = max(reached, upper_bound(Q, tilted, scenario.outage, 0.0, reached, budget))
    return known.utility * most / level
