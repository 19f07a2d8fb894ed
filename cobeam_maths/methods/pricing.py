"""Interference pricing: a station hears what its leakage costs, and answers with its gains.

The price π[i, j] = −∂U/∂T[i, j] needs only the column of user j's own station. The stations answer
in turn (Pricing), all at once (ParallelPricing), or with a step of weighted MMSE (Wmmse). None of
these is in the paper.

On its turn, station i maximises its own user's utility less Σ_j π[i, j] T[i, j], which is a lower
bound for β ≤ 2. Beyond that, a round that lowers the utility is undone and the steps are halved.
Under max-min these methods need more rounds than `sca`, because a price says nothing of curvature.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths import factors
from cobeam_maths.baselines import mrt
from cobeam_maths.draws import Batched
from cobeam_maths.interface import Move, Phase, Schedule, Turn
from cobeam_maths.lockstep import BatchState, BuiltIn
from cobeam_maths.outage import rayleigh
from cobeam_maths.outage.rayleigh import LN2, outage_budget, solve_xi, split_column
from cobeam_maths.solvers import fast
from cobeam_maths.surrogate import fair

NO_PRICE = -1e9  # stands for ln 0: the price of a user who is off or left out
# At large β a price can outweigh the station's own utility by any factor. Past this one, a whole
# link's cost would drown that utility in rounding error, and the link is nulled already.
HIGHEST_COST = 1e8


class Pricing(BuiltIn):
    """One station at a time: K − 1 prices in, K − 1 gains out."""

    def schedule(self, stations: int) -> Schedule:
        return _in_turn(stations)

    def play_round(self, state: BatchState) -> None:
        """One call gives the K − 1 quotes before each answer."""
        problems, network = state.problems, state.problems.network
        for station in range(network.stations):
            turn = state.turn(station)
            users = turn.users
            own, interference = problems.columns.split(state.T, users)
            prices = log_prices(
                own, interference, turn.stage_weights[:, users], turn.outage[users], turn.beta
            )
            places = problems.columns.place[network.links_from(station)]
            prices = prices[:, np.arange(len(users)), places]
            state.apply(station, best_answer(turn, turn.row, turn.own_in_row, prices))


class ParallelPricing(BuiltIn):
    """All stations answer at once. They do not wait for the verdict, so a round is two hops."""

    def schedule(self, stations: int) -> Schedule:
        prices = Phase(quote, to="all", logs=True)
        answers = Phase(self.answer, gains="column")
        return Schedule(
            opening=[prices], round=[answers, prices], guard="thin", ahead=1, local=True
        )

    def answer(self, turn: Turn) -> Move:
        return best_answer(turn, *prices_heard(turn))


@lru_cache(1)
def _in_turn(stations: int) -> Schedule:
    """It has 2 K phases, so the stations of one process share it."""
    phases = []
    for i in range(stations):
        following = [i + 1] if i + 1 < stations else []
        phases.append(Phase(quote, _AllBut(stations, (i - 1, i)), to=[i], logs=True))
        phases.append(Phase(_answer_and_quote, [i], to=following, gains="column", logs=True))
    return Schedule(round=phases, guard="damp", local=True)


@dataclass(frozen=True, slots=True)
class _AllBut(Collection[int]):
    """Every station but two, without listing them: K phases of K movers would be quadratic."""

    stations: int
    left_out: tuple[int, int]

    def __contains__(self, station: object) -> bool:
        return station in range(self.stations) and station not in self.left_out

    def __iter__(self) -> Iterator[int]:
        return (i for i in range(self.stations) if i not in self.left_out)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def log_prices(
    own: np.ndarray, interference: np.ndarray, weight: ArrayLike, outage: ArrayLike, beta: float
) -> np.ndarray:
    """ln π[i, j] = ln(α_j R_j^(−β) s_j ξ_j / ((1 + ξ_j T[i, j]) D_j)) for each interferer i.

    own, weight, outage: user j's, (...). interference and the result: (..., n), always finite.
    """
    xi, p, D = solve_xi(interference, outage_budget(outage))
    served = (own > 1e-200) & (np.asarray(weight) > 0)
    sinr = xi * np.where(served, own, 1.0)
    level = np.log(np.where(served, weight, 1.0)) + np.log(xi / ((1.0 + 1.0 / sinr) * D * LN2))
    if beta:
        level = level - beta * np.log(np.log1p(sinr) / LN2)
    return np.where(served[..., None], level[..., None] + np.log1p(-p), NO_PRICE)


def quote(turn: Turn) -> Move:
    """Tell each receiver the logarithm of its price."""
    if not turn.to:
        return Move()
    me = turn.station
    own, interference = split_column(turn.column, turn.own_in_column)
    prices = log_prices(own, interference, turn.stage_weights[..., me], turn.outage[me], turn.beta)
    return Move(
        send=dict(zip(turn.to, prices.T[turn.interferers.searchsorted(turn.to)], strict=True))
    )


def prices_heard(turn: Turn) -> tuple[np.ndarray, int, np.ndarray]:
    """The priced links and the direct one, where that stands, and their log prices (..., M)."""
    me = turn.station
    prices = {**turn.heard, me: np.zeros((*turn.row.shape[:-3], 1))}
    users = sorted(prices)
    row = turn.row
    if len(users) < len(turn.users):
        row = row[turn.users.searchsorted(users)]
    return row, users.index(me), np.concatenate([prices[user] for user in users], -1)


def _answer_and_quote(turn: Turn) -> Move:
    """Answer, and price the next mover in the same message that carries its gain."""
    move = best_answer(turn, *prices_heard(turn))
    column = turn.column.copy()
    direct = turn.row[turn.own_in_row, None]
    column[turn.own_in_column] = rayleigh.safe_gains(direct, np.asarray(move.beam), True)[0]
    return replace(move, send=quote(replace(turn, column=column)).send)


def best_answer(turn: Turn, row: np.ndarray, own: int, prices: np.ndarray) -> Move:
    """Maximise α U(log2(1 + ξ t_own)) − Σ_j π_j t_j over the beam.

    The other arguments are those of `prices_heard`. Each unit of caution halves the step, and
    the certificate is that of the whole step.
    """
    batch, me = row.shape[:-3], turn.station
    row, prices = factors.flat(row, 3, complex), factors.flat(prices, 1, float)
    old = factors.flat(factors.as_factor(turn.beam), 2, complex)
    interference = split_column(factors.flat(turn.column, 1, float), turn.own_in_column)[1]
    xi = solve_xi(interference, outage_budget(turn.outage[me]))[0]
    weight = np.ravel(turn.stage_weights[..., me])
    served = (weight > 0) & row[:, own].any((1, 2))
    new, certified = np.zeros_like(old), np.ones(len(row), bool)
    if served.any():
        draws = slice(None) if served.all() else served
        new[draws], certified[draws] = _respond(
            row[draws], own, old[draws], xi[draws], prices[draws], weight[draws], turn.beta
        )
    if np.any(turn.caution):
        new = _part_way(old, new, np.where(served, 0.5 ** np.ravel(turn.caution), 1.0))
    return Move(beam=new.reshape(batch + new.shape[1:]), certified=certified.reshape(batch))


@dataclass
class _Profit(Batched):
    """U(R / R_ref) − cost, as a function of t = (own gain, cost), each (B,)."""

    beta: float
    xi: np.ndarray
    reference: np.ndarray  # R_ref, in nats

    def __call__(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sinr = self.xi * t[:, 0]
        rate = np.log1p(sinr)
        dR_dt = self.xi / (1.0 + sinr)
        utility, dU_dt, concavity = rate / self.reference, dR_dt / self.reference, dR_dt
        if self.beta:
            utility, marginal = fair(utility, self.beta)
            dU_dt, concavity = dU_dt * marginal, dR_dt * (1.0 + self.beta / rate)
        slope, curvature = np.full(t.shape, -1.0), np.zeros(t.shape)
        slope[:, 0], curvature[:, 0] = dU_dt, dU_dt * concavity
        return utility - t[:, 1], slope, curvature


def _respond(
    row: np.ndarray,
    own: int,
    V: np.ndarray,
    xi: np.ndarray,
    prices: np.ndarray,
    weight: np.ndarray,
    beta: float,
) -> tuple[np.ndarray, np.ndarray]:
    direct, traces = row[:, own : own + 1], np.einsum("bmaa->bm", row).real
    gain = traces[:, own]  # below β = 1 a user may fade away, so measure against its best rate
    if beta > 0:
        present = rayleigh.gains(direct, V)[:, 0]
        if (off := present < 1e-200).any():  # U′ is infinite at 0, so start from MRT
            V = np.where(off[:, None, None], mrt(row, own)[:, :, None], V)
            present = rayleigh.gains(direct, V)[:, 0]
        gain = present if beta >= 1 else gain
    reference = np.log1p(xi * gain)
    log_utility = np.log(weight) + (1 - beta) * np.log(reference / LN2)
    ceiling = np.log(np.maximum(HIGHEST_COST / np.maximum(traces, 1e-30), 1.0))
    costs = np.exp(np.minimum(prices - log_utility[:, None], ceiling))
    costs[:, own] = 0.0
    # The prices are linear, so all the cross links act as one, and a vector is always optimal.
    pair = np.concatenate([direct, fast.gradient_matrix(row, costs)[:, None]], 1)
    V, certified = fast.maximise(pair, _Profit(beta, xi, reference), V)
    return V[:, :, :1], certified & factors.is_vector(V)


def _part_way(old: np.ndarray, new: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Go a share `length` (B,) of the way between two beams, in direction and in amplitude."""
    overlap = np.vecdot(new[:, :, 0], old[:, :, 0])
    aligned = new * np.exp(1j * np.angle(overlap))[:, None, None]
    mixed = old + length[:, None, None] * (aligned - old)
    before, after, norm = (np.sqrt(factors.power(V)) for V in (old, new, mixed))
    mixed *= ((before + length * (after - before)) / np.maximum(norm, 1e-300))[:, None, None]
    return np.where((length < 1)[:, None, None], mixed, new)


class Wmmse(ParallelPricing):
    """Weighted MMSE for the sum of outage rates, with the messages of parallel pricing.

    1/ξ is concave in the interference, so its tangent turns each rate into a lower bound of the
    form log2(1 + signal / (noise + interference)). One WMMSE step on it never lowers the sum.
    """

    def schedule(self, stations: int) -> Schedule:
        return replace(super().schedule(stations), guard="none")

    def answer(self, turn: Turn) -> Move:
        """w ← (m Q[i,i] + Σ_j π[i,j] Q[i,j] + μ I)⁻¹ α ξ Q[i,i] w / ln 2.

        m = α ξ γ / ((1 + γ) ln 2), where γ is the user's threshold SINR.
        """
        row, own, prices = prices_heard(turn)
        gain, interference = split_column(turn.column, turn.own_in_column)
        xi = solve_xi(interference, outage_budget(turn.outage[turn.station]))[0]
        scale, sinr = turn.weights[..., turn.station] * xi / LN2, xi * gain
        costs = np.exp(prices)
        costs[..., own] = scale * sinr / (1.0 + sinr)
        matrix = np.einsum("...m,...mab->...ab", costs, row)
        image = (row[..., own, :, :] @ factors.as_factor(turn.beam))[..., 0]
        beam = _within_power(matrix, scale[..., None] * image)
        return Move(beam=beam * factors.live_antennas(row))


def _within_power(matrix: np.ndarray, side: np.ndarray) -> np.ndarray:
    """w = (matrix + μ I)⁻¹ side, for the least μ ≥ 0 that gives ‖w‖ ≤ 1."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-15 * values[..., -1:] + 1e-300)  # what is less is rounding
    parts = (side[..., None, :] @ vectors.conj())[..., 0, :]
    mu = np.maximum(abs(parts) - values, 0.0).max(-1, keepdims=True)
    # 1 / ‖w‖ is concave in μ, so Newton's method rises to the root.
    for _ in range(50):
        shares = (abs(parts) / (values + mu)) ** 2
        power = shares.sum(-1, keepdims=True)
        over = power > 1 + 1e-12
        if not over.any():
            break
        slope = np.where(over, (shares / (values + mu)).sum(-1, keepdims=True), np.inf)
        mu = mu + power * (np.sqrt(power) - 1) / slope
    beam = (vectors @ (parts / (values + mu))[..., None])[..., 0]
    return beam / np.maximum(np.linalg.norm(beam, axis=-1, keepdims=True), 1.0)
