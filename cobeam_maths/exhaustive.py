"""The global optimum and the Pareto boundary of two cells, by search.

With K = 2 a station matters only through its own gain and its leakage, so it should sit on its
frontier: the largest own gain for each cap on leakage. The search runs over pairs of caps.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths import factors
from cobeam_maths.baselines import mrt
from cobeam_maths.outage.rayleigh import gain_table, gains, has_direct_link, rate, rates
from cobeam_maths.utility import mean_rate

GRID = 80  # caps per station in the search of all pairs
PEAKS = 3  # how many of that grid's local maxima are refined
CHUNK = 64  # draws at a time, which bounds the memory


class _Frontier:
    """One station's frontier in B draws, as a polygon whose every point a beam can reach.

    A corner is the top eigenvector of Q_own − μ Q_cross, or silence. An edge mixes two corners,
    which covers backing off the power and repeated eigenvalues alike. A position in [0, 1] names
    a cap, from 0 to MRT's leakage, spaced logarithmically.
    """

    def __init__(self, Q: np.ndarray, station: int) -> None:
        self.row = np.ascontiguousarray(Q[:, station, [station, 1 - station]])
        top = mrt(self.row, 0)[:, None]
        self.beams = np.concatenate([np.zeros_like(top), top], 1)
        self.gains = gains(self.row[:, None], self.beams[..., None])  # (B, corner, own | leak)
        own, leak = self.gains[:, 1].T
        self.most = np.maximum(leak, 1e-200)[:, None]
        self.span = np.log(1e3 * np.maximum(np.maximum(own, leak), 1.0))[:, None]
        self.draws = np.arange(len(Q))[:, None]
        self._add((own / (leak + 1e-15 * own + 1e-200))[:, None] * np.geomspace(1e-3, 1e6, 40))
        self.sharpen(np.linspace(0, 1, GRID))
        self.sharpen(np.linspace(0.75, 1, GRID // 3))  # the frontier bends most near MRT

    def _add(self, multipliers: np.ndarray) -> None:
        matrices = self.row[:, None, 0] - multipliers[..., None, None] * self.row[:, None, 1]
        values, vectors = np.linalg.eigh(matrices)
        new = vectors[..., -1] * (values[..., -1:] > 0) * factors.live_antennas(self.row)[:, None]
        found = np.concatenate([self.gains, gains(self.row[:, None], new[..., None])], 1)
        order = self.draws, np.lexsort((found[..., 0], found[..., 1]))
        self.gains, self.beams = found[order], np.concatenate([self.beams, new], 1)[order]
        corners = np.log1p(np.minimum(self.gains[..., 1] / self.most, 1) * np.expm1(self.span))
        self.keys = (corners / self.span + 2 * self.draws).ravel()  # one sorted list for all draws

    def _edge(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For positions (B, n): the upper corner of each one's edge, and that corner's share."""
        count = self.gains.shape[1]
        upper = np.searchsorted(self.keys, positions + 2 * self.draws, "right") - count * self.draws
        upper = np.clip(upper, 1, count - 1)
        cap = self.most * np.expm1(self.span * positions) / np.expm1(self.span)
        low, high = self.gains[self.draws, upper - 1, 1], self.gains[self.draws, upper, 1]
        width = high - low
        return upper, np.where(cap < high, np.clip(cap - low, 0, width) / (width + 1e-300), 1.0)

    def sharpen(self, positions: np.ndarray) -> None:
        """Add, for each position, the corner that lies furthest above its edge."""
        upper = self._edge(positions)[0]
        rise = self.gains[self.draws, upper] - self.gains[self.draws, upper - 1]
        self._add(np.maximum(rise[..., 0], 0) / (rise[..., 1] + 1e-12 * self.most))

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Own gain and leakage (B, ..., 2) at positions (B, ...)."""
        upper, share = self._edge(positions.reshape(len(positions), -1))
        low, high = self.gains[self.draws, upper - 1], self.gains[self.draws, upper]
        return (low + share[..., None] * (high - low)).reshape(*positions.shape, 2)

    def beam(self, position: np.ndarray) -> np.ndarray:
        """The vectors (B, Nt) at positions (B,)."""
        for _ in range(6):
            self.sharpen(position[:, None])
        upper, share = self._edge(position[:, None])
        ends = self.beams[self.draws, np.concatenate([upper - 1, upper], 1)]
        mixed = ends.mT * np.sqrt(np.stack([1 - share, share], -1))
        return factors.reduce_rank(self.row, factors.compress(mixed))[:, :, 0]


def _pair_rates(first: np.ndarray, second: np.ndarray, outage: np.ndarray) -> np.ndarray:
    """The rates (..., 2) of two stations' (own gain, leakage), which broadcast together."""
    pairs = (first, second, outage[0]), (second, first, outage[1])
    return np.stack([rate(own[..., 0], other[..., 1:], eps) for own, other, eps in pairs], -1)


def _zoom(
    score: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, reach: float, levels: int
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise `score` near each centre, on grids that shrink. Returns the places and values."""
    offsets = np.linspace(-1, 1, 7)
    for level in range(levels):
        places = np.clip(centre[..., None] + offsets * reach / 3**level, 0, 1)
        values = score(places)
        centre = np.take_along_axis(places, values.argmax(-1)[..., None], -1)[..., 0]
    return centre, values.max(-1)


def _peaks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions, each (B, PEAKS), of the highest local maxima of grids (B, GRID, GRID)."""
    padded = np.pad(values, ((0, 0), (1, 1), (1, 1)), constant_values=-1)
    peak = np.ones(values.shape, bool)
    for a, b in ((0, 0), (0, 1), (0, 2), (1, 0)):  # a tie goes to one side: a plateau counts once
        peak &= values > padded[:, a : a + GRID, b : b + GRID]
        peak &= values >= padded[:, 2 - a : 2 - a + GRID, 2 - b : 2 - b + GRID]
    best = np.argpartition(np.where(peak, -values, 1).reshape(len(values), -1), PEAKS)[:, :PEAKS]
    return best // GRID / (GRID - 1), best % GRID / (GRID - 1)


def _search(Q: np.ndarray, weights: np.ndarray, outage: np.ndarray, beta: float) -> np.ndarray:
    first, second = _Frontier(Q, 0), _Frontier(Q, 1)

    def utility(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        found = _pair_rates(a, b, outage)
        return mean_rate(found, weights.reshape(len(Q), *[1] * (found.ndim - 2), 2), beta)

    grid = np.tile(np.linspace(0, 1, GRID), (len(Q), 1))
    xs, ys = _peaks(utility(first.at(grid)[:, :, None], second.at(grid)[:, None]))
    # Near max-min the optimum lies on a sharp ridge, which takes a wider and a finer search.
    reach, levels = (12 / GRID, 12) if beta > 8 else (2 / GRID, 4)

    def best_reply(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fixed = first.at(x)[..., None, :]
        centre = np.broadcast_to(ys[..., None], x.shape)
        return _zoom(lambda y: utility(fixed, second.at(y)), centre, reach, levels)

    for width in (1.5, 0.5, 0.1):  # in grid steps: the polygons get finer round each peak
        for frontier, centre in ((first, xs), (second, ys)):
            near = centre[..., None] + np.linspace(-width, width, 7) / GRID
            frontier.sharpen(np.clip(near, 0, 1).reshape(len(Q), -1))
        xs, values = _zoom(lambda x: best_reply(x)[1], xs, reach, levels // 3 + 3)
        ys = best_reply(xs[..., None])[0][..., 0]
    best = np.arange(len(Q)), values.argmax(-1)
    return np.stack([first.beam(xs[best]), second.beam(ys[best])], 1)


def search(
    Q: np.ndarray, weights: ArrayLike, outage: ArrayLike, beta: float
) -> tuple[np.ndarray, np.ndarray]:
    """The best beams (..., 2, Nt) of scaled networks Q (..., 2, 2, Nt, Nt), and their rates."""
    networks, targets = factors.flat(Q, 4, complex), np.broadcast_to(np.asarray(outage, float), 2)
    served = np.asarray(weights, float) * has_direct_link(networks)
    chunks = [slice(start, start + CHUNK) for start in range(0, len(networks), CHUNK)]
    beams = np.concatenate([_search(networks[c], served[c], targets, beta) for c in chunks])
    beams = beams.reshape(*Q.shape[:-4], 2, -1)
    return beams, rates(gain_table(Q, beams), targets)


def pareto(Q: np.ndarray, outage: ArrayLike) -> np.ndarray:
    """Rate pairs (n, 2) on the Pareto boundary of one network (2, 2, Nt, Nt), by rising R_0."""
    network, grid = factors.flat(Q, 4, complex), np.linspace(0, 1, 1500)[None]
    points = []
    for station in range(2):
        frontier = _Frontier(network, station)
        frontier.sharpen(grid)
        points.append(frontier.at(grid)[0])
    targets = np.broadcast_to(np.asarray(outage, float), 2)
    pairs = _pair_rates(points[0][:, None], points[1][None], targets).reshape(-1, 2)
    pairs = pairs[np.lexsort((-pairs[:, 1], -pairs[:, 0]))]
    record = np.maximum.accumulate(pairs[:, 1])
    return pairs[np.concatenate([[True], record[1:] > record[:-1]])][::-1]
