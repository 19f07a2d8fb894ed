"""The curves of Figures 1, 3 and 4: a mean rate along one axis, in a colour for each of another."""

from typing import Any

from cobeam.reporting import style
from cobeam.reporting.looks import look_of
from cobeam.studies.results import Sweep
from cobeam.studies.selection import axis_label

NAMES = {"central": "Algorithm 1", "exhaustive": "exhaustive search", "mrt": "MRT"}
POINTS = {"eta": "η = {:g}", "snr_db": "{:g} dB"}
RATE_LABELS = {
    "sum": "Weighted sum rate (bit/s/Hz)",
    "geometric": "Weighted geometric mean (bit/s/Hz)",
    "harmonic": "Weighted harmonic mean (bit/s/Hz)",
}


def by_utility(sweep: Sweep, title: str, along: str, by: str) -> style.Chart:
    """A panel for each of the two utilities on a sweep's grid."""
    figure, panels = style.two_panels(title, title)
    groups = sweep.summary().groupby("objective", sort=False)
    for axes, (utility, summary) in zip(panels, groups, strict=True):
        draw(axes, summary, along, by, utility)
    style.legend_below(figure, *panels)
    return figure


def draw(axes: Any, summary: Any, along: str, by: str, utility: str) -> None:
    for colour, (value, rows) in zip(style.COLOURS, summary.groupby(by), strict=False):
        for algorithm, name in NAMES.items():
            if len(line := rows[rows.algorithm == algorithm]):
                look = {"color": colour, "label": f"{name}, {POINTS[by].format(value)}"}
                style.draw_band(axes, line[along], line.utility, line, look_of(algorithm) | look)
    axes.set(xlabel=axis_label(along), ylabel=RATE_LABELS[utility], ylim=(0, None))
