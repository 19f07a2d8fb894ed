"""Run a built-in method on many networks at once, with no messages: for sweeps and centres."""

from dataclasses import replace

from cobeam_maths.draws import Problems
from cobeam_maths.interface import RunSettings
from cobeam_maths.lockstep import BuiltIn, SelfScored, rate_direct_rays
from cobeam_maths.methods.registry import METHODS
from cobeam_maths.slots import Outcome, join_slots
from cobeam_maths.solvers.registry import SOLVERS


def solve(problems: Problems, settings: RunSettings) -> list[Outcome]:
    """What a run with these `Settings` would find on each draw."""
    if settings.fading != "exact":
        problems = replace(problems, mean=None)
    network, entry = problems.network, METHODS[settings.algorithm]
    method = entry.build(settings, [problems.Q.shape[-1]] * network.stations)
    if entry.schedules_users:
        outcomes = method.solve_batch(problems)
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
