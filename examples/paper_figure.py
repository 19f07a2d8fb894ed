"""From a 3GPP city and a method of your own to a figure and a table for a paper.

    python examples/paper_figure.py [FOLDER] [--small]

It takes a few minutes, and writes figure.pdf and table.tex. Raise DRAWS and run it again: only the
new draws are solved.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from leakage import Leakage

import cobeam

DRAWS = 20


class Proposed(Leakage):
    """Your method goes here. This one is leakage.py, and a guard that undoes any bad round."""

    def schedule(self, stations: int) -> cobeam.Schedule:
        return replace(super().schedule(stations), guard="damp")

    def steer(self, turn: cobeam.Turn) -> cobeam.Move:
        """Halve the step each time that the guard's caution rises."""
        return Leakage(self.boldness / 2**turn.caution).steer(turn)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", type=Path, default=Path("results/paper"))
parser.add_argument(
    "--small", action="store_true", help="3 cells and 2 draws, in place of 21 cells"
)
given = parser.parse_args()

study = {
    "draws": 2 if given.small else DRAWS,
    "scenario": {"model": "uma", "rings": 0 if given.small else 1},
    "run": {"utility": "geometric", "tolerance": 0.005, "max_rounds": 3 if given.small else 40},
    "grid": {
        "antennas": [4, 16] if given.small else [2, 4, 8, 16],
        "algorithm": ["hub", "parallel-pricing", "slnr", "mrt"],
    },
}
workers = 1 if given.small else None  # None is one a core
sweep = cobeam.sweep(study, given.folder / "sweep", algorithms=[Proposed], workers=workers)
for warning in sweep.warnings:
    print("warning:", warning)

labels = {
    "hub": "Hub pricing",
    "parallel-pricing": "Parallel pricing",
    "slnr": "SLNR",
    "mrt": "MRT",
    "utility": "Geometric mean rate (bit/s/Hz)",
    "rate_mean": "Mean (bit/s/Hz)",
    "rate_p5": "5th percentile",
}
figure = cobeam.plot(sweep, "antennas", labels=labels, width="column")
figure.savefig(given.folder / "figure.pdf")
table = sweep.latex(["rate_mean", "rate_p5"], panel={"antennas": [4, 16]}, labels=labels)
(given.folder / "table.tex").write_text(table, encoding="utf-8")
print(table)
print(f"saved figure.pdf and table.tex in {given.folder}")
