"""Who sends when: a result's slots, over one frame."""

import numpy as np
from matplotlib.collections import PolyCollection

from cobeam.reporting import style
from cobeam.reporting.style import Chart
from cobeam.results.result import Result
from cobeam_maths.slots import NOBODY

MOST_ROWS = 120
MOST_NAMED = 24
NAMED_FROM = 0.03  # the share of the time in which a user's number fits


def schedule(result: Result) -> Chart:
    stations = len(result.stations)
    rows = min(stations, MOST_ROWS)
    figure = style.chart(min(1.5 + 0.12 * rows, 4.2), 5.0)
    axes = figure.add_subplot(xlabel="Time (% of a frame)", ylabel="Station")
    start, length, station, user, rate = _blocks(result, rows).T
    left, right, top, bottom = 100 * start, 100 * (start + length), station - 0.5, station + 0.5
    corners = np.array([[left, top], [right, top], [right, bottom], [left, bottom]])
    blocks = PolyCollection(list(corners.transpose(2, 0, 1)), array=rate, cmap="viridis")
    blocks.set(edgecolor="white" if rows <= MOST_NAMED else "face", linewidth=0.3)
    blocks.set_clim(0, rate.max(initial=0) or 1)
    blocks.set_rasterized(len(rate) > 500)
    axes.add_collection(blocks)
    named = "serving" in result.settings and rows <= MOST_NAMED
    for n in np.flatnonzero(named & (length >= NAMED_FROM)):
        ink = "black" if rate[n] > 0.6 * rate.max() else "white"
        middle = (left[n] + right[n]) / 2
        axes.text(middle, station[n], f"{user[n]:.0f}", ha="center", va="center", c=ink, size=6)
    axes.set(xlim=(0, 100), ylim=(rows - 0.5, -0.5))
    style.whole_ticks(axes.yaxis)
    figure.colorbar(blocks, label=style.RATE, aspect=25)
    figure.caption = (
        "A block is a station that sends, at the rate of its colour, and white is silence. Each "
        "slot is coded on its own, and a user's rate is the average over the frame."
    )
    if named:
        figure.caption += " The numbers are the users served."
    if rows < stations:
        figure.caption += f" These are the first {rows} of {stations:,} stations."
    return figure


def _blocks(result: Result, stations: int) -> np.ndarray:
    """A row for each transmission of the first stations: start, length, station, user and rate."""
    blocks, now = [], 0.0
    for slot in sorted(result.slots, key=lambda slot: -slot.share):
        turns_before = np.cumsum(slot.users != NOBODY) - 1
        for k in np.flatnonzero((slot.power + slot.rates)[:stations] > 0):
            start = now + slot.air_time * turns_before[k] if slot.in_turn else now
            blocks.append((start, slot.air_time, k, slot.users[k], slot.rates[k]))
        now += slot.share
    return np.array(blocks).reshape(-1, 5)
