"""Draw the README's picture from real runs: python benchmarks/readme_picture.py [OUT.png]

Every station is a process, and the dsl link's delays are really waited for.
"""

import sys
from pathlib import Path

import cobeam
from cobeam.reporting import comparison_plots, style
from cobeam_base.files import write_atomic

ALGORITHMS = ("sca", "pricing", "parallel-pricing", "central", "tdma")
DEFAULT_OUT = Path(__file__).resolve().parents[1] / "docs" / "images" / "overview.png"


def main() -> None:
    scenario = cobeam.generate(stations=6, antennas=8, snr_db=10, eta=0.4, seed=0)
    schemes = {name: cobeam.run(scenario, algorithm=name, link="dsl") for name in ALGORITHMS}
    for name, result in schemes.items():
        print(
            f"{name:<17}{result.utility:.4f} bit/s/Hz, worst user {result.rates.min():.4f}, "
            f"{result.traffic.values:>5} values, {result.seconds.coordination:.2f} s"
        )
    with style.styled():
        figure = comparison_plots.side_by_side(schemes, ("values", "seconds"))
        figure.axes[0].set_ylabel("Mean rate (bit/s/Hz)")
        figure.axes[1].set_xlabel("Time on an emulated DSL backhaul (s)")
        figure.suptitle("6 cells, 8 antennas, 10 dB, η = 0.4, sum utility; one draw", fontsize=8)
    write_atomic(sys.argv[1] if len(sys.argv) > 1 else DEFAULT_OUT, figure.encoded("png", 220))


if __name__ == "__main__":
    main()
