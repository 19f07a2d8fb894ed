"""The page's charts, as SVG. Nothing but numbers goes into them."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from cobeam.monitor.view import Curve

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#777777")
_WIDTH, _HEIGHT = 440, 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 426, 22, 156
_MOST_BARS = 24
_MOST_DOTS = 40
Scale = Callable[[float], float]


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def byte_unit(size: float) -> tuple[float, str]:
    """The unit in which to write this many bytes, and its name."""
    for unit, name in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if size >= unit:
            return unit, name
    return 1, "bytes"


def lines(curves: Sequence[Curve], x_name: str, y_name: str, y_unit: float = 1.0) -> str:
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


def rates(schemes: Sequence[np.ndarray]) -> str:
    """A bar for each user and scheme, or their distribution if those are too many."""
    if not schemes:
        return _empty()
    users = len(schemes[0])
    if users > _MOST_BARS or users * len(schemes) > 2 * _MOST_BARS:
        shares = np.linspace(0, 100, min(users, 101))
        curves = [list(zip(shares, np.percentile(one, shares), strict=True)) for one in schemes]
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


def round_step(least: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that is at least this."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)


def _x_axis(low: float, high: float, name: str) -> tuple[Scale, str]:
    high = high if high - low > 1e-3 else low + 1
    step = round_step((high - low) / 6)

    def x(value: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (value - low) / (high - low)

    ticks = [step * n for n in range(math.ceil(low / step), math.floor(high / step) + 1)]
    labels = "".join(_text(x(tick), _BOTTOM + 15, f"{tick:,.9g}") for tick in ticks)
    return x, labels + _text((_LEFT + _RIGHT) / 2, _HEIGHT - 3, name)


def _y_axis(low: float, high: float, name: str) -> tuple[Scale, str]:
    if high - low <= 0.01 * high or high < 1e-9:  # too flat to be worth magnifying
        low, high = 0.0, high if high >= 1e-9 else 1.0
    step = round_step((high - low) / 4)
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


def _empty() -> str:
    return _svg([_text(_WIDTH / 2, _HEIGHT / 2, "nothing yet")])


def _svg(parts: Sequence[str]) -> str:
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img">{"".join(parts)}</svg>'
