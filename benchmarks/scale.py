"""Cities of up to 10,101 cells: python benchmarks/scale.py [--short] [--release FOLDER] [PART...]

Times are CPU seconds unless they say otherwise. Each sized run has a fresh process, so that its
peak memory is its own.
"""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import psutil

import cobeam
from cobeam_maths.hub import steering
from cobeam_maths.hub.timetable import Timetable

METHODS = ("sca", "pricing", "parallel-pricing")
HUB = {"algorithm": "hub", "utility": "geometric"}
NETWORKS = {
    "993 cells": {"rings": 10},
    "57 cells of 10 users, 4x8": {"rings": 2, "users_per_cell": 10, "antennas": "4x8"},
}
TIMED_RUN = """
import json, resource, time, cobeam
options = dict({options}, in_process=True)
cobeam.run(cobeam.generate("uma", rings=0), **options)  # pays for the imports
scenario = cobeam.generate("uma", **{network})
began = time.process_time()
result = cobeam.run(scenario, **options)
seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([seconds, peak * 1024 / 1e9, result.utility, result.rounds]))
"""


def timed(work: Callable, *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    began = time.process_time()
    return work(*arguments, **keywords), time.process_time() - began


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def apart(work: Callable, *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, arguments)


def times_mrt(result: cobeam.Result) -> float:
    return result.utility / np.exp(np.log(result.mrt_rates).mean())


def _sized_run(rings: int) -> float:
    cobeam.run(cobeam.generate("uma", rings=0), in_process=True, **HUB)  # pays for the imports
    scenario, made_s = timed(cobeam.generate, "uma", rings=rings, keep_links=32, rayleigh=True)
    result, run_s = timed(cobeam.run, scenario, in_process=True, slots=1, **HUB)
    print(
        f"{scenario.stations:,} cells: generated in {made_s:.1f} s, solved in {run_s:.1f} s "
        f"({run_s / scenario.stations * 1e3:.2f} ms a cell), {result.hops} hops, {result.stop}, "
        f"{times_mrt(result):.2f} × MRT, {result.traffic.wire_bytes / scenario.stations:,.0f} wire "
        f"bytes a cell, {peak_gb():.2f} GB",
        flush=True,
    )
    return run_s / scenario.stations


def growth(given: argparse.Namespace) -> None:
    each_s = [apart(_sized_run, rings) for rings in ((4, 10) if given.short else (10, 18, 33))]
    print(f"time a cell, the largest over the smallest: {each_s[-1] / each_s[0]:.2f}")


def _algebra_of_a_round(network: dict[str, Any]) -> float:
    """Every station's matrix products, solves and eigenvectors, with nothing in between."""
    scenario, seconds = cobeam.generate("uma", **network), 0.0
    timetable = Timetable(scenario.network, "auto", 0)
    for k in range(scenario.stations):
        row = steering.pack(scenario.row(k).scaled())
        first = steering.open_station(row, k, timetable, [], 1.0)
        links, weights = row.reshape(len(row), -1), first.cross.T * 0.01
        cost = np.eye(row.shape[-1]) + steering.unpack(np.tensordot(weights, row, 1))
        roots = first.station.roots[first.station.turns]
        began = time.process_time()
        sums, images = weights @ links, np.linalg.solve(cost, roots)
        images @ steering._top_eigenvector(roots.conj().mT @ images)
        links @ sums.T  # as large as the product that gives the gains
        seconds += time.process_time() - began
    return seconds


def _timed_run(checkout: Path, network: dict[str, Any], options: dict[str, Any]) -> list[float]:
    done = subprocess.run(
        [sys.executable, "-c", TIMED_RUN.format(network=network, options=options)],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
        capture_output=True,
        check=True,
    )
    return json.loads(done.stdout)


def release(given: argparse.Namespace) -> None:
    """`hub` at its defaults against version 1.1, and against its own linear algebra.

    The two versions take turns, and the quicker run of each counts. Memory includes generating.
    """
    if given.release is None:
        print("release: give --release, a checkout of 58600d0")
        return
    versions = [(given.release, HUB), (Path(__file__).parents[1], HUB | {"radio": "shannon"})]
    for name, network in NETWORKS.items():
        if given.short:
            name, network = f"in place of {name}, 21 cells", network | {"rings": 1}
        runs = [
            [_timed_run(checkout, network, options) for checkout, options in versions]
            for _ in range(1 if given.short else 2)
        ]
        (old_s, old_gb, old, _), (new_s, new_gb, new, rounds) = np.min(runs, axis=0)
        # The opening steers too, and the last round only rates the rays.
        algebra_s = rounds * apart(_algebra_of_a_round, network)
        print(
            f"{name}: {new_s:.1f} s against {old_s:.1f} s, {old_s / new_s:.2f} times faster; "
            f"{new_gb:.2f} GB against {old_gb:.2f} GB, {new_gb / old_gb:.0%}; {new / old:.2%} of "
            f"the utility; {new_s / algebra_s:.1f} times its linear algebra ({algebra_s:.1f} s)",
            flush=True,
        )


def processes(given: argparse.Namespace) -> None:
    """Memory is summed over the agents and this process, shared pages once for each."""
    runs = [
        ({"model": "uma", "rings": 1 if given.short else 4}, HUB),
        ({"model": "hex", "rings": 1 if given.short else 2}, {"utility": "geometric"}),
    ]
    for model, options in runs:
        scenario, resident = cobeam.generate(**model), []

        def measure(round_: int, _: float, resident: list[int] = resident) -> None:
            if round_ % 5 == 1:
                me = psutil.Process()
                resident.append(sum(p.memory_info().rss for p in (me, *me.children())))

        patience = {"deadline": 120, "join_deadline": 1200}  # the processes far outnumber the cores
        result = cobeam.run(scenario, progress=measure, **options, **patience)
        same = np.array_equal(result.rates, cobeam.run(scenario, in_process=True, **options).rates)
        print(
            f"{scenario.name}, {result.algorithm}: {result.stop} in {result.rounds} rounds, "
            f"{times_mrt(result):.2f} × MRT, {max(resident) / 1e9:.1f} GB; by the clock "
            f"{result.seconds.total:.1f} s in all and {result.seconds.coordination:.1f} s to "
            f"coordinate; the rates are those in memory: {same}",
            flush=True,
        )


def sparse(given: argparse.Namespace) -> None:
    """183 cells with 64 and 32 links a user against all, and their promises on the full network."""
    for rayleigh, slots in ((True, 1), (False, "auto")):
        options = HUB | {"slots": slots}
        shares, broken = {64: [], 32: []}, 0
        for seed in range(1 if given.short else 3):
            settings = {"rings": 4, "rayleigh": rayleigh, "seed": seed}
            full = cobeam.generate("uma", keep_links=183, **settings)
            best = cobeam.run(full, in_process=True, **options).utility
            for links, found in shares.items():
                scenario = cobeam.generate("uma", keep_links=links, **settings)
                result = cobeam.run(scenario, in_process=True, **options)
                found.append(100 * result.utility / best)
                broken += len(cobeam.verify(full, result, draws=2000, seed=seed).broken)
        kept = (f"{n} links keep {np.mean(s):.1f}% {np.round(s, 1)}" for n, s in shares.items())
        print(
            f"{'Rayleigh' if rayleigh else 'rays'}, slots {slots}: "
            f"{'; '.join(kept)}; {broken} promises broken",
            flush=True,
        )


def save_ring(stations: int, path: str) -> None:
    """Four users a station and 33 links a user, from stations that stand in a ring."""
    serving = np.repeat(np.arange(stations), 4)
    link_station = (serving[:, None] + np.arange(33)) % stations
    Q = np.broadcast_to(np.eye(8), (link_station.size, 8, 8))
    link_user = np.repeat(np.arange(len(serving)), 33)
    scenario = cobeam.Scenario(
        Q, name="ring", serving=serving, link_station=link_station.ravel(), link_user=link_user
    )
    cobeam.save_scenario(scenario, path)
    print(f"{scenario}, {len(Q):,} links")


def limits(given: argparse.Namespace) -> None:
    """The largest scenario is built, saved and shown, each under caps of 12 GiB and 300 s."""

    def capped() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (12 << 30, 12 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (300, 300))

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "largest.npz")
        stations = 1000 if given.short else 30_000
        commands = [
            ["-c", f"import scale; scale.save_ring({stations}, {str(path)!r})"],
            ["-m", "cobeam", "scenario", "show", str(path)],
        ]
        for command in commands:
            child = subprocess.Popen(
                [sys.executable, *command], cwd=Path(__file__).parent, preexec_fn=capped
            )
            _, status, used = os.wait4(child.pid, 0)
            seconds, peak = used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e9
            print(f"status {status}: {seconds:.0f} s, {peak:.1f} GB", flush=True)


def neighbours(given: argparse.Namespace) -> None:
    for name in METHODS[1:]:
        rows = []
        for seed in range(1 if given.short else 5):
            options = {"algorithm": name, "utility": "geometric", "in_process": True}
            full, near = (
                cobeam.run(cobeam.generate("hex", rings=2, seed=seed), neighbours=n, **options)
                for n in (None, 16)
            )
            shares = (near.utility / full.utility, near.traffic.values / full.traffic.values)
            rows.append((full.utility / full.history[0], *shares, full.rounds, near.rounds))
        titles = ("times MRT", "utility with 16", "values with 16", "rounds", "rounds with 16")
        for title, column in zip(titles, np.transpose(rows), strict=True):
            print(f"57 cells, {name}, {title}: mean {column.mean():.3f} of {column.round(3)}")


def certificates(given: argparse.Namespace) -> None:
    for name in METHODS:
        runs = [
            cobeam.run(
                cobeam.generate("hex", rings=rings, antennas=antennas, seed=seed),
                algorithm=name,
                in_process=True,
            )
            for seed in range(1 if given.short else 3)
            for rings, antennas in ((2, 8), (1, 64))
        ]
        fall = max((-np.diff(r.history) / r.history[1:]).max() for r in runs)
        print(
            f"sum utility, {name}: {sum(r.uncertified for r in runs)} of "
            f"{sum(r.turns for r in runs)} turns uncertified; "
            f"the largest relative fall in a round is {max(fall, 0):.1g}",
            flush=True,
        )


PARTS = (growth, release, sparse, processes, limits, neighbours, certificates)

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--short", action="store_true", help="small sizes, and one draw")
    parser.add_argument("--release", type=Path, metavar="FOLDER", help="a checkout of 58600d0")
    arguments = parser.parse_args()
    for chosen in arguments.parts or parts:
        parts[chosen](arguments)
