"""The paper's two algorithms, by successive convex approximation of the bound in `surrogate`.

In Algorithm 2 the stations take turns at (36), and each then broadcasts its K gains. In Algorithm 1
one node solves (20), in which every station's covariance is free at once.
"""

import numpy as np

from cobeam_maths import factors
from cobeam_maths.interface import Move, Phase, Schedule, Turn
from cobeam_maths.lockstep import BatchState, BuiltIn
from cobeam_maths.outage.rayleigh import gains, safe_gains, user_rate
from cobeam_maths.solvers import fast, joint
from cobeam_maths.solvers.fast import gap, gradient_matrix
from cobeam_maths.solvers.registry import SOLVERS
from cobeam_maths.surrogate import Bars, bars_at, joint_bound, station_bound
from cobeam_maths.utility import mean_rate

RANDOM_CANDIDATES = 200

MAX_SWEEPS = 60
MAX_STALLS = 4  # sweeps that barely narrow the gap; an uncertified turn, being slow, counts twice
TOLERANCE = 1e-5  # on the summed gaps, as a share of the utility


class Sca(BuiltIn):
    """Algorithm 2."""

    def schedule(self, stations: int) -> Schedule:
        turns = [Phase(self.move, movers=[i], gains="table") for i in range(stations)]
        return Schedule(round=turns, extract=self.extract)

    def move(self, turn: Turn) -> Move:
        """Solve (36): maximise the lower bound over this station's transmit covariance."""
        row, V, T, weights = _by_draw(turn, turn.stage_weights)
        at = bars_at(T, weights, turn.outage, turn.beta)
        solver = SOLVERS[self.settings.solver]
        if solver.conic:
            solver.require()
            from cobeam_maths.solvers import conic

            V, certified = conic.step({turn.station: row}, V[:, None], at, turn, self.settings)
        else:
            V, certified = best_response(row, turn.station, V, at)
        batch = turn.row.shape[:-3]
        return Move(beam=V.reshape(batch + V.shape[-2:]), certified=certified.reshape(batch))

    def extract(self, turn: Turn) -> Move:
        """Gaussian randomisation: the best of random beam vectors, by the true utility."""
        row, V, T, weights = _by_draw(turn, turn.weights)
        served = weights * (T.diagonal(0, -2, -1) > 0)
        beams = V[:, :, 0].copy()
        for draw in np.flatnonzero(~factors.is_vector(V)):
            candidates = _candidates(V[draw], np.random.default_rng([turn.seed, turn.station]))
            own_gains = gains(row[draw], candidates[:, :, None])
            rates = np.empty_like(own_gains)
            for user, outage in enumerate(turn.outage):
                columns = np.tile(T[draw, :, user], (len(candidates), 1))
                columns[:, turn.station] = own_gains[:, user]
                rates[:, user] = user_rate(columns, user, outage)
            beams[draw] = candidates[np.argmax(mean_rate(rates, served[draw], self.settings.beta))]
        return Move(beam=beams.reshape(*turn.row.shape[:-3], -1))


def _by_draw(turn: Turn, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """A turn's row, factor and table, and some weights, each with one axis of draws."""
    assert turn.table is not None
    return (
        factors.flat(turn.row, 3, complex),
        factors.flat(factors.as_factor(turn.beam), 2, complex),
        factors.flat(turn.table, 2, float),
        factors.flat(weights, 1, float),
    )


def best_response(
    row: np.ndarray, station: int, V: np.ndarray, at: Bars, T: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise `station_bound(at, station, T)`. A station whose user is left out falls silent."""
    bound = station_bound(at, station, T)
    if np.count_nonzero(at.share[:, station]) == len(V):
        return fast.maximise(row, bound, V)
    new, certified = np.zeros_like(V[:, :, :1]), np.ones(len(V), bool)
    draws = np.flatnonzero(at.share[:, station])
    if draws.size:
        found, certified[draws] = fast.maximise(row[draws], bound.take(draws), V[draws])
        new = factors.store(new, draws, found)
    return new, certified


def _candidates(V: np.ndarray, generator: "np.random.Generator") -> np.ndarray:
    """W's top eigenvector and draws from CN(0, W), all at W's power, as rows."""
    left, sizes, _ = np.linalg.svd(V, full_matrices=False)
    # Drawing through the Hermitian root of W makes the result independent of how W is factored.
    noise = generator.standard_normal((len(V), 2 * RANDOM_CANDIDATES)).view(complex)
    draws = np.concatenate([left[:, :1], (left * sizes) @ (left.conj().T @ noise)], 1)
    draws *= np.any(V, axis=-1, keepdims=True)
    return (draws * (min(np.linalg.norm(sizes), 1.0) / np.linalg.norm(draws, axis=0))).T


class Algorithm1(Sca):
    """It starts and ends as Algorithm 2 does, but a round is one solve of (20)."""

    def play_round(self, state: BatchState) -> None:
        draws, stations, antennas, _ = state.V.shape
        turn, solver = state.turn(0), SOLVERS[self.settings.solver]
        Q = state.problems.Q.reshape(draws, stations, stations, antennas, antennas)
        V, T = factors.trim(state.V), state.T.reshape(draws, stations, stations)
        at = bars_at(T, turn.stage_weights, turn.outage, turn.beta)
        if solver.conic:
            solver.require()
            from cobeam_maths.solvers import conic

            V, certified = conic.step(dict(enumerate(Q.swapaxes(0, 1))), V, at, turn, self.settings)
        else:
            V, certified = _solve_fast(Q, V, at)
        state.V, state.T = V, safe_gains(Q, V, np.eye(stations, dtype=bool)).reshape(draws, -1)
        state.turns += 1
        state.uncertified += ~certified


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
            new, done = best_response(row, k, factors.trim(V[active, k]), part, T[active])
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
