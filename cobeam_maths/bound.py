"""An upper bound on the sum or geometric utility of any one set of beams, by branch and bound.

A box confines each user's total interference to I_j ∈ [low_j, high_j]. A rate is highest when all
of I comes from one station, and the user's utility f(t, I) is then concave in its own gain t and
convex in I. So any multipliers a > 0 and y bound the utility in the box by

    Σ_k max(0, λmax(a_k Q_kk − Σ_{j≠k} y_j Q_kj)) + Σ_j max (f_j(t, I) − a_j t + y_j I),

where the last maximum is over t and the two ends of I's range. The search for good multipliers
need not converge: every value on its way is a bound.

Above K = 2, that relaxation leaves a gap that time does not close. Under the sum utility, slots
gain nothing. Under the geometric one, they multiply the hub's rates r by at most the bound on the
mean of R / r.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import wrightomega

from cobeam_maths.outage import rayleigh
from cobeam_maths.utility import mean_rate

STEPS, ROOT_STEPS = 40, 200  # values of the bound tried in a box
BOXES_AT_A_TIME = 64
ENTRIES_AT_A_TIME = 1 << 21
CLOSE = 1e-4  # a box that is within this share of the best beams is not split
ROUNDING = 1e-12  # the error of a sum, as a share of the sizes of its terms


@dataclass
class Budget:
    """The search stops when either runs out."""

    until: float
    """On the clock of `time.thread_time`."""
    boxes: float

    @property
    def out_of_time(self) -> bool:
        return time.thread_time() >= self.until


class Boxes(NamedTuple):
    """Each array is (n, K), but for `value` (n,)."""

    low: np.ndarray
    high: np.ndarray
    log_a: np.ndarray
    y: np.ndarray
    value: np.ndarray
    """The lowest bound known on the objective in the box."""

    def take(self, which: np.ndarray) -> "Boxes":
        return Boxes(*(each[which] for each in self))


def upper_bound(
    Q: np.ndarray,
    weights: np.ndarray,
    outage: np.ndarray,
    beta: float,
    found: float,
    budget: Budget,
) -> float:
    """A mean rate that no beams exceed on the scaled network Q (K, K, Nt, Nt), for β = 0 or 1.

    `found` is a mean rate that some beams reach. It only spares the boxes that lie below it.
    """
    counted = np.flatnonzero(weights * rayleigh.has_direct_link(Q) > 0)
    if not counted.size:
        return 0.0
    dual = _Dual(Q[np.ix_(counted, counted)], weights[counted], outage[counted], beta, found)
    enough = dual.objective(found * (1 + CLOSE))
    boxes = _descend(dual, dual.root(), ROOT_STEPS, enough, budget)
    size = 2 * len(counted) * (2 * len(counted) + Q.shape[-1] ** 2)
    at_a_time = np.clip(ENTRIES_AT_A_TIME // size, 1, BOXES_AT_A_TIME)
    settled, searched = -np.inf, 1
    while True:
        is_open = (boxes.value > enough) & (boxes.high > boxes.low).any(1)
        settled = max(settled, boxes.value[~is_open].max(initial=-np.inf))
        boxes = boxes.take(is_open)
        if not boxes.value.size or searched >= budget.boxes or budget.out_of_time:
            return dual.mean_rate(max(settled, boxes.value.max(initial=-np.inf)))
        best, others = np.split(np.argsort(-boxes.value, kind="stable"), [at_a_time])
        halves = _descend(dual, _split(boxes.take(best)), STEPS, enough, budget)
        boxes = Boxes(*map(np.concatenate, zip(boxes.take(others), halves, strict=True)))
        searched += len(halves.value)


class _Dual:
    """The bound above. The objective is the utility as a share of `found`, or its logarithm."""

    def __init__(
        self, Q: np.ndarray, weights: np.ndarray, outage: np.ndarray, beta: float, found: float
    ) -> None:
        self.Q, self.beta, self.budget = Q, beta, rayleigh.outage_budget(outage)
        self.weights, self.direct = weights / weights.sum(), np.eye(len(Q), dtype=bool)
        self.strongest = np.maximum(np.linalg.eigvalsh(Q)[..., -1], 0.0) * (1 + ROUNDING)
        self.most_gain = self.strongest.diagonal()
        self.alone = np.log1p(self.budget * self.most_gain) / rayleigh.LN2
        self.ceiling = float(mean_rate(self.alone, weights, beta))
        self.unit = found if found > 0 else self.ceiling

    def objective(self, rate: float) -> float:
        with np.errstate(divide="ignore"):
            return float(np.log(rate / self.unit) if self.beta else rate / self.unit)

    def mean_rate(self, objective: float) -> float:
        return float(self.unit * (np.exp(objective) if self.beta else objective) * (1 + 1e-9))

    def root(self) -> Boxes:
        """All that can happen. Its first bound is the utility with no interference."""
        high = (self.strongest * ~self.direct).sum(0)
        slope = self.budget / (1 + self.budget * self.most_gain) / rayleigh.LN2
        a = self.weights * slope / (self.alone if self.beta else self.unit)
        value = np.array([self.objective(self.ceiling)])
        return Boxes(0 * high[None], high[None], np.log(a)[None], 0 * high[None], value)

    def surplus(self, a: np.ndarray, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """max over t of f(t, I) − a t, and that t."""
        if self.beta:
            nats = wrightomega(np.log(self.weights * xi / a))
        else:
            nats = np.log(self.weights * xi / (a * self.unit * rayleigh.LN2))
        nats = np.clip(nats, 1e-300, np.log1p(xi * self.most_gain))
        share, gain = nats / (self.unit * rayleigh.LN2), np.expm1(nats) / xi
        return self.weights * (np.log(share) if self.beta else share) - a * gain, gain

    def evaluate(
        self, log_a: np.ndarray, y: np.ndarray, ends: np.ndarray, xi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bound (n,), and its slopes in ln a and y. ends, xi: (2, n, K), at low and high."""
        stations, antennas, a = len(self.Q), self.Q.shape[-1], np.exp(log_a)
        prices = np.where(self.direct[:, None, :], a, -y)  # (K, n, K)
        rows = self.Q.reshape(stations, stations, -1).view(float)
        priced = (prices @ rows).view(complex).reshape(stations, -1, antennas, antennas)
        values, vectors = np.linalg.eigh(priced)
        top = values[..., -1] + ROUNDING * (abs(prices) * self.strongest[:, None, :]).sum(2)
        beams = vectors[..., -1] * (top > 0)[..., None]
        outer = (beams[..., :, None] * beams.conj()[..., None, :]).reshape(stations, len(a), -1)
        gains = outer.view(float) @ rows.mT  # (K, n, K)
        own = gains.diagonal(0, 0, 2)
        leaked = (gains * ~self.direct[:, None, :]).sum(0)

        surplus, wanted = self.surplus(a, xi)
        surplus += y * ends + ROUNDING * (abs(y) * ends + a * wanted)
        at_high = surplus[1] > surplus[0]
        value = np.maximum(top, 0.0).sum(0) + surplus.max(0).sum(1)
        gain, interference = (np.where(at_high, each[1], each[0]) for each in (wanted, ends))
        return value, a * (own - gain), interference - leaked


def _split(boxes: Boxes) -> Boxes:
    """Halve each box across its widest range of ln(1 + I)."""
    low, high = np.log1p(boxes.low), np.log1p(boxes.high)
    middle = np.clip(np.expm1((low + high) / 2), boxes.low, boxes.high)
    cut = (high - low).argmax(1)[:, None] == np.arange(low.shape[1])
    lower = boxes._replace(high=np.where(cut, middle, boxes.high))
    upper = boxes._replace(low=np.where(cut, middle, boxes.low))
    return Boxes(*map(np.concatenate, zip(lower, upper, strict=True)))


def _descend(dual: _Dual, boxes: Boxes, steps: int, enough: float, budget: Budget) -> Boxes:
    """Lower the boxes' bounds by BFGS, with one trial step of each box's line search at a time."""
    count, stations = boxes.low.shape
    ends = np.stack([boxes.low, boxes.high])
    xi, y_unit = rayleigh.solve_xi(ends[..., None], dual.budget)[0], dual.weights / (1 + boxes.high)

    def evaluate(points: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_a, y = np.clip(points[:, :stations], -300, 300), points[:, stations:] * y_unit[which]
        value, by_a, by_y = dual.evaluate(log_a, y, ends[:, which], xi[:, which])
        return value, np.c_[by_a, by_y * y_unit[which]]

    point = np.c_[boxes.log_a, boxes.y / y_unit]
    value, slope = evaluate(point, np.arange(count))
    inverse = np.tile(np.eye(2 * stations) * stations, (count, 1, 1))
    length = np.ones(count)
    for _ in range(steps):
        live = np.flatnonzero(value > enough)
        if not live.size or budget.out_of_time:
            break
        step = -length[live, None] * (inverse[live] @ slope[live, :, None])[:, :, 0]
        step /= np.maximum(abs(step).max(1, keepdims=True) / 3, 1.0)
        new_value, new_slope = evaluate(point[live] + step, live)
        # A step that overshoots a kink is not taken, but it still teaches the curvature.
        inverse[live] = _bfgs_update(inverse[live], step, new_slope - slope[live])
        lower = new_value < value[live]
        still_falling = np.vecdot(new_slope - 0.9 * slope[live], step) < 0
        length[live] = np.where(
            lower, np.where(still_falling, 2 * length[live], 1), length[live] / 2
        )
        moved = live[lower]
        point[moved] += step[lower]
        value[moved], slope[moved] = new_value[lower], new_slope[lower]
    log_a, y = np.clip(point[:, :stations], -300, 300), point[:, stations:] * y_unit
    return boxes._replace(log_a=log_a, y=y, value=np.fmin(boxes.value, value))


def _bfgs_update(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update of the inverse Hessians, where the slope has changed enough to tell."""
    curvature = np.vecdot(step, change)
    rho = np.divide(1, curvature, out=np.zeros_like(curvature), where=curvature > 1e-14)[:, None]
    image = (inverse @ change[:, :, None])[:, :, 0]
    half = rho * ((1 + rho * np.vecdot(change, image)[:, None]) * step / 2 - image)
    update = half[:, :, None] * step[:, None, :]
    return inverse + update + update.mT
