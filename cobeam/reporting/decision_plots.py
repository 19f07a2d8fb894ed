"""The two pictures of a decision: what each scheme gives and costs, and the worth of link delay."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

from cobeam.reporting import style
from cobeam.reporting.looks import Look, looks
from cobeam.reporting.parts import Unavailable
from cobeam.reporting.style import Chart
from cobeam.results.comparison_rows import MARGIN, figure
from cobeam.results.decision import Decision

_FADED = "#b9c3cc"
_SCHEMES_IN_DELAY_PLOT = 5
_FOUR_ACROSS_INCHES = 6.5  # in less, the titles run into each other


def summary(decision: Decision, width: float) -> Chart:
    lines = decision.table()
    titles = {
        "mean rate": f"Mean rate ({decision.unit})",
        "5th percentile": f"5th percentile ({decision.unit})",
        "ms": "Time (ms)",
        "kB a site": "Backhaul a site (kB)",
    }
    tiers = 1 if width >= _FOUR_ACROSS_INCHES else 2
    chart = style.chart(tiers * (0.5 + 0.22 * len(lines)), width)
    colours = [style.BLUE if row is decision.pick else _FADED for row in decision.rows]
    grid = chart.subplots(tiers, len(titles) // tiers, sharey=True).ravel()
    for axes, (heading, title) in zip(grid, titles.items(), strict=True):
        _bars(axes, [line[heading] for line in lines], colours)
        axes.set_title(title)
    grid[0].set_yticks(range(len(lines)), [style.literal(line["scheme"]) for line in lines])
    grid[0].invert_yaxis()
    chart.caption = "Longer is better in the first two, and shorter in the last two."
    if decision.pick:
        chart.caption += " The pick is in blue."
    return chart


def _bars(axes: Axes, figures: list[float | None], colours: list[str]) -> None:
    lengths = [value or 0.0 for value in figures]
    bars = axes.barh(range(len(lengths)), lengths, color=colours)
    texts = ["not known" if value is None else figure(value) for value in figures]
    axes.bar_label(bars, texts, padding=2, fontsize=7)
    axes.set(xticks=[], xlim=(0, 1.4 * max(lengths) or 1))
    axes.spines["bottom"].set_visible(False)
    axes.tick_params(axis="y", length=0)


def delay(decision: Decision) -> Chart:
    here, pick = decision.delay_ms, decision.pick
    if here is None or pick is None:
        raise Unavailable("it needs schemes that were run on the same links.")
    changes = [at for at, _ in decision.changes()]
    known = [at for at in (here, *changes) if at > 0]
    delays = np.geomspace(min([0.3, *known]) / 3, 3 * max([33, *known]))
    chart, axes = style.gridded("One-way link delay (ms)", "Time to coordinate (ms)")
    others = [row for row in decision.candidates if row not in decision.contenders]
    nearest = sorted(decision.contenders, key=lambda row: row is not pick)
    drawn = [*nearest, *others[: max(_SCHEMES_IN_DELAY_PLOT - len(nearest), 0)]]
    look = looks(row["scheme"] for row in drawn)
    for row in drawn:
        at_no_delay = max(1e3 * row["seconds"] - row["hops"] * here, 0.0)
        emphasis = {"linewidth": 0.8, "alpha": 0.45} if row in others else {}
        options: Look = look[row["scheme"]] | emphasis | {"label": style.literal(row["scheme"])}
        axes.plot(delays, at_no_delay + row["hops"] * delays, markevery=12, **options)
    if here:
        axes.axvline(here, color=style.GREY, linewidth=0.8, label="this backhaul")
    for at in changes:
        axes.axvline(at, color=style.RED, linewidth=0.8, linestyle=":", label="the pick changes")
    axes.set(xscale="log", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(style.short))
        axis.set_minor_formatter(NullFormatter())
    style.legend_below(chart, axes)
    chart.caption = (
        "Worked out from each scheme's time here: every hop adds one link delay. Faint schemes "
        f"are over {MARGIN:.0%} short of the best utility, and so are never picked."
    )
    if left_out := [row["scheme"] for row in others if row not in drawn]:
        chart.say(f"Left out, to keep the plot legible: {', '.join(left_out)}.")
    if unfit := [row["scheme"] for row in decision.rows if row not in decision.candidates]:
        chart.say(f"Left out, as they have no time of a finished run: {', '.join(unfit)}.")
    return chart
