"""Run many seeded fault schedules on the in-memory driver: python benchmarks/faults.py [COUNT]

A schedule drops or duplicates up to a quarter of the frames, delays each by up to 3 s, and kills
roles between any two of their effects. Some also kill every role, fill a disk, interrupt the
coordinator, or lose a station for good. `make test` runs the first 200, and checks that three
planted bugs are caught.
"""

import sys
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import chaos


def main(count: int) -> int:
    kinds: Counter[str] = Counter()
    restarts = failures = 0
    began = time.perf_counter()
    for seed in range(count):
        try:
            kind, network = chaos.check(seed)
        except AssertionError as error:
            failures += 1
            print(f"schedule {seed} failed: {error!r}")
            continue
        kinds[kind] += 1
        restarts += network.restarts
    print(f"{count} schedules in {time.perf_counter() - began:.0f} s: {dict(kinds)}")
    print(f"{restarts} restarts, {failures} failures")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000))
