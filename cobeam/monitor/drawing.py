"""The page's charts and its map, as SVG.

They go into the page unescaped, so only numbers and cobeam's own words may go into them.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from cobeam.monitor.snapshot import Curve, Snapshot
from cobeam_maths.utility import percentiles
from protocol.nodes import describe
from scenarios.layout import Layout

# Charts
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#777777")
_WIDTH, _HEIGHT = 440, 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 426, 22, 156
_MOST_BARS = 24
_MOST_DOTS = 40
Scale = Callable[[float], float]

# The map
_SIZE = 560
_MARGIN = 30
_MOST_IN_RING = 24
_MOST_NUMBERED = 60
_MOST_STATIONS = 400
_MOST_USERS = 700
_MOST_LINKS = 1000
_MOST_FLAGS = 200
_TILES = 40  # along a side
_SHADES = ("#d3e8f5", "#b0d3ea", "#89badd", "#619fce", "#3f83bc", "#2567a6", "#134c8a", "#0a3266")
_UNRATED = "#d5d9de"


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def lines(curves: Sequence[Curve], x_name: str, y_name: str, y_unit: float = 1.0) -> Markup:
    """A line for each scheme."""
    curves = [[(x, y / y_unit) for x, y in curve if math.isfinite(y)] for curve in curves]
    points = [point for curve in curves for point in curve]
    if not points:
        return _empty()
    xs, ys = zip(*points, strict=True)
    x, x_axis = _x_axis(min(xs), max(xs), x_name)
    y, y_axis = _y_axis(min(ys), max(ys), y_name)
    parts = [y_axis, x_axis]
    for index, curve in enumerate(curves):
        places = [f"{x(a):.1f} {y(b):.1f}" for a, b in curve]
        dotted = places if len(places) <= _MOST_DOTS else places[-1:]
        dots = "".join(f"M{place}h0" for place in dotted)
        if places:
            parts.append(f'<path class="line" stroke="{colour(index)}" d="M{" ".join(places)}"/>')
            parts.append(f'<path class="dots" stroke="{colour(index)}" d="{dots}"/>')
    return _svg(parts)


def rates(schemes: Sequence[np.ndarray]) -> Markup:
    """A bar for each user and scheme, or their distribution if those are too many."""
    if not schemes:
        return _empty()
    users = len(schemes[0])
    if users > _MOST_BARS or users * len(schemes) > 2 * _MOST_BARS:
        shares = np.linspace(0, 100, min(users, 101))
        curves = [list(zip(shares, percentiles(one, shares), strict=True)) for one in schemes]
        return lines(curves, "percentile of users", "bit/s/Hz")
    y, y_axis = _y_axis(0.0, max(float(np.nanmax(one, initial=0)) for one in schemes), "bit/s/Hz")
    pitch = (_RIGHT - _LEFT) / users
    width = min(0.75 * pitch / len(schemes), 40)
    parts = [y_axis, _text((_LEFT + _RIGHT) / 2, _HEIGHT - 3, "user")]
    for user in range(users):
        middle = _LEFT + (user + 0.5) * pitch
        parts.append(_text(middle, _BOTTOM + 15, str(user)))
        for index, one in enumerate(schemes):
            left, top = middle + (index - len(schemes) / 2) * width, y(one[user])
            parts.append(
                f'<rect x="{left:.1f}" y="{top:.1f}" width="{width:.1f}" '
                f'height="{_BOTTOM - top:.1f}" fill="{colour(index)}"/>'
            )
    return _svg(parts)


def _round_step(least: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that is at least this."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)


def _x_axis(low: float, high: float, name: str) -> tuple[Scale, str]:
    high = high if high - low > 1e-3 else low + 1
    step = _round_step((high - low) / 6)

    def x(value: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (value - low) / (high - low)

    ticks = [step * n for n in range(math.ceil(low / step), math.floor(high / step) + 1)]
    labels = "".join(_text(x(tick), _BOTTOM + 15, f"{tick:,.9g}") for tick in ticks)
    return x, labels + _text((_LEFT + _RIGHT) / 2, _HEIGHT - 3, name)


def _y_axis(low: float, high: float, name: str) -> tuple[Scale, str]:
    if high - low <= 0.01 * high or high < 1e-9:  # too flat to be worth magnifying
        low, high = 0.0, high if high >= 1e-9 else 1.0
    step = _round_step((high - low) / 4)
    first, last = math.floor(low / step), math.ceil(high / step)

    def y(value: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * (value / step - first) / (last - first)

    parts = [_text(2, 10, name, "start")]
    for tick in (step * n for n in range(first, last + 1)):
        parts.append(f'<path class="grid" d="M{_LEFT} {y(tick):.1f}H{_RIGHT}"/>')
        parts.append(_text(_LEFT - 6, y(tick) + 4, f"{tick:.5g}", "end"))
    return y, "".join(parts)


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{text}</text>'


def _empty() -> Markup:
    return _svg([_text(_WIDTH / 2, _HEIGHT / 2, "nothing yet")])


def _svg(parts: Sequence[str], size: tuple[int, int] = (_WIDTH, _HEIGHT), kind: str = "") -> Markup:
    box = f"0 0 {size[0]} {size[1]}"
    return Markup(f'<svg class="{kind}" viewBox="{box}" role="img">{"".join(parts)}</svg>')


class Picture(NamedTuple):
    svg: Markup
    caption: str


class _Places(NamedTuple):
    """In the picture's own units."""

    stations: np.ndarray
    users: np.ndarray | None
    radius: float
    metres_per_unit: float | None = None


def network_map(now: Snapshot) -> Picture:
    """The stations, users and links: on a map if the layout is known, or else in a diagram.

    Its size is bounded. As a network grows, the picture leaves out the interfering links, then the
    users, and at last it merges neighbouring stations into tiles.
    """
    network = now.network
    if now.layout:
        places, words = _on_map(now.layout), ["To scale, but a site's sectors are drawn apart."]
    else:
        places, words = _in_diagram(now), ["The layout is not known, so this is a diagram."]
    parts = []
    is_tiled = network.stations > _MOST_STATIONS
    if places.users is not None and network.users <= _MOST_USERS and not is_tiled:
        users = places.users
        if len(network.link_user) <= _MOST_LINKS:
            ends = places.stations[network.link_station], users[network.link_user]
            faint = 0.45 if len(network.link_user) < 100 else 0.16
            parts.append(f'<path class="cross" opacity="{faint}" d="{_segments(*ends)}"/>')
            words.append("Dots are users. Dark lines serve them, and faint ones interfere.")
        else:
            words.append("Dots are users, joined to their stations. Other links are not drawn.")
        dots = "".join(f"M{x:.0f} {y:.0f}h0" for x, y in users.tolist())
        size = 7 if network.users <= _MOST_NUMBERED else 4
        own = _segments(places.stations[network.serving], users)
        parts.append(f'<path class="own" d="{own}"/>')
        parts.append(f'<path class="users" stroke-width="{size}" d="{dots}"/>')
    else:
        words.append("Users and links are too many to draw.")
    rates = now.station_rates()
    if is_tiled:
        tiles, top = _tiles(places.stations, rates)
        parts += tiles
        words.append("A tile's shade is the mean over its stations of their users' mean rate.")
    else:
        top = _top(rates)
        parts += _stations(places, rates, top)
        words.append("A station's shade is its users' mean rate.")
    parts += _flags(now, places, is_tiled)
    parts += _key(top, places.metres_per_unit)
    return Picture(_svg(parts, (_SIZE, _SIZE + 30), "map"), " ".join(words))


def _on_map(layout: Layout) -> _Places:
    """Sectors share a site, so each is moved a little in the direction that it faces."""
    stations = len(layout.station_xy_m)
    points = np.concatenate([layout.station_xy_m, layout.user_xy_m])
    if stations > _MOST_STATIONS:
        points = layout.station_xy_m
    low, high = points.min(axis=0), points.max(axis=0)
    metres = max(float((high - low).max()), 1.0) / (_SIZE - 2 * _MARGIN)

    def placed(xy: np.ndarray) -> np.ndarray:
        return _SIZE / 2 + (xy - (low + high) / 2) / metres * [1, -1]

    radius = min(12.0, 62 / math.sqrt(stations))
    facing = _circle(-np.radians(layout.azimuth_deg))
    sectors = placed(layout.station_xy_m) + 1.25 * radius * facing
    return _Places(sectors, placed(layout.user_xy_m), radius, metres)


def _in_diagram(now: Snapshot) -> _Places:
    """A ring, with each station's users outside it. Many stations stand in rows, by number."""
    network = now.network
    stations = network.stations
    if stations > _MOST_IN_RING:
        side = math.ceil(math.sqrt(stations))
        pitch = (_SIZE - 2 * _MARGIN) / side
        rows, columns = np.divmod(np.arange(stations), side)
        grid = _MARGIN + pitch * (np.column_stack([columns, rows]) + 0.5)
        return _Places(grid, None, min(16.0, 0.36 * pitch))
    arc = 2 * np.pi / stations
    angles, user_angles = arc * np.arange(stations) - np.pi / 2, np.zeros(network.users)
    for station in range(stations):
        users = network.users_of(station)
        spread = (np.arange(len(users)) + 0.5) / max(len(users), 1) - 0.5
        user_angles[users] = angles[station] + min(arc, 1.0) * (0.8 * spread + 0.1)
    middle = _SIZE / 2
    return _Places(middle + 175 * _circle(angles), middle + 255 * _circle(user_angles), 16.0)


def _circle(angles: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _segments(starts: np.ndarray, ends: np.ndarray) -> str:
    rows = np.hstack([starts, ends]).tolist()
    return "".join(f"M{a:.0f} {b:.0f} {c:.0f} {d:.0f}" for a, b, c, d in rows)


def _top(rates: np.ndarray) -> float:
    return float(np.nanmax(rates, initial=0.0))


def _shade(rate: float, top: float) -> str:
    if not math.isfinite(rate):
        return _UNRATED
    return _SHADES[min(int(len(_SHADES) * rate / top), len(_SHADES) - 1) if top > 0 else 0]


def _stations(places: _Places, rates: np.ndarray, top: float) -> list[str]:
    parts = []
    for station, ((x, y), rate) in enumerate(zip(places.stations, rates.tolist(), strict=True)):
        tip = describe(station) if math.isnan(rate) else f"{describe(station)}: {rate:.3g} bit/s/Hz"
        parts.append(
            f'<circle cx="{x:.0f}" cy="{y:.0f}" r="{places.radius:.1f}" '
            f'fill="{_shade(rate, top)}"><title>{tip}</title></circle>'
        )
        if len(rates) <= _MOST_NUMBERED:
            ink = "light" if rate >= top / 2 > 0 else "dark"
            parts.append(f'<text class="{ink}" x="{x:.0f}" y="{y + 3.7:.0f}">{station}</text>')
    return parts


def _tiles(stations: np.ndarray, rates: np.ndarray) -> tuple[list[str], float]:
    side = min(_TILES, int(math.sqrt(len(stations) / 6)))
    pitch = (_SIZE - 2 * _MARGIN) / side
    columns, rows = np.clip((stations - _MARGIN) // pitch, 0, side - 1).astype(int).T
    tiles, tile_of = np.unique(rows * side + columns, return_inverse=True)
    rated = np.bincount(tile_of, ~np.isnan(rates))
    means = np.bincount(tile_of, np.nan_to_num(rates)) / np.where(rated > 0, rated, np.nan)
    top = _top(means)
    paths: dict[str, list[str]] = {}
    for tile, mean in zip(tiles.tolist(), means.tolist(), strict=True):
        paths.setdefault(_shade(mean, top), []).append(f"M{tile % side} {tile // side}h1v1h-1z")
    shapes = "".join(f'<path fill="{shade}" d="{"".join(d)}"/>' for shade, d in paths.items())
    transform = f"translate({_MARGIN} {_MARGIN}) scale({pitch:.3f})"
    return [f'<g shape-rendering="crispEdges" transform="{transform}">{shapes}</g>'], top


def _flags(now: Snapshot, places: _Places, is_tiled: bool) -> list[str]:
    """A ring around each station in trouble."""
    radius, parts = 6 if is_tiled else places.radius + 3, []
    for station in [node for node in now.in_trouble() if node >= 0][:_MOST_FLAGS]:
        x, y = places.stations[station]
        state = now.presence[station]
        parts.append(
            f'<circle class="flag {state.name.lower()}" cx="{x:.0f}" cy="{y:.0f}" '
            f'r="{radius:.1f}"><title>{describe(station)}: {state}</title></circle>'
        )
    return parts


def _key(top: float, metres_per_unit: float | None) -> list[str]:
    parts, base = [], _SIZE + 20
    if top > 0:
        parts += [
            f'<rect x="{24 + 14 * n}" y="{base - 10}" width="14" height="11" fill="{shade}"/>'
            for n, shade in enumerate(_SHADES)
        ]
        parts.append(f'<text x="12" y="{base}">0</text>')
        parts.append(f'<text x="142" y="{base}">{top:.3g} bit/s/Hz</text>')
    if metres_per_unit:
        metres = _round_step(50 * metres_per_unit)
        left = _SIZE - 12 - metres / metres_per_unit
        parts.append(f'<path class="own" d="M{left:.0f} {base - 8}v5H{_SIZE - 12}v-5"/>')
        parts.append(f'<text x="{left - 6:.0f}" y="{base}" text-anchor="end">{metres:,g} m</text>')
    return parts
