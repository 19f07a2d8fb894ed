"""How good the methods' answers are. Nothing here is timed.

Run: python benchmarks/quality.py [utilities] [rivals] [certificates] [gaps] [stopping]
"""

import itertools
import math
import sys
from pathlib import Path

import numpy as np

from cobeam_maths import exhaustive
from cobeam_maths.utility import mean_rate

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))
from maths_helpers import mean_utility, solve
from random_networks import networks


def utilities() -> None:
    print("Mean rate (rounds), K=6 Nt=8, 10 dB, eta 0.4, 100 draws")
    Q = networks(100, 6, 8)
    for beta, tolerance in ((0.0, 0.01), (0.0, 1e-3), (1.0, 1e-3), (math.inf, 1e-3)):
        cells = []
        for algorithm in ("mrt", "sca", "central", "pricing", "parallel-pricing"):
            rule = "utility" if tolerance == 0.01 else "rates"  # the paper's, or the default
            run = solve(Q, algorithm, beta, tolerance=tolerance, stop_on=rule)
            rounds = np.mean([outcome.rounds for outcome in run])
            cells.append(f"{algorithm} {mean_utility(run):.3f} ({rounds:.1f})")
        print(f"  beta {beta}, tolerance {tolerance}:", ", ".join(cells))


def stopping() -> None:
    print("Runs that end over 2% below the same run at 1e-6, Nt=8, sum utility, 500 draws")
    for algorithm, stations in itertools.product(("sca", "pricing"), (4, 6)):
        Q = networks(500, stations, 8)
        patient = solve(Q, algorithm, tolerance=1e-6, max_rounds=500)
        for rule in ("rates", "utility"):
            run = solve(Q, algorithm, stop_on=rule)
            utilities = np.array([outcome.utility for outcome in run])
            cells = [f"{np.mean([outcome.rounds for outcome in run]):.1f} rounds"]
            for limit in (100, 500):
                best = np.array([outcome.history[: limit + 1][-1] for outcome in patient])
                cells.append(f"{np.mean(utilities < 0.98 * best):.1%} against {limit} rounds")
            cells.append(f"{np.mean([one.stop != 'converged' for one in run]):.1%} reach the limit")
            print(f"  {algorithm}, K={stations}, on the {rule}:", ", ".join(cells), flush=True)


def certificates() -> None:
    print("Uncertified turns of sca, -10 to 70 dB")
    shapes = [(4, 4, None, "paper"), (4, 8, 2, "paper"), (6, 4, None, "diagonal")]
    shapes += [(8, 3, None, "paper"), (6, 8, None, "spread")]
    for beta in (0.0, 1.0, 2.0, math.inf):
        run = []
        for stations, antennas, rank, kind in shapes:
            Q = [networks(8, stations, antennas, db, 0.4, rank, kind) for db in range(-10, 71, 20)]
            run += solve(np.concatenate(Q), "sca", beta)
        print(f"  beta {beta}: {sum(o.uncertified for o in run)} of {sum(o.turns for o in run)}")


def gaps() -> None:
    print("Shortfall of pricing from the exhaustive search, K=2 Nt=4, sum utility, 100 draws")
    for snr_db in (0, 10, 20):
        worst = {1: -1.0, 8: -1.0}
        for eta in np.linspace(0.1, 1, 10):
            Q = networks(100, 2, 4, snr_db, eta)
            best = mean_rate(exhaustive.search(Q, [1, 1], 0.1, 0.0)[1], [1, 1], 0.0).mean()
            for starts, gap in worst.items():
                worst[starts] = max(
                    gap, 1 - mean_utility(solve(Q, "pricing", starts=starts)) / best
                )
        print(f"  {snr_db} dB, at the worst eta: one start {worst[1]:.3%}, eight {worst[8]:.3%}")


def rivals() -> None:
    print("Mean rate (rounds) on the draws of `utilities`, sum utility")
    Q = networks(100, 6, 8)
    for algorithm in ("tdma", "zf-subspace", "slnr", "wmmse"):
        run = solve(Q, algorithm)
        rounds = np.mean([outcome.rounds for outcome in run])
        print(f"  {algorithm} {mean_utility(run):.3f} ({rounds:.1f})")


if __name__ == "__main__":
    for part in (utilities, rivals, certificates, gaps, stopping):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
