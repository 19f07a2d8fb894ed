"""The paper's convex problems in CVXPY, one draw at a time: the reference for the fast solver.

One model serves both algorithms: (36) frees one station, and (20) frees them all. Importing this
loads CVXPY, so call `Solver.require` first.
"""

import warnings

import cvxpy as cp
import numpy as np

from cobeam_maths import factors
from cobeam_maths.interface import RunSettings, Turn
from cobeam_maths.outage import rayleigh
from cobeam_maths.outage.rayleigh import GAIN_FLOOR, LN2
from cobeam_maths.solvers.registry import SOLVERS
from cobeam_maths.surrogate import Bars
from cobeam_maths.utility import mean_rate

SOLVER_NOISE = 1e-6  # an interior-point method leaves this share of power in unused directions
STALLED = 1e-6  # solvers often stall just short of their 1e-8; we accept errors up to this
GUARD_SLACK = 1e-7  # CVXPY's answers are accurate to about this share of the utility


_Gains = dict[int, list[tuple[cp.Expression, float]]]
"""gains[k][j], for each free station k: an expression, and the unit that makes it the gain."""
_Model = tuple[cp.Variable, list[cp.Expression], list[cp.Constraint]]


def _matrix_gains(row: np.ndarray, as_published: bool) -> _Model:
    """The relaxation (6), within the set (9): the variable W, its gains and its constraints."""
    antennas = row.shape[-1]
    W = cp.Variable((antennas, antennas), hermitian=True) if antennas > 1 else cp.Variable((1, 1))
    real = cp.real if antennas > 1 else lambda value: value
    gains = [real(cp.trace(W @ (Q if antennas > 1 else Q.real))) for Q in row]
    constraints = [W >> 0, real(cp.trace(W)) <= 1]
    if as_published:
        # A link too weak to reach δ with its share of the power would make the problem infeasible.
        reach = np.linalg.eigvalsh(row)[:, -1] / len(row)
        constraints += [
            t >= GAIN_FLOOR for t, r in zip(gains, reach, strict=True) if r > GAIN_FLOOR
        ]
    return W, gains, constraints


def _vector_gains(row: np.ndarray, station: int, beam: np.ndarray) -> _Model:
    """The variant for ECOS, in the beam's real and imaginary parts, with a tangent own gain."""
    w = cp.Variable(2 * len(beam))
    values, vectors = np.linalg.eigh(row)
    roots = np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.conj().mT
    gains = [cp.sum_squares(np.block([[r.real, -r.imag], [r.imag, r.real]]) @ w) for r in roots]
    image = row[station] @ beam
    gains[station] = 2 * np.concatenate([image.real, image.imag]) @ w - np.vdot(beam, image).real
    return w, gains, [cp.norm(w) <= 1]


def _user_constraints(at: Bars, j: int, gains: _Gains, rate: cp.Expression) -> list[cp.Constraint]:
    """(13b) to (13f) for user j, where gains[k][j] is free for some stations k."""
    bars, constraints = at.interference[j], []
    y, z = cp.Variable(), cp.Variable()
    x_own = np.log(at.own[j])
    if j in gains:
        x_own, (gain, unit) = cp.Variable(), gains[j][j]
        constraints.append(cp.exp(x_own - np.log(unit)) <= gain)
    outage = z
    for k in np.flatnonzero(bars).tolist():
        x = x_bar = np.log(bars[k])
        if k in gains:
            x = cp.Variable()
            gain, unit = gains[k][j]
            constraints.append(gain <= bars[k] / unit * (x - x_bar + 1))
        outage = outage + cp.logistic(x - x_own + y)
    sinr = at.xi[j] * at.own[j]
    return [
        *constraints,
        outage <= at.budget[j],
        cp.exp(y - x_own) <= z,
        rate <= (np.log1p(sinr) + sinr / (1 + sinr) * (y - np.log(sinr))) / LN2,
    ]


def _problem(at: Bars, gains: _Gains, constraints: list[cp.Constraint], nonneg: bool) -> cp.Problem:
    users = np.flatnonzero(at.share)
    rates = cp.Variable(len(users), nonneg=nonneg)
    for place, j in enumerate(users.tolist()):
        constraints += _user_constraints(at, j, gains, rates[place])
    ratio = cp.multiply(rates, LN2 / np.log1p(at.xi * at.own)[users])
    if at.beta == 0:
        utility = ratio - 1
    elif at.beta == 1:
        utility = cp.log(ratio)
    else:
        utility = (cp.power(ratio, 1 - at.beta) - 1) / (1 - at.beta)
    return cp.Problem(cp.Maximize(at.share[users] @ utility), constraints)


def _factor(value: np.ndarray) -> np.ndarray:
    """A solver's answer as a factor within the power limit."""
    if value.ndim == 1:
        V = (value[: len(value) // 2] + 1j * value[len(value) // 2 :])[:, None]
    else:
        powers, vectors = np.linalg.eigh(value.astype(complex))
        kept = max(1, np.count_nonzero(powers > max(SOLVER_NOISE * powers[-1], 1e-8)))
        V = (vectors * np.sqrt(np.maximum(powers, 0)))[:, ::-1][:, :kept]
        V = V * np.sqrt(max(powers.sum(), 0.0) / (factors.power(V) + 1e-300))
    return V / np.sqrt(np.maximum(factors.power(V), 1.0))


def solve(
    rows: dict[int, np.ndarray], states: dict[int, np.ndarray], at: Bars, settings: RunSettings
) -> tuple[dict[int, np.ndarray], bool, float]:
    """Maximise one draw's bound over the stations in `rows` (K, Nt, Nt), from states (Nt, r).

    Returns their new states, whether the solver succeeded, and its value of F.
    If it fails or stalls, the old states come back, with NaN.
    """
    solver, as_published = SOLVERS[settings.solver], settings.as_published
    variables, gains, constraints = {}, {}, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate solve is reported through its status
        for k, row in rows.items():
            if solver.in_vector:
                # ECOS fails on raw 60 dB gains, so each is measured against its present value.
                units = np.maximum(at.interference[:, k], 1.0)
                units[k] = max(at.own[k], 1.0)
                beam = states[k][:, 0]
                variables[k], values, own = _vector_gains(row / units[:, None, None], k, beam)
            else:
                units = np.ones(len(row))
                variables[k], values, own = _matrix_gains(row, as_published)
            gains[k] = list(zip(values, units, strict=True))
            constraints += own
        # Only the paper's Algorithm 1 asks that the bound on each rate stays above 0.
        problem = _problem(at, gains, constraints, as_published and len(rows) > 1)
        tolerances = dict.fromkeys(solver.tolerances, STALLED)
        try:
            problem.solve(solver=str(solver.conic).upper(), **tolerances)
        except (cp.SolverError, ValueError, ArithmeticError):
            return states, False, np.nan
    answers = {k: variable.value for k, variable in variables.items()}
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or not all(
        np.isfinite(answer).all() for answer in answers.values()
    ):
        return states, False, np.nan
    new = {k: _factor(answers[k]) * factors.live_antennas(rows[k])[:, None] for k in rows}
    new = {k: factors.reduce_rank(rows[k][None], V[None])[0] for k, V in new.items()}
    return new, True, float(problem.value)


def step(
    rows: dict[int, np.ndarray], V: np.ndarray, at: Bars, turn: Turn, settings: RunSettings
) -> tuple[np.ndarray, np.ndarray]:
    """`solve` every draw, for n stations with rows (B, K, Nt, Nt) and states V (B, n, Nt, r).

    Returns their new states, and which solves succeeded (B,). Unless `as_published`, an answer
    that lowers the utility of the `turn`'s table by more than rounding is not taken.
    """
    stations = list(rows)
    new, solved = np.zeros_like(V[..., :1]), np.ones(len(V), bool)
    for draw in np.flatnonzero(at.share[:, stations].any(-1)).tolist():
        free = {k: place for place, k in enumerate(stations) if at.share[draw, k]}
        states = {k: V[draw, place] for k, place in free.items()}
        links = {k: rows[k][draw] for k in free}
        found, solved[draw], _ = solve(links, states, at.take(draw), settings)
        for k, place in free.items():
            new = factors.store(new, (draw, place), found[k])
    if not settings.as_published:
        T = np.reshape(np.asarray(turn.table), at.interference.shape)
        after = T.copy()
        for place, k in enumerate(stations):
            after[:, k] = rayleigh.gains(rows[k], new[:, place])
        rates = rayleigh.rates(np.stack([T, after]), turn.outage)
        before, now = mean_rate(rates, turn.stage_weights * (at.share > 0), at.beta)
        worse = now < before * (1 - GUARD_SLACK)
        new, solved = factors.store(new, worse, V[worse]), solved & ~worse
    return factors.trim(new), solved
