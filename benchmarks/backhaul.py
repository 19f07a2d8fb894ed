"""Rate, traffic and time of the schemes: python benchmarks/backhaul.py [DRAWS]

It prints the tables of docs/choosing.md. Runs are in memory, and the simulated clock charges
measured times, so use an idle machine. A centre or hub has a fast line, as an operator's would.
"""

import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a core for each node

import numpy as np

import cobeam
from protocol.settings import applicable

HEADINGS = "| utility | hops | values | wire kB | kB a site | ms on `fibre` | ms on `dsl` |"
SMALL = (
    *(("sca", {}), ("sca", {"bits": 8}), ("pricing", {}), ("parallel-pricing", {}), ("hub", {})),
    *(("sketch", {}), ("central", {}), ("central-pricing", {}), ("central-hub", {})),
    *(("exchange", {}), ("slnr", {}), ("mrt", {}), ("tdma", {})),
)
CITY = (
    *(("hub", {}), ("sketch", {}), ("central-hub", {}), ("central-hub-low-rank", {})),
    *(("hub", {"slots": 1}), ("central-pricing", {}), ("parallel-pricing", {}), ("slnr", {})),
)


def run(scenario: cobeam.Scenario, algorithm: str, **options) -> cobeam.Result:
    shared = applicable({"utility": "geometric", "centre_link": "ideal"}, algorithm)
    return cobeam.run(scenario, algorithm=algorithm, in_process=True, **shared | options)


def row(scenarios: list[cobeam.Scenario], algorithm: str, options: dict) -> str:
    found = []
    for scenario in scenarios:
        fibre, dsl = (run(scenario, algorithm, link=link, **options) for link in ("fibre", "dsl"))
        sent = dsl.traffic
        sizes = (sent.values, sent.wire_bytes / 1e3, sent.site_bytes / 1e3)
        times = (1e3 * fibre.seconds.coordination, 1e3 * dsl.seconds.coordination)
        found.append((dsl.utility, dsl.hops, *sizes, *times))
    utility, *costs = np.mean(found, axis=0)
    name = " ".join([algorithm, *(f"--{key} {value}" for key, value in options.items())])
    return f"| `{name}` | {utility:.3f} | {' | '.join(f'{cost:,.0f}' for cost in costs)} |"


def small_network(draws: int) -> None:
    print(f"the paper's model, K = 6, Nt = 8, {draws} draws\n| scheme {HEADINGS}")
    scenarios = [cobeam.generate(stations=6, antennas=8, seed=seed) for seed in range(draws)]
    for name in ("central-hub", "sketch"):  # so that no scheme's time holds an import
        run(scenarios[0], name)
    for scheme in SMALL:
        print(row(scenarios, *scheme), flush=True)


def city(draws: int) -> None:
    print(f"\n21 hex cells, {draws} draws\n| Nt | scheme {HEADINGS}")
    for antennas in (8, 32, 64):
        scenarios = [cobeam.generate("hex", antennas=antennas, seed=seed) for seed in range(draws)]
        for scheme in CITY:
            print(f"| {antennas} {row(scenarios, *scheme)}", flush=True)


def restarts(draws: int) -> None:
    """Rounds from a converged result against rounds from MRT, after a small change of Q."""
    print(f"\nrestarts after mixing 2% of a new draw into every covariance, {draws} draws")
    for name in ("sca", "pricing", "parallel-pricing", "hub"):
        found = []
        for seed in range(draws):
            old, other = (
                cobeam.generate(stations=6, antennas=8, seed=s) for s in (seed, seed + 1000)
            )
            new = cobeam.Scenario(0.98 * old.Q + 0.02 * other.Q, old.noise)
            cold, warm = run(new, name), run(new, name, start=run(old, name))
            found.append((warm.rounds, cold.rounds, warm.utility, cold.utility))
        warm_rounds, cold_rounds, warm_mean, cold_mean = np.mean(found, axis=0)
        print(
            f"{name}: {warm_rounds:.1f} rounds against {cold_rounds:.1f}, "
            f"for {warm_mean / cold_mean:.2%} of the utility"
        )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    small_network(count)
    city(max(count // 10, 1))
    restarts(max(count // 3, 1))
