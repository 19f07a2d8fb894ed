"""How much faster the `fast` solver is than CVXPY, as ratios of CPU time within one run.

Run: python benchmarks/solver.py [--short | --large]. It exits with 1 if a ratio misses its target.
`--large` adds CVXPY at Nt = 64, which takes minutes and gigabytes.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

import cobeam
from cobeam_maths import baselines
from cobeam_maths.methods.sca import Sca
from cobeam_maths.outage.rayleigh import LN2, gain_table, gains
from cobeam_maths.surrogate import bars_at
from protocol.settings import Settings

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))
from maths_helpers import solve, turn_of
from random_networks import networks

OUTAGE = 0.1


def cpu_seconds(job: Callable[[], object], repeats: int = 1) -> float:
    """The median CPU time of a job."""
    times = []
    for _ in range(repeats):
        begin = time.process_time()
        job()
        times.append(time.process_time() - begin)
    return statistics.median(times)


class CompiledTurn:
    """The paper's turn for the sum utility, compiled once, with the bars as CVXPY parameters."""

    def __init__(self, row: np.ndarray, station: int) -> None:
        users, antennas = len(row), row.shape[-1]
        self.row, self.station = row, station
        self.W = cp.Variable((antennas, antennas), hermitian=True)
        self.x_bar = cp.Parameter((users, users))  # [user, station]
        self.inverse, self.slope = (cp.Parameter(users, nonneg=True) for _ in range(2))
        x, y, z = (cp.Variable(users) for _ in range(3))
        constraints = [self.W >> 0, cp.real(cp.trace(self.W)) <= 1]
        for j in range(users):
            t = cp.real(cp.trace(self.W @ row[j]))
            logs = [x[j] if k == station else self.x_bar[j, k] for k in range(users)]
            own = logs.pop(j)
            constraints += [
                cp.exp(own) <= t
                if j == station
                else self.inverse[j] * t <= x[j] - self.x_bar[j, station] + 1,
                z[j] + cp.sum(cp.logistic(cp.hstack(logs) - own + y[j])) <= -np.log1p(-OUTAGE),
                cp.exp(y[j] - own) <= z[j],
            ]
        self.problem = cp.Problem(cp.Maximize(self.slope @ y), constraints)
        assert self.problem.is_dpp()

    def __call__(self, T: np.ndarray) -> None:
        sinr = bars_at(T[None], np.ones(len(T)), np.array(OUTAGE), 0.0).xi[0] * T.diagonal()
        self.x_bar.value = np.log(T.T)
        self.inverse.value = 1 / T[self.station]
        self.slope.value = sinr / (1 + sinr) / LN2 / len(T)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.problem.solve(solver="CLARABEL")

    def gains(self) -> np.ndarray:
        return np.einsum("ab,jba->j", self.W.value, self.row).real


def time_turns(antennas: int, rounds: int, rivals: int) -> np.ndarray:
    """Mean seconds of a turn at K = 6: fast, CVXPY built each time, and CVXPY compiled once.

    The turns are those of one run from MRT. The first `rivals` stations are timed.
    """
    Q = networks(1, 6, antennas)[0]
    beams = np.stack([baselines.mrt(Q[k], k) for k in range(6)])
    T, states = gain_table(Q, beams), list(beams[:, :, None])
    compiled = [CompiledTurn(Q[k], k) for k in range(rivals)]
    for model in compiled:
        model(T)
    fast, conic, times = Sca(Settings()), Sca(Settings(solver="clarabel")), []
    for k in list(range(6)) * rounds:
        turn = turn_of(Q[k], k, states[k], T, 1 / 6, OUTAGE, 0.0)
        V = np.asarray(fast.move(turn).beam)
        ours, theirs = cpu_seconds(partial(fast.move, turn), 5), [np.nan, np.nan]
        if k < rivals:
            theirs = [cpu_seconds(partial(conic.move, turn)), cpu_seconds(partial(compiled[k], T))]
            np.testing.assert_allclose(compiled[k].gains(), gains(Q[k], V), rtol=0.01)
        times.append([ours, *theirs])
        states[k], T[k] = V, gains(Q[k], V)
    return np.mean(times, 0)


def time_runs(algorithm: str, stations: int, draws: int, rival_draws: int) -> tuple[float, float]:
    """Seconds per solve in whole runs at Nt = 8: fast on `draws` at once, and CVXPY."""
    Q = networks(max(draws, rival_draws), stations, 8)

    def per_solve(some: np.ndarray, solver: str) -> float:
        begin = time.process_time()
        outcomes = solve(some, algorithm, tolerance=0.01, solver=solver)
        return (time.process_time() - begin) / sum(outcome.turns for outcome in outcomes)

    pairs = [
        (per_solve(Q[:draws] if draws > 1 else Q[[b]], "fast"), per_solve(Q[[b]], "clarabel"))
        for b in range(rival_draws)
    ]
    fast, slow = np.mean(pairs, 0)
    return fast, slow


def time_in_memory(rounds: int) -> np.ndarray:
    """Seconds per turn of whole runs of sca in memory, with all their messages: fast and CVXPY."""
    scenario = cobeam.Scenario(networks(1, 6, 8)[0], power=1.0, noise=1.0)
    run = partial(cobeam.run, scenario, in_process=True, tolerance=0, max_rounds=rounds)
    fast = cpu_seconds(run, 9)
    return np.array([fast, cpu_seconds(partial(run, solver="clarabel"))]) / (6 * rounds)


def report(name: str, fast: float, slow: float, target: int = 0) -> bool:
    """Print one row. Returns whether it meets its target."""
    met = slow / fast >= target
    verdict = f"target {target}: {'met' if met else 'MISSED'}" if target else ""
    print(f"{name:58}{fast * 1e3:9.3f} ms{slow * 1e3:11.1f} ms{slow / fast:9.0f}x  {verdict}")
    return met


def main() -> int:
    print(f"{'per solve':58}{'fast':>12}{'CVXPY':>14}")
    short = "--short" in sys.argv
    fast, built, compiled = time_turns(8, rounds=1 if short else 5, rivals=6)
    met = [
        report("one turn, K=6 Nt=8, against CVXPY built and solved", fast, built, 200),
        report("one turn, K=6 Nt=8, against CVXPY compiled once", fast, compiled, 30),
        report("the same in memory, messages included", *time_in_memory(20), 175),
    ]
    if short:
        return 0 if all(met) else 1
    met += [
        report("Algorithm 1, K=6 Nt=8, one network", *time_runs("central", 6, 1, 3), 40),
        report("sca, K=4 Nt=8, 500 draws at once", *time_runs("sca", 4, 500, 3), 600),
        report("Algorithm 1, K=4 Nt=8, 500 draws at once", *time_runs("central", 4, 500, 3), 150),
    ]
    if "--large" in sys.argv:
        fast, built, compiled = time_turns(64, rounds=1, rivals=1)
        report("one turn, K=6 Nt=64, against CVXPY built and solved", fast, built)
        report("one turn, K=6 Nt=64, against CVXPY compiled once", fast, compiled)
    else:
        print(f"{'one turn, K=6 Nt=64':58}{time_turns(64, rounds=5, rivals=0)[0] * 1e3:9.3f} ms")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
