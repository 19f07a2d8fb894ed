"""The report of a track: each scheme's delivery over time."""

import math
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from cobeam.reporting import style
from cobeam.reporting.page import Columns, Plot, Report, Row
from cobeam.reporting.style import Chart, Look, looks
from cobeam.tracking.record import Track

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
        "track": track,
        "caveats": track.warnings,
        "users": _users(track) if len(track.target) <= _MOST_USERS else {},
        "settings": track.settings | {"driver": track.driver},
    }


def _users(track: Track) -> Columns:
    columns: dict[str, np.ndarray] = {"user": np.arange(len(track.target))}
    for scheme in track.schemes:
        columns[f"{scheme.name}: goodput"] = scheme.goodput
        columns[f"{scheme.name}: outage, %"] = 100 * scheme.outage
    return columns


def _over_time(track: Track, figure: Chart, name: str, y_label: str, factor: float = 1) -> Axes:
    axes, look = figure.gridded("Time (s)", y_label), looks(one.name for one in track.schemes)
    block = math.ceil(len(track.time_s) / _MOST_POINTS)
    firsts = np.arange(0, len(track.time_s), block)
    lengths = np.diff(firsts, append=len(track.time_s))
    for scheme in track.schemes:
        means = factor * np.add.reduceat(scheme.history[name], firsts) / lengths
        label, every = figure.label_of(scheme.name), 1 + len(firsts) // 8
        axes.plot(track.time_s[firsts], means, label=label, markevery=every, **look[scheme.name])
    figure.caption = f"A point is the mean of {block} instants. " if block > 1 else ""
    return axes


def _utility(track: Track, figure: Chart) -> None:
    axes = _over_time(track, figure, "utility", style.UTILITY)
    axes.set_ylim(bottom=0)
    figure.caption += "The utility of the users' goodput within an instant."


def _outage(track: Track, figure: Chart) -> None:
    axes = _over_time(track, figure, "worst_outage", "Outage so far (%)", 100)
    axes.axhline(100 * track.target.max(), color=style.GREY, linewidth=0.8)
    axes.set_ylim(bottom=0)
    figure.caption += "The highest of any user since the start. The grey line is the target."


def _offset(track: Track, figure: Chart) -> None:
    _over_time(track, figure, "offset_db", "Median offset (dB)")
    figure.caption += (
        "The SINR that packets are sent at, against the one that the beams promise. "
        "Below 0, the promise is too high for the channel as it now is."
    )


def _age(track: Track, figure: Chart) -> None:
    axes = _over_time(track, figure, "age_ms", "Age (ms)")
    ages = np.concatenate([scheme.history["age_ms"] for scheme in track.schemes])
    if ages.max() > 10 * ages.min() > 0:
        axes.set_yscale("log")
    figure.caption += "The time since the estimate that the beams in force were chosen from."


def _rates(track: Track, figure: Chart) -> None:
    goodput = {scheme.name: scheme.goodput for scheme in track.schemes}
    style.rate_distributions(figure, goodput, "Goodput (bit/s/Hz)")
    figure.caption += " The goodput is that of the whole track."


def _traffic(track: Track, figure: Chart) -> None:
    axes = figure.gridded("Backhaul of a site (kbit/s)", style.UTILITY)
    rates = np.array([np.mean(scheme.traffic["site_kbps"]) for scheme in track.schemes])
    look = looks(scheme.name for scheme in track.schemes)
    for scheme, rate in zip(track.schemes, rates, strict=True):
        marker: Look = look[scheme.name] | {"linestyle": "", "markersize": 6}
        axes.plot(rate, scheme.utility, label=figure.label_of(scheme.name), **marker)
    style.cost_axis(axes, rates)
    axes.set_ylim(0, 1.1 * max(scheme.utility for scheme in track.schemes) or 1)
    figure.caption = "What a station sends and receives on the wire, averaged over the stations."
