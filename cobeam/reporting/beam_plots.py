"""Where the beams point: patterns against angle, and lobes on the map."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from cobeam.reporting import style
from cobeam.reporting.style import Chart, Unavailable
from cobeam.results.result import Result
from cobeam_base.formats import percent
from cobeam_base.options import spelt
from cobeam_maths.slots import NOBODY, Slot, largest
from scenarios.generators.tr38901 import element_gain_db
from scenarios.layout import Layout

MOST_PANELS = 8
MOST_NAMED = 57
MOST_DRAWN = 400
RANGE_DB = 40
QUIET = 0.01  # share of the strongest station's power below which a lobe is drawn hollow
_ANGLE = "Angle from broadside (degrees)"


def pattern_w(
    beams: np.ndarray,
    angles_deg: np.ndarray,
    spacing_wavelengths: float,
    array_shape: tuple[int, ...] | None = None,
) -> np.ndarray:
    """|aᴴw|², with a[l] = exp(j 2π d l sin φ): what a user with the channel h = a receives.

    beams: (K, Nt), in sqrt(W). angles_deg: (A,), from broadside. Returns (K, A), in W.
    array_shape: slants, rows and columns. On the horizon rows add in phase, and slants in power.
    """
    columns = beams.reshape(len(beams), *(array_shape or (1, 1, -1))).sum(axis=2)
    phases = np.outer(np.arange(columns.shape[-1]), np.sin(np.radians(angles_deg)))
    steering = np.exp(2j * np.pi * spacing_wavelengths * phases)
    return np.sum(np.abs(columns @ steering.conj()) ** 2, axis=1)


def _angles_deg(beams: np.ndarray, spacing_wavelengths: float, widest: float) -> np.ndarray:
    """Enough angles for several on each lobe."""
    count = np.clip(0.3 * widest * beams.shape[1] * spacing_wavelengths, 2 * widest, 16 * widest)
    return np.linspace(-widest, widest, 2 * int(count / 2) + 1)


def _user_angles_deg(users: np.ndarray, layout: Layout) -> np.ndarray:
    """The user of each station's beam, from broadside. A row cannot tell back from front."""
    east, north = (layout.user_xy_m[users] - layout.station_xy_m).T
    angles = np.arcsin(np.sin(np.arctan2(north, east) - np.radians(layout.azimuth_deg)))
    return np.where(users == NOBODY, np.nan, np.degrees(angles))


def _which_beams(result: Result) -> str:
    if len(result.slots) == 1:
        return ""
    share = largest(result.slots).share
    return f" The beams are those of the largest slot, which has {percent(share)} of the time."


def patterns(result: Result, layout: Layout | None, figure: Chart) -> None:
    spacing, shape = (layout.spacing_wavelengths, layout.array_shape) if layout else (0.5, None)
    slot = largest(result.slots)
    angles = _angles_deg(slot.beams, spacing, 90)
    step = math.ceil(len(result.stations) / MOST_DRAWN)
    power = pattern_w(slot.beams[::step], angles, spacing, shape)
    users = _user_angles_deg(slot.users, layout)[::step] if layout else None
    if len(power) <= MOST_PANELS:
        _panels(slot, angles, power, users, figure)
    else:
        _heat_map(power, users, figure)
    figure.caption = (
        f"|aᴴw|² for a uniform linear array of isotropic elements {spacing:g} wavelengths apart, "
        f"with a[l] = exp(j 2π · {spacing:g} l sin φ). A user receives hᴴw. "
    ) + (
        "Triangles mark the direction of each station's own user."
        if layout
        else "The array is assumed: the angles mean nothing for the random model or another "
        "geometry, and are mirrored if your channels have the opposite phase."
    )
    if shape:
        figure.caption += " This is the horizon of a planar array, and l counts its columns."
    if step > 1:
        figure.caption += f" One station in {step} is drawn."
    figure.caption += _which_beams(result)
    if len(power) > MOST_PANELS and not (slot.power > 0).all():
        figure.caption += " A white row is a beam that is silent or out of reach."


def _decibels(ratio: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(ratio, 1e-100))


def _panels(
    slot: Slot, angles: np.ndarray, power: np.ndarray, users: np.ndarray | None, figure: Chart
) -> None:
    count, level_db = len(power), _decibels(power)
    top_db = 10 * math.log10(np.nan_to_num(power).max() or 1)
    limits = (top_db - RANGE_DB, top_db + 2)
    columns, height = min(count, 2), max(2.2, 0.6 + 0.95 * math.ceil(count / 2))
    grid = figure.panels(count, columns, height, style.COLUMN_INCHES, sharey=True)
    for k, (axes, power_w) in enumerate(zip(grid, slot.power, strict=True)):
        axes.plot(angles, level_db[k], color=style.BLUE, linewidth=1)
        if users is not None:
            axes.axvline(users[k], color=style.RED, linestyle=":", linewidth=0.8)
            axes.plot(users[k], limits[0] + 2, "^", color=style.RED)
        state = "out of reach" if np.isnan(power_w) else f"{power_w:.3g} W" if power_w else "silent"
        if power_w > 0 and level_db[k].max() < limits[0]:
            axes.text(0, top_db - RANGE_DB / 2, "below this range", ha="center", fontsize=7)
        axes.set_title(f"Station {k}: {state}", fontsize=7, pad=3)
        axes.set(xlim=(-90, 90), xticks=range(-60, 61, 60), ylim=limits)
        axes.tick_params(labelbottom=k + columns >= count)
        axes.grid(True)
    figure.supxlabel(_ANGLE, fontsize=8)
    figure.supylabel("Beam pattern (dBW)", fontsize=8)


def _heat_map(power: np.ndarray, users: np.ndarray | None, figure: Chart) -> None:
    count, peak = len(power), power.max(axis=1, keepdims=True)
    level_db = _decibels(power / np.where(peak > 0, peak, np.nan))
    label = "Station"
    if users is not None and count > MOST_NAMED:  # too many to find one, but the trend shows
        level_db, users = level_db[np.argsort(users)], np.sort(users)
        label = "Stations, ranked by their user's angle"
    axes = figure.panel(_ANGLE, label, 3.4)
    axes.set_xticks(range(-90, 91, 30))
    extent = (-90, 90, count - 0.5, -0.5)
    image = axes.imshow(level_db, "cividis", aspect="auto", extent=extent, interpolation="nearest")
    image.set_clim(-30, 0)
    if users is not None:
        size = np.clip(600 / count, 3, 16)
        axes.scatter(users, range(count), size, "white", marker="^", ec="black", lw=size / 32)
    style.whole_ticks(axes.yaxis)
    axes.figure.colorbar(image, label="Pattern, against its own peak (dB)", extend="min")


def lobes_xy_m(beams: np.ndarray, layout: Layout, length_m: float) -> np.ndarray:
    """Each beam's outline on the map, (K, A, 2): radiated amplitude, scaled to its own peak."""
    angles = _angles_deg(beams, layout.spacing_wavelengths, 180)
    element = 10 ** (element_gain_db(angles, np.zeros_like(angles)) / 10)
    array = (layout.spacing_wavelengths, layout.array_shape)
    amplitude = np.sqrt(pattern_w(np.nan_to_num(beams), angles, *array) * element)
    peak = amplitude.max(axis=1, keepdims=True)
    radius = length_m * amplitude / np.where(peak > 0, peak, 1)
    bearing = np.radians(layout.azimuth_deg[:, None] + angles)
    heading = np.stack([np.cos(bearing), np.sin(bearing)], axis=-1)
    return layout.station_xy_m[:, None] + radius[..., None] * heading


def _draw_beams(axes: Axes, result: Result, layout: Layout, scale: float) -> None:
    """Each station's lobe, and a line to each of its users."""
    links = np.stack([layout.station_xy_m[result.serving], layout.user_xy_m], axis=1)
    lengths = np.linalg.norm(links[:, 1] - links[:, 0], axis=1)
    slot = largest(result.slots)
    power = np.nan_to_num(slot.power)
    # As long as the usual link, so that lobes reach their users and seldom the next site.
    lobes = lobes_xy_m(slot.beams, layout, float(np.median(lengths)) or 1.0)
    fills = np.where(power >= QUIET * power.max(), f"{style.BLUE}55", "#ffffff00").tolist()
    outlines = PolyCollection(list(lobes), fc=fills, ec=style.BLUE, lw=0.5 * scale**0.5)
    outlines.set_rasterized(len(lobes) > 100)
    axes.add_collection(outlines)
    axes.add_collection(LineCollection(list(links), color="black", lw=0.4, linestyle=":"))


def network_map(result: Result, layout: Layout | None, figure: Chart) -> None:
    if layout is None:
        raise Unavailable(
            "the map needs a scenario with positions, as hex, uma and umi make. "
            f"Give the run's scenario as {spelt('scenario')}."
        )
    count = len(result.stations)
    scale, detailed = min(1.0, (21 / count) ** 0.5), count <= MOST_DRAWN
    width = style.COLUMN_INCHES if count <= 9 else 5.0 if count <= 100 else style.PAGE_INCHES
    axes = figure.panel("x (m)", "y (m)", 0.86 * width, width)
    size = 22 * scale**0.7
    if detailed:
        _draw_beams(axes, result, layout, scale)
        east, north = layout.station_xy_m.T
        axes.scatter(east, north, size, "black", marker="^", lw=0, label="station")
    # Smoothed edges would make the picture of a city several times larger.
    look: Any = {"ec": "black", "lw": 0.4 if detailed else 0, "zorder": 3, "antialiased": detailed}
    east, north = layout.user_xy_m.T
    dots = axes.scatter(east, north, size, result.rates, cmap="viridis", **look)
    dots.set_clim(0, result.rates.max() or 1)
    dots.set_rasterized(len(east) > MOST_DRAWN)
    axes.set_aspect("equal", adjustable="datalim")
    axes.figure.colorbar(dots, label=style.RATE, aspect=30)
    if not detailed:
        figure.caption = "Each dot is a user. At this size, stations and beams are left out."
        return
    axes.scatter([], [], size, "white", label="user", **look)
    axes.fill([], [], fc=f"{style.BLUE}55", ec=style.BLUE, lw=0.5, label="beam")
    for user, place in enumerate(layout.user_xy_m if len(east) <= MOST_NAMED else []):
        axes.annotate(str(user), place, (2.5, 2.5), textcoords="offset points", fontsize=5.5)
    figure.caption = (
        "Each lobe is the amplitude that a station radiates in the horizontal plane, element gain "
        "included, scaled to its own peak: it shows direction, not range. A dotted line joins the "
        f"station to its user. A hollow lobe has under {QUIET:.0%} of the strongest station's "
        f"power, and a beam that is silent or out of reach has none.{_which_beams(result)}"
    )
