"""The simulated clock against real processes: python benchmarks/clock.py [REPEATS]

Run it on an idle machine. A row is marked when more nodes work at once than there are cores, as
the simulated clock gives each node its own.
"""

import sys

import numpy as np

import cobeam

SCHEMES = ("sca", "pricing", "parallel-pricing", "hub", "central", "central-pricing", "exchange")
LINKS = ("none", "fibre", "dsl")


def main(repeats: int) -> None:
    print(f"simulated / real − 1, medians of {repeats}, Nt = 8; * solves outnumber the cores")
    print(f"| K | scheme | {' | '.join(LINKS)} |")
    for stations in (2, 6):
        scenario = cobeam.generate(stations=stations, antennas=8)
        for name in SCHEMES:
            cells = []
            for link in LINKS:
                runs = [
                    cobeam.run(scenario, algorithm=name, link=link, in_process=in_process)
                    for _ in range(repeats)
                    for in_process in (True, False)
                ]
                seconds = np.reshape([run.seconds.coordination for run in runs], (repeats, 2))
                simulated, real = np.median(seconds, axis=0)
                cells.append(f"{simulated / real - 1:+.0%} of {1e3 * real:.0f} ms")
            mark = " *" if runs[-1].parallel_solves > runs[-1].cores else ""
            print(f"| {stations} | `{name}`{mark} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
