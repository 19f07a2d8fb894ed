"""Draw the README's picture: python benchmarks/readme_picture.py [OUT.png]

The simulated clock charges measured times, so use an idle machine.
"""

import sys
from pathlib import Path

import cobeam
from cobeam.reporting import comparison_report, style
from cobeam_base.files import write_atomic

ALGORITHMS = ("sca", "parallel-pricing", "hub", "sketch", "central", "central-hub", "mrt", "tdma")
DEFAULT_OUT = Path(__file__).resolve().parents[1] / "docs" / "images" / "overview.png"


def main() -> None:
    scenario = cobeam.generate(stations=6, antennas=8, snr_db=10, eta=0.4, seed=0)
    backhaul = {"link": "dsl", "centre_link": "ideal", "in_process": True}
    table = cobeam.compare(scenario, ALGORITHMS, utility="geometric", **backhaul)
    print(table.answer())
    schemes = dict(zip(table.labels, table.results, strict=True))
    with style.styled():
        figure = style.Chart()
        grid = comparison_report.side_by_side(schemes, ("wire_bytes", "seconds"), figure)
        style.legend_below(figure, *grid)
        figure.axes[0].set_ylabel("Geometric mean rate (bit/s/Hz)")
        figure.axes[1].set_xlabel("Time on a simulated DSL backhaul (s)")
        figure.suptitle("K = 6 cells, Nt = 8 antennas, 10 dB, η = 0.4; one draw", fontsize=8)
    write_atomic(sys.argv[1] if len(sys.argv) > 1 else DEFAULT_OUT, figure.encoded("png", 220))


if __name__ == "__main__":
    main()
