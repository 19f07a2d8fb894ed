"""The speed and memory of whole sweeps, as ratios within one run, at K = 4 and Nt = 8.

Run: python benchmarks/sweep.py [solver] [workers] [memory] [--short]. With no name it runs all
three, and exits with 1 if a ratio misses its target. `workers` needs two cores that nothing else is
using. --short takes a tenth of the draws, to see that it works.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import cobeam

SHORT = "--short" in sys.argv

Ratio = tuple[str, float, str, bool]  # what was measured, the ratio, its target, and if it is met


def cpu_sweep(algorithm: str, solver: str, draws: int, seed: int) -> tuple[float, float]:
    """The CPU seconds from a study to its saved tables, and the rounds in all its draws."""
    run = {"algorithm": algorithm, "solver": solver, "tolerance": 0.01, "stop_on": "utility"}
    with tempfile.TemporaryDirectory() as out:
        begin = time.process_time()
        sweep = cobeam.sweep({"seed": seed, "run": run}, out, draws=draws, workers=1)
        seconds = time.process_time() - begin
        assert (sweep.table.status == "converged").all()
        return seconds, sweep.table.rounds.sum()


def solver() -> Iterator[Ratio]:
    """CVXPY can afford only a few draws, so its time is scaled to the mean number of rounds."""
    draws, repeats = (150, 1) if SHORT else (1500, 3)
    for algorithm, target in (("sca", 600), ("central", 150)):
        cobeam_and_cvxpy = [("fast", draws), ("clarabel", 1)]
        cpu_sweep(algorithm, "clarabel", 1, repeats)  # loads the libraries
        runs = [cpu_sweep(algorithm, *one, n) for n in range(repeats) for one in cobeam_and_cvxpy]
        ours, rounds = (sum(column) / draws / repeats for column in zip(*runs[::2], strict=True))
        seconds, their_rounds = map(sum, zip(*runs[1::2], strict=True))
        theirs = seconds / their_rounds * rounds
        text = f"{algorithm}: {ours * 1e3:.2f} ms a draw, CVXPY {theirs:.2f} s"
        yield text, theirs / ours, f"≥ {target}", theirs / ours >= target


def command(draws: int, workers: int) -> tuple[float, float]:
    """The wall seconds of `cobeam sweep`, start-up included, and its largest process in MiB."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "s.toml").write_text('[grid]\nalgorithm = ["sca", "pricing", "central"]')
        arguments = ["sweep", "s.toml", "--draws", str(draws), "--workers", str(workers)]
        begin = time.perf_counter()
        silence = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        child = subprocess.Popen(
            [sys.executable, "-m", "cobeam", *arguments], cwd=folder, **silence
        )
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        assert child.returncode == 0
        return time.perf_counter() - begin, usage.ru_maxrss / 1024


def scaling(names: list[str]) -> Iterator[Ratio]:
    draws = 800 if SHORT else 8000
    (one_s, one_mib), (two_s, two_mib) = (command(draws, workers) for workers in (1, 2))
    if "workers" in names:
        text = f"3 × {draws:,} runs: one worker {one_s:.1f} s, two {two_s:.1f} s"
        yield text, one_s / two_s, "≥ 1.7", one_s / two_s >= 1.7
    if "memory" in names:
        for workers, large in ((1, one_mib), (2, two_mib)):
            small = command(draws // 10, workers)[1]
            text = f"{workers} worker(s): {small:.0f} MiB, and {large:.0f} at ten times the draws"
            yield text, large / small, "≤ 1.2", large / small <= 1.2


def ratios(names: list[str]) -> Iterator[Ratio]:
    # A child's peak memory starts at its parent's, so these go first, while we are small.
    if {"workers", "memory"} & set(names):
        yield from scaling(names)
    if "solver" in names:
        yield from solver()


def main() -> int:
    known = ["solver", "workers", "memory"]
    names = [word for word in sys.argv[1:] if word != "--short"]
    if set(names) - set(known):
        sys.exit(f"choose from: {', '.join(known)}")
    missed = False
    for text, ratio, target, met in ratios(names or known):
        print(f"{text:60}{ratio:9.2f}x  target {target}: {'met' if met else 'MISSED'}", flush=True)
        missed |= not met
    return int(missed and not SHORT)


if __name__ == "__main__":
    sys.exit(main())
