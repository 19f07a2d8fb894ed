"""The paper's Algorithm 1, where every station's covariance is free at once, and who runs it."""

import numpy as np

from cobeam_maths import factors, lockstep
from cobeam_maths.draws import Problems
from cobeam_maths.methods import sca
from cobeam_maths.methods.pricing import Pricing
from cobeam_maths.methods.shipping import AtCentre, Everywhere
from cobeam_maths.outage.rayleigh import gains, safe_gains
from cobeam_maths.outcome import Outcome
from cobeam_maths.solvers import joint
from cobeam_maths.solvers.problem import gap, gradient_matrix
from cobeam_maths.solvers.registry import SOLVERS
from cobeam_maths.surrogate import Bars, bars_at, joint_bound

MAX_SWEEPS = 60
MAX_STALLS = 4  # sweeps that barely narrow the gap; an uncertified turn, being slow, counts twice
TOLERANCE = 1e-5  # on the summed gaps, as a share of the utility


class Algorithm1(sca.Sca):
    """It starts and ends as Algorithm 2 does, but a round is one solve of (20)."""

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        return lockstep.play(self, problems, self.settings, self.iterate)

    def iterate(self, state: lockstep.State) -> None:
        draws, stations, antennas, _ = state.V.shape
        problems, solver = state.problems, SOLVERS[self.settings.solver]
        Q = problems.Q.reshape(draws, stations, stations, antennas, antennas)
        V, T = factors.trim(state.V), state.T.reshape(draws, stations, stations)
        at = bars_at(T, problems.weights, problems.outage, state.beta)
        if solver.conic:
            solver.require()
            from cobeam_maths.solvers import conic

            rows, published = dict(enumerate(Q.swapaxes(0, 1))), self.settings.as_published
            V, certified = conic.step(
                rows, V, T, at, problems.weights, problems.outage, solver, published
            )
        else:
            V, certified = _solve_fast(Q, V, at)
        state.V, state.T = V, safe_gains(Q, V, np.eye(stations, dtype=bool)).reshape(draws, -1)
        state.turns += 1
        state.uncertified += ~certified


class Central(AtCentre):
    """The paper's scheme 2."""

    runs = Algorithm1


class CentralPricing(AtCentre):
    runs = Pricing


class Exchange(Everywhere):
    """The paper's scheme 1."""

    runs = Algorithm1


def _solve_fast(Q: np.ndarray, V: np.ndarray, at: Bars) -> tuple[np.ndarray, np.ndarray]:
    """Try vectors first. Then let the stations take turns until their certificates add up."""
    V = V * (at.share[:, :, None, None] > 0)
    vectors = np.flatnonzero(factors.is_vector(V).all(-1))
    if vectors.size:
        V[vectors, :, :, 0] = joint.climb(Q[vectors], at.take(vectors), V[vectors, :, :, 0])
    T = gains(Q, V)
    gaps = _gap(Q, T, at)
    stalls = np.zeros(len(Q), int)
    for _ in range(MAX_SWEEPS):
        active = np.flatnonzero((gaps > TOLERANCE) & (stalls < MAX_STALLS))
        if not active.size:
            break
        part = at.take(active)
        for k in range(Q.shape[1]):
            row = Q[active, k]
            new, done = sca.best_response(row, k, factors.trim(V[active, k]), part, T[active])
            stalls[active] += 2 * ~done
            V, T[active, k] = factors.store(V, (active, k), new), gains(row, new)
        narrower = _gap(Q[active], T[active], part)
        stalls[active] += narrower > 0.95 * gaps[active]
        gaps[active] = narrower
    return factors.trim(V), gaps <= TOLERANCE


def _gap(Q: np.ndarray, T: np.ndarray, at: Bars) -> np.ndarray:
    """The most that the bound can still rise, (B,): the sum of the stations' gaps."""
    with np.errstate(all="ignore"):
        slope = joint_bound(at, T, curvature=False)[1]
    finite = np.isfinite(slope).all((1, 2))
    slope[~finite] = 0.0
    G = gradient_matrix(factors.flat(Q, 3, complex), factors.flat(slope, 1, float))
    top = np.linalg.eigvalsh(G)[:, -1].reshape(len(Q), -1)
    return np.where(finite, gap(top, slope, T).sum(-1), np.inf)
