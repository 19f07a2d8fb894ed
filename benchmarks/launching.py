"""`hub` on 183 urban cells, one real process each: python benchmarks/launching.py [RINGS]"""

import sys

import numpy as np
import psutil

import cobeam


def main(rings: int) -> None:
    scenario = cobeam.generate("uma", rings=rings, keep_links=64)
    options = {"algorithm": "hub", "utility": "geometric", "slots": 1, "deadline": 120}
    seen = {}

    def look(round_number: int, _: float) -> None:
        if not seen:
            children = psutil.Process().children()
            seen["processes"] = len(children)
            seen["GB"] = sum(child.memory_full_info().pss for child in children) / 1e9

    real = cobeam.run(scenario, progress=look, join_deadline=900, **options)
    memory = cobeam.run(scenario, in_process=True, **options)
    print(
        f"{seen['processes']} processes in {seen['GB']:.1f} GB: {real.rounds} rounds in "
        f"{real.seconds.coordination:.1f} s, and {real.seconds.total:.0f} s in all"
    )
    if not np.array_equal(real.rates, memory.rates):
        sys.exit("the rates differ from those of the run in memory")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 4)
