"""`wire_bytes` against the kernel's count of a deployed run: python benchmarks/wire.py [K]

Needs root and `ip`. The roles run with their keys, in a network namespace of their own.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import kernel

import cobeam

SCHEMES = ("sca", "pricing", "parallel-pricing", "hub", "central-pricing", "exchange", "tdma")


def main(stations: int) -> None:
    print("| scheme | antennas | bytes | `wire_bytes` | the kernel | error |")
    for antennas in (8, 32):
        scenario = cobeam.generate(stations=stations, antennas=antennas, seed=0)
        for name in SCHEMES:
            result, seen = kernel.counted_run(scenario, f"--algorithm={name}")
            sent = result.traffic
            counts = " | ".join(f"{count:,}" for count in (sent.bytes, sent.wire_bytes, seen))
            print(f"| `{name}` | {antennas} | {counts} | {sent.wire_bytes / seen - 1:+.0%} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 6)
