"""The paper's Algorithm 2: stations take turns at (36), and each then broadcasts its K gains."""

import numpy as np

from cobeam_maths import factors
from cobeam_maths.interface import Move, Phase, Schedule, Turn
from cobeam_maths.methods.common import BuiltIn
from cobeam_maths.outage.rayleigh import gains, user_rate
from cobeam_maths.solvers import fast
from cobeam_maths.solvers.registry import SOLVERS
from cobeam_maths.surrogate import Bars, bars_at, station_bound
from cobeam_maths.utility import mean_rate

RANDOM_CANDIDATES = 200


class Sca(BuiltIn):
    def schedule(self, stations: int) -> Schedule:
        turns = [Phase(self.move, movers=[i], gains="table") for i in range(stations)]
        return Schedule(round=turns, extract=self.extract)

    def move(self, turn: Turn) -> Move:
        """Solve (36): maximise the lower bound over this station's transmit covariance."""
        row, V, T, weights = _by_draw(turn)
        at = bars_at(T, weights, turn.outage, turn.beta)
        solver = SOLVERS[self.settings.solver]
        if solver.conic:
            solver.require()
            from cobeam_maths.solvers import conic

            rows, published = {turn.station: row}, self.settings.as_published
            V, certified = conic.step(
                rows, V[:, None], T, at, weights, turn.outage, solver, published
            )
        else:
            V, certified = best_response(row, turn.station, V, at)
        batch = turn.row.shape[:-3]
        return Move(beam=V.reshape(batch + V.shape[-2:]), certified=certified.reshape(batch))

    def extract(self, turn: Turn) -> Move:
        """Gaussian randomisation: the best of random beam vectors, by the true utility."""
        row, V, T, weights = _by_draw(turn)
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


def _by_draw(turn: Turn) -> tuple[np.ndarray, ...]:
    """A turn's row, factor, table and weights, each with one axis of draws."""
    assert turn.table is not None
    return (
        factors.flat(turn.row, 3, complex),
        factors.flat(factors.as_factor(turn.beam), 2, complex),
        factors.flat(turn.table, 2, float),
        factors.flat(turn.weights, 1, float),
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
