"""The report of a track: each scheme's delivery over time."""

import math
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from cobeam.reporting import style
from cobeam.reporting.page import Plot, Report, Row
from cobeam.reporting.style import Chart, Look, looks
from cobeam.tracking.record import Delivery, Track

_MOST_POINTS = 120  # on a line; longer tracks are averaged in blocks
_MOST_USERS = 100  # in a table


def report(track: Track) -> Report:
    plots = {
        "utility": Plot("Delivered utility", partial(_utility, track)),
        "outage": Plot("Outage of the worst user", partial(_outage, track)),
        "offset": Plot("Rate adaptation", partial(_offset, track)),
        "age": Plot("Age of the beams", partial(_age, track)),
        "rates": Plot("Users' goodput", partial(_rates, track)),
        "traffic": Plot("Utility against backhaul", partial(_traffic, track)),
    }
    return Report("track.html", plots, partial(_variables, track))


def _variables(track: Track) -> Row:
    return {
        "title": f"Tracking {track.name or 'changing channels'}",
        "description": f"{track.source} {track.described()}",
        "schemes": track.rows(),
        "caveats": track.warnings,
        "users": _users(track) if len(track.target) <= _MOST_USERS else [],
        "settings": track.settings | {"driver": track.driver},
    }


def _users(track: Track) -> list[dict[str, float]]:
    rows: list[dict[str, float]] = [{"user": user} for user in range(len(track.target))]
    for scheme in track.schemes:
        for row, goodput, outage in zip(rows, scheme.goodput, scheme.outage, strict=True):
            row |= {f"{scheme.name}: goodput": goodput, f"{scheme.name}: outage, %": 100 * outage}
    return rows


def _with_looks(track: Track) -> list[tuple[Delivery, str, Look]]:
    """Each scheme with its label and its look."""
    by_name = looks(scheme.name for scheme in track.schemes)
    return [(one, style.literal(one.name), by_name[one.name]) for one in track.schemes]


def _over_time(track: Track, name: str, label: str, factor: float = 1) -> tuple[Chart, Axes]:
    figure, axes = style.gridded("Time (s)", label)
    block = math.ceil(len(track.time_s) / _MOST_POINTS)
    firsts = np.arange(0, len(track.time_s), block)
    lengths = np.diff(firsts, append=len(track.time_s))
    for scheme, shown, look in _with_looks(track):
        means = factor * np.add.reduceat(scheme.history[name], firsts) / lengths
        axes.plot(track.time_s[firsts], means, label=shown, markevery=1 + len(firsts) // 8, **look)
    style.legend_below(figure, axes)
    figure.caption = f"A point is the mean of {block} instants. " if block > 1 else ""
    return figure, axes


def _utility(track: Track) -> Chart:
    figure, axes = _over_time(track, "utility", style.UTILITY)
    axes.set_ylim(bottom=0)
    figure.caption += "The utility of the users' goodput within an instant."
    return figure


def _outage(track: Track) -> Chart:
    figure, axes = _over_time(track, "worst_outage", "Outage so far (%)", 100)
    axes.axhline(100 * track.target.max(), color=style.GREY, linewidth=0.8)
    axes.set_ylim(bottom=0)
    figure.caption += "The highest of any user since the start. The grey line is the target."
    return figure


def _offset(track: Track) -> Chart:
    figure, _ = _over_time(track, "offset_db", "Median offset (dB)")
    figure.caption += (
        "The SINR that packets are sent at, against the one that the beams promise. "
        "Below 0, the promise is too high for the channel as it now is."
    )
    return figure


def _age(track: Track) -> Chart:
    figure, axes = _over_time(track, "age_ms", "Age (ms)")
    ages = np.concatenate([scheme.history["age_ms"] for scheme in track.schemes])
    if ages.max() > 10 * ages.min() > 0:
        axes.set_yscale("log")
    figure.caption += "The time since the estimate that the beams in force were chosen from."
    return figure


def _rates(track: Track) -> Chart:
    goodput = {scheme.name: scheme.goodput for scheme in track.schemes}
    figure, _ = style.rate_distributions(goodput, "Goodput (bit/s/Hz)")
    figure.caption += " The goodput is that of the whole track."
    return figure


def _traffic(track: Track) -> Chart:
    figure, axes = style.gridded("Backhaul of a site (kbit/s)", style.UTILITY)
    rates = np.array([np.mean(scheme.traffic["site_kbps"]) for scheme in track.schemes])
    for (scheme, shown, look), rate in zip(_with_looks(track), rates, strict=True):
        look.update(linestyle="", markersize=6)
        axes.plot(rate, scheme.utility, label=shown, **look)
    style.cost_axis(axes, rates)
    axes.set_ylim(0, 1.1 * max(scheme.utility for scheme in track.schemes) or 1)
    style.legend_below(figure, axes)
    figure.caption = "What a station sends and receives on the wire, averaged over the stations."
    return figure
