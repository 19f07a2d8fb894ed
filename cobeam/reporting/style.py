"""The look that all plots share: one column of a two-column paper, legible in grey.

A method has the same colour, marker and dash in every plot.
"""

import contextlib
import io
import math
import re
import textwrap
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cobeam.studies.tables import printable
from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic
from cobeam_base.formats import prefixed
from cobeam_maths.utility import percentiles
from protocol.settings import class_name

if TYPE_CHECKING:
    from pandas import DataFrame

Look = dict[str, Any]
"""Keywords for matplotlib's `plot`."""

COLUMN_INCHES, PAGE_INCHES = 3.5, 7.16
HEIGHT_INCHES = 2.5
UTILITY = "Utility (bit/s/Hz)"
RATE = "Rate (bit/s/Hz)"
USERS_BELOW = "Users at or below the rate (%)"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7", "#e69f00", "#56b4e9")
"""Okabe and Ito's, less their pale yellow: colour-blind readers can tell them apart."""
BLUE, RED = COLOURS[:2]
GREY = "#666666"
_LONGEST_LABEL = 44
_INCHES = {"in": 1.0, "mm": 1 / 25.4, "cm": 1 / 2.54, "pt": 1 / 72.27}  # the point is TeX's

_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)))
_SOLID, _DASHED, _DOTTED, _DASH_DOT, _LONG_DASH = _DASHES
_METHODS = {
    "sca": ("#0072b2", "o", _SOLID),
    "pricing": ("#d55e00", "s", _DASHED),
    "parallel-pricing": ("#009e73", "^", _DOTTED),
    "central": ("#000000", "D", _DASH_DOT),
    "central-low-rank": ("#cc79a7", "v", _LONG_DASH),
    "central-pricing": ("#e69f00", "<", _SOLID),
    "central-pricing-low-rank": ("#56b4e9", ">", _DASHED),
    "exchange": ("#882255", "d", _LONG_DASH),
    "exchange-low-rank": ("#44aa99", "x", _DASH_DOT),
    "mrt": ("#777777", "o", _LONG_DASH),
    "zf": ("#999933", "s", _SOLID),
    "tdma": ("#8c564b", "^", _DASHED),
    "hub": ("#aa4499", "D", _DOTTED),
    "sketch": ("#33bbee", "h", _DASH_DOT),
    "central-hub": ("#332288", "v", _DASH_DOT),
    "central-hub-low-rank": ("#117733", "<", _LONG_DASH),
    "central-hub-equal-slots": ("#332288", "s", _DASHED),
    "slnr": ("#d7191c", ">", _SOLID),
    "zf-subspace": ("#00b3c7", "d", _LONG_DASH),
    "wmmse": ("#c9b400", "x", _DOTTED),
}
_REFERENCES = {
    "exhaustive": ("+", _SOLID),
    "bound": ("1", _DASHED),
    "bound-with-slots": ("2", _DOTTED),
}
# For any other name, such as a user's method or a variant. No built-in method has these.
_OWN_COLOURS = ("#e7298a", "#7b3fe4", "#5fb300", "#f4845f", "#5c3d00")
_OWN_MARKERS = "*PXp"
_OWN_DASHES: Any = (  # a distribution has only one marker, so the dash must tell too
    (0, (3, 1, 1, 1, 1, 1)),
    (0, (9, 1.2, 3, 1.2)),
    (0, (2, 3)),
    (0, (1, 1, 1, 1, 1, 3.5)),
)

_SETTINGS: Any = {
    "font.family": "DejaVu Sans",
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e2e2e2",
    "grid.linewidth": 0.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1.2,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "hatch.linewidth": 0.5,
    "text.usetex": False,
    "text.parse_math": True,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "ps.fonttype": 42,
    "svg.fonttype": "path",
    "svg.hashsalt": "cobeam",
}
_UNDATED: dict[str, Any] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


class Unavailable(InputError):
    """The source is sound, but lacks what this plot shows. The message says how to get it."""


def look_of(name: str) -> Look:
    return looks([name])[name]


def looks(names: Iterable[str]) -> dict[str, Look]:
    """By name. Where two of the user's own would look alike, the later in the alphabet moves on."""
    found: dict[str, Look] = {}
    taken: list[int] = []
    pairs = len(_OWN_COLOURS) * len(_OWN_MARKERS)
    for name in sorted(set(names)):
        if name in _METHODS:
            (colour, marker, dash), sizes = _METHODS[name], {}
        elif name in _REFERENCES:  # thin and black, as nothing that can be sent
            colour, (marker, dash) = "#000000", _REFERENCES[name]
            sizes = {"linewidth": 0.7, "markersize": 6}
        else:
            first = zlib.crc32(class_name(name).encode(errors="replace"))
            nearest = [(first + step) % pairs for step in range(pairs)] + [pairs + len(taken)]
            place = min(nearest, key=lambda one: _likeness(one, taken, pairs))
            taken.append(place)
            colours = _OWN_COLOURS if place < pairs else COLOURS
            colour, dash = colours[place % len(colours)], _OWN_DASHES[place % len(_OWN_DASHES)]
            marker = _OWN_MARKERS[place % len(_OWN_MARKERS)]
            sizes = {"markersize": 7 if marker == "*" else 5}
        found[name] = {"color": colour, "marker": marker, "linestyle": dash, **sizes}
    return found


def _likeness(place: int, taken: list[int], pairs: int) -> tuple[int, ...]:
    """How much one of the users' looks resembles those in use: whole, by colour, or by marker."""
    shares = (
        any((place - one) % len(kind) == 0 for one in taken)
        for kind in (_OWN_COLOURS, _OWN_MARKERS)
    )
    return place in taken, place >= pairs, *shares


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Our settings, for as long as it takes to make or save a figure."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes; the page's tables have it whole.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class Chart(Figure):
    """A figure that keeps its style when saved, and shows in a notebook without pyplot.

    A plot is a function that is handed an empty Chart, asks it for panels, and draws on them. The
    Chart knows what the user chose, so no plot has to: a `width` in inches, the `labels` to show
    in place of methods' names, and axes of their own to draw on, which are `borrowed`.
    """

    def __init__(
        self,
        width: float | None = None,
        labels: Mapping[str, str] | None = None,
        borrowed: Axes | None = None,
    ):
        super().__init__(layout="constrained")
        self.width, self.labels, self.borrowed = width, labels or {}, borrowed
        self.named: set[str] = set()
        """The methods that it shows."""
        self.caption = ""
        self.notes: tuple[str, ...] = ()
        """What the picture leaves out."""

    def panels(
        self, count: int, columns: int, height: float, width: float, sharey: bool = False
    ) -> list[Axes]:
        """So many axes, row by row. The size is in inches, and the user's width overrules this."""
        self.set_size_inches(self.width or width, height)
        if self.borrowed is None:
            grid = self.subplots(math.ceil(count / columns), columns, sharey=sharey, squeeze=False)
            for spare in grid.flat[count:]:
                spare.remove()
            return list(grid.flat[:count])
        if count > 1 or not isinstance(self.borrowed, Axes) or self.borrowed.name != "rectilinear":
            raise InputError(
                "ax takes plain matplotlib axes, for a plot of one panel. Choose a sweep's with "
                "panel=."
            )
        return [self.borrowed]

    def panel(
        self,
        x_label: str,
        y_label: str,
        height: float = HEIGHT_INCHES,
        width: float = COLUMN_INCHES,
    ) -> Axes:
        (axes,) = self.panels(1, 1, height, width)
        axes.set(xlabel=x_label, ylabel=y_label)
        return axes

    def gridded(self, x_label: str, y_label: str) -> Axes:
        axes = self.panel(x_label, y_label)
        axes.grid(True)
        return axes

    def label_of(self, method: str) -> str:
        self.named.add(method)
        return literal(self.labels.get(method, method))

    def say(self, note: str) -> None:
        """Put a note on the picture itself, as a PDF travels without its caption."""
        self.notes = (*self.notes, note)
        self.caption += f" {note}"
        lines = textwrap.wrap(" ".join(self.notes), int(19 * self.get_figwidth()))
        text = "\n".join(literal(line, None) for line in lines)
        self.suptitle(text, x=0.01, ha="left", fontsize=6.5, color=GREY)
        if self.borrowed:
            self.borrowed.set_title(text, loc="right", size=6.5, color=GREY)

    def savefig(self, *args: Any, **options: Any) -> None:
        with styled():
            super().savefig(*args, **options)

    def encoded(self, form: str, dpi: int = 300) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format=form, dpi=dpi, metadata=_UNDATED.get(form))
        return buffer.getvalue()

    def write_pair(self, folder: Path, stem: str) -> None:
        """Save as STEM.pdf, for a paper, and as STEM.png."""
        for form in ("pdf", "png"):
            write_atomic(folder / f"{stem}.{form}", self.encoded(form))

    def _repr_png_(self) -> bytes:
        return self.encoded("png", 160)


def two_panels(left: str, right: str) -> tuple[Chart, list[Axes]]:
    """A figure across the page, and its axes (a) and (b) with these titles."""
    figure = Chart()
    panels = figure.panels(2, 2, 2.8, PAGE_INCHES)
    for title, axes in zip((f"(a) {left}", f"(b) {right}"), panels, strict=True):
        axes.set_title(title)
        axes.grid()
    return figure, panels


def literal(text: object, longest: int | None = _LONGEST_LABEL) -> str:
    """A user's text, in the form that matplotlib shows as it stands."""
    shown = printable(text)
    if longest and len(shown) > longest:
        half = longest // 2
        shown = f"{shown[: half - 1]}…{shown[-half:]}"
    # A legend leaves out a label that starts with an underscore.
    if shown.startswith("_"):
        shown = "\u200a" + shown
    return shown.replace("$", r"\$")


def legend_below(figure: Chart, *panels: Axes) -> None:
    """A legend of what the panels hold, each label once. The figure grows, so it hides no data."""
    drawn = (handle for axes in panels for handle in axes.get_legend_handles_labels()[0])
    handles = {str(handle.get_label()): handle for handle in drawn}
    if not handles:
        return
    if figure.borrowed:
        figure.borrowed.legend(list(handles.values()), list(handles))
        return
    entry_inches = np.array([0.45 + 0.053 * len(label) for label in handles])
    columns = max(
        count
        for count in range(1, len(handles) + 1)
        if count == 1
        or sum(part.max() for part in np.array_split(entry_inches, count)) < figure.get_figwidth()
    )
    figure.set_figheight(figure.get_figheight() + 0.15 * math.ceil(len(handles) / columns))
    figure.legend(list(handles.values()), list(handles), loc="outside lower center", ncols=columns)


def inches(width: float | str) -> float:
    """A width given as "column", "page", inches, or a number with its unit."""
    if isinstance(width, str):
        named, text = {"column": COLUMN_INCHES, "page": PAGE_INCHES}, width.strip().lower()
        if text in named:
            return named[text]
        if not (found := re.fullmatch(r"(\d+\.?\d*) ?(in|mm|cm|pt)?", text)):
            raise InputError(
                "the width must be column, page, or a length such as 88mm, 3.5in or 252pt, "
                f"not {values.shown(width)}."
            )
        width = float(found[1]) * _INCHES[found[2] or "in"]
    return values.real("the width, in inches,", width, 2, 20)


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def tick_text(value: float, _position: float | None = None) -> str:
    return prefixed(value)


def cost_axis(axes: Axes, costs: np.ndarray) -> None:
    """Make the x axis logarithmic if the costs are far apart, without losing a cost of zero."""
    most = costs.max(initial=0) or 1.0
    least = costs[costs > 0].min(initial=most)
    if most < 30 * least:
        axes.set_xlim(-0.04 * most, 1.05 * most)
    elif costs.all():
        axes.set(xscale="log", xlim=(least / 1.5, 1.5 * most))
    else:
        first = 10 ** math.floor(math.log10(max(least, most * 1e-5)))
        axes.set_xscale("symlog", linthresh=first, linscale=0.4, subs=range(2, 10))
        axes.set_xlim(-0.3 * first, 1.5 * most)
    axes.xaxis.set_major_formatter(tick_text)


def draw_band(
    axes: Axes, x: np.ndarray, y: np.ndarray, band: "DataFrame | None", look: Look
) -> None:
    """A line, in a band from the `ci_low` to the `ci_high` of a table's rows if those are given."""
    if band is not None:
        axes.fill_between(x, band.ci_low, band.ci_high, color=look["color"], alpha=0.15, lw=0)
    axes.plot(x, y, **look)


def rate_distributions(
    figure: Chart, rates: Mapping[str, np.ndarray], x_label: str, **baselines: np.ndarray
) -> None:
    """By method, the share of users at or below each rate, with a marker at the 5th percentile."""
    axes = figure.gridded(x_label, USERS_BELOW)
    by_name = looks(rates)
    curves = [(name, by_name[name], rates[name]) for name in rates]
    curves += [(label, look_of(label.lower()), baselines[label]) for label in baselines]
    for name, look, unordered in curves:
        ordered = np.sort(unordered)
        kept = np.unique(np.linspace(0, len(ordered) - 1, 1000).round().astype(int))
        x, y = np.r_[ordered[0], ordered[kept]], np.r_[0, (kept + 1) / len(ordered)]
        axes.step(x, 100 * y, where="post", markevery=[], label=figure.label_of(name), **look)
        axes.plot(percentiles(ordered, 5), 5, color=look["color"], marker=look["marker"])
    axes.set_ylim(0, 102)
    figure.caption = "Markers are at the 5th percentile."
