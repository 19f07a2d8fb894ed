"""What the five pictures share."""

from typing import Any

from cobeam_base.errors import require

COLOURS = ("#0072B2", "#D55E00", "#009E73")  # told apart with any colour vision
LINES = {
    "central": ("Algorithm 1", {"marker": "o", "linestyle": "-"}),
    "exhaustive": ("exhaustive search", {"marker": "x", "linestyle": "--"}),
    "mrt": ("MRT", {"marker": "s", "linestyle": "--", "markerfacecolor": "none"}),
}
RATE_NAMES = {
    "sum": "weighted sum rate",
    "geometric": "weighted geometric mean rate",
    "harmonic": "weighted harmonic mean rate",
}


def two_panels(titles: tuple[str, str]) -> tuple[Any, Any]:
    """A figure that needs no display, and its two axes."""
    figure = require("matplotlib.figure", "sweep").Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(1, 2)
    for letter, title, axes in zip("ab", titles, panels, strict=True):
        axes.set_title(f"({letter}) {title}", fontsize=10)
        axes.grid(alpha=0.3)
    return figure, panels


def curves(axes: Any, summary: Any, along: str, by: str, utility: str) -> None:
    """Mean utility along one axis, with 95% bands: a colour for each value of the other."""
    names = {"eta": "η = {:g}", "snr_db": "{:g} dB"}
    for colour, (value, rows) in zip(COLOURS, summary.groupby(by), strict=False):
        for algorithm, (name, look) in LINES.items():
            line = rows[rows.algorithm == algorithm]
            if len(line):
                label = f"{name}, {names[by].format(value)}"
                axes.plot(line[along], line.utility, color=colour, label=label, ms=4.5, **look)
                axes.fill_between(line[along], line.ci_low, line.ci_high, fc=colour, alpha=0.15)
    axes.set_xlabel({"eta": "cross-link level η", "snr_db": "1/σ², dB"}[along])
    axes.set_ylabel(f"{RATE_NAMES[utility]}, bit/s/Hz")
    axes.set_ylim(bottom=0)
