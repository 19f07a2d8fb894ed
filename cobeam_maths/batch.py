"""Run a built-in method on many networks at once, with no messages: for sweeps and centres."""

from dataclasses import replace

from cobeam_maths.draws import Problems
from cobeam_maths.interface import RunSettings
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
        by_draw = zip(*map(method.solve_batch, slots), strict=True)
        outcomes = [
            join_slots(parts, network, own_weights, settings.beta)
            for parts, own_weights in zip(by_draw, problems.weights, strict=True)
        ]
    for outcome in outcomes:
        if SOLVERS[settings.solver].always_failed(outcome.turns, outcome.uncertified):
            outcome.failure = "the CVXPY solver failed on every solve: use the solver fast"
    return outcomes
