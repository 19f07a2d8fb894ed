"""Run a built-in method on many networks at once, with no messages: for sweeps and centres."""

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths.draws import Problems
from cobeam_maths.interface import RunSettings
from cobeam_maths.lockstep import BuiltIn, SelfScored, rate_direct_rays
from cobeam_maths.methods.registry import METHODS
from cobeam_maths.network import Network
from cobeam_maths.slots import Outcome, Slot, join_slots
from cobeam_maths.solvers.registry import SOLVERS


def solve(
    Q: np.ndarray,
    settings: RunSettings,
    *,
    network: Network,
    weights: ArrayLike,
    outage: ArrayLike,
    mean: np.ndarray | None = None,
    rest_share: ArrayLike = 0.0,
    antenna_limits: ArrayLike = 1.0,
) -> list[Outcome]:
    """Solve B draws of a scaled network as a run with these `Settings` would.

    Q: (B, L, Nt, Nt) by the links of `network`. A dense one's may be (B, K, J, Nt, Nt).
    mean: the direct rays, as Q less its last axis. weights, rest_share: one number, (J,) or (B, J).
    outage: one number or (J,). antenna_limits: the most power on one antenna; one number or (K,).
    A user with no direct link is left out of the utility.
    """
    if not len(Q):
        return []
    rays = mean if settings.fading == "exact" else None
    problems = Problems.of(network, Q, weights, outage, rays, rest_share, antenna_limits)
    entry = METHODS[settings.algorithm]
    method = entry.build(settings, [Q.shape[-1]] * network.stations)
    if entry.schedules_users:
        outcomes = method.solve_batch(problems)
    elif network.is_one_to_one:  # one slot: nothing to join
        outcomes = _one_slot(method, problems.slot(0, dense=not entry.sparse))
        for outcome in outcomes:
            outcome.slots = [Slot(1.0, network.serving, outcome.beams, outcome.rates)]
    else:
        slots = (problems.slot(s, dense=not entry.sparse) for s in range(network.most_users))
        by_draw = zip(*(_one_slot(method, slot) for slot in slots), strict=True)
        outcomes = [
            join_slots(parts, network, own_weights, settings.beta)
            for parts, own_weights in zip(by_draw, problems.weights, strict=True)
        ]
    for outcome in outcomes:
        if SOLVERS[settings.solver].always_failed(outcome.turns, outcome.uncertified):
            outcome.failure = "the CVXPY solver failed on every solve: use the solver fast"
    return outcomes


def _one_slot(method: BuiltIn, problems: Problems) -> list[Outcome]:
    """With direct rays, a closing exchange of two gains a cross link gives the exact rates."""
    outcomes = method.solve_batch(problems)
    if problems.mean is not None and not isinstance(method, SelfScored):
        rate_direct_rays(outcomes, problems, method.settings.beta)
        for outcome in outcomes:
            outcome.values += 2 * (problems.Q.shape[1] - problems.network.users)
    return outcomes
