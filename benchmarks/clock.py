"""How far the clocks can be trusted: python benchmarks/clock.py [real|counted|picks|updates]

real: against real processes. Run it on an idle machine. A row is marked when more nodes work at
    once than there are cores, as the simulated clock gives each node its own.
counted: the counted time, by which `compare` picks, against that on the simulated clock.
picks: whether identical calls of `compare --in-process` agree. Run it on a busy machine.
updates: a track's time for an update, against that of a warm run on the same instants.
"""

import os
import subprocess
import sys
import time
from collections import Counter

import numpy as np

import cobeam

SCHEMES = ("sca", "pricing", "parallel-pricing", "hub", "central", "central-pricing", "exchange")
LINKS = ("none", "fibre", "dsl")


def real(repeats: int = 3) -> None:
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


def counted() -> None:
    networks = {
        "4 random, Nt = 8": (None, "sca,central,exchange"),
        "9 uma, Nt = 8": (cobeam.generate("uma", stations=9), "sca,central,parallel-pricing"),
        "3 uma, Nt = 64": (cobeam.generate("uma", stations=3, antennas=64), "sca,central"),
        "21 uma, Nt = 8": (cobeam.generate("uma"), "central-pricing"),
        "21 uma, Nt = 64": (cobeam.generate("uma", antennas=64), ""),
    }
    options = {"in_process": True, "utility": "geometric", "link": "fibre"}
    print("counted / simulated time, on fibre")
    for name, (scenario, others) in networks.items():
        rows = cobeam.compare(scenario, f"hub,sketch,central-hub,{others}", **options).rows()
        ratios = (f"{row['scheme']} {row['counted_seconds'] / row['seconds']:.2f}" for row in rows)
        print(f"{name}: {', '.join(ratios)}", flush=True)


def picks(calls: int = 20) -> None:
    for link in ("none", "fibre"):
        command = [sys.executable, "-m", "cobeam", "compare", "--in-process", "--link", link]
        answers = [
            subprocess.run(command, capture_output=True, text=True, check=True).stdout
            for _ in range(calls)
        ]
        found = Counter(answer.partition(".")[0] for answer in answers)
        print(f"--link {link}: {dict(found)}, at a load of {os.getloadavg()[0]:.1f}", flush=True)


def updates() -> None:
    print("| antennas | scheme | track, ms | warm run, ms | ratio | the whole run's processor ms |")
    for antennas in (8, 64):
        for name in ("hub", "central-hub"):
            city, known = {"model": "uma", "antennas": antennas, "speed_kmh": 3}, []
            found = cobeam.track(
                city,
                name,
                seconds=4,
                period_ms=500,
                progress=lambda _, scenario, known=known: known.append(scenario),
            )
            options = {"algorithm": name, "utility": "geometric", "in_process": True}
            last, times_ms = cobeam.run(known[0], **options), []
            for scenario in known[1:]:
                began = time.process_time()
                last = cobeam.run(scenario, start=last, **options)
                times_ms.append([last.seconds.coordination, time.process_time() - began])
            tracked, (warm, whole) = found.schemes[0].update_ms, 1e3 * np.mean(times_ms, axis=0)
            figures = f"{tracked:.0f} | {warm:.0f} | {tracked / warm:.2f} | {whole:.0f}"
            print(f"| {antennas} | `{name}` | {figures} |", flush=True)


if __name__ == "__main__":
    parts = {"real": real, "counted": counted, "picks": picks, "updates": updates}
    parts[sys.argv[1] if sys.argv[1:] else "real"]()
