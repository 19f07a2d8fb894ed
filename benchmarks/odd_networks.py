"""Every built-in method on seeded networks that are odd but legal: no crash, no overstated rate.

Run: python benchmarks/odd_networks.py [NETWORKS]

Each of four passes gives every network another quarter of the methods, so a run that is cut short
has still met every network and every method. The exit status is 1 if any run fails.
"""

import sys
from collections import Counter
from pathlib import Path

from cobeam_maths.methods.registry import METHODS

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))
from odd_cases import check, odd_case

PASSES = 4


def main(networks: int = 2000) -> int:
    counts: Counter[str] = Counter()
    for number in range(PASSES):
        for seed in range(networks):
            scenario, options = odd_case(seed)
            for algorithm in list(METHODS)[(seed + number) % PASSES :: PASSES]:
                try:
                    counts["held" if check(scenario, algorithm, options) else "refused"] += 1
                except Exception as error:
                    counts["failed"] += 1
                    print(f"seed {seed}, {algorithm}, {options}: {error!r}", flush=True)
            if (seed + 1) % 250 == 0 or seed + 1 == networks:
                print(f"pass {number + 1}, {seed + 1} networks: {dict(counts)}", flush=True)
    return int(counts["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
