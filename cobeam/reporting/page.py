"""What any report is made of, and how that becomes one page of HTML and a folder of figures.

The page needs no network and runs no script. The templates escape all that they are given.
"""

import base64
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from cobeam.reporting.style import Chart, Unavailable, styled
from cobeam_base.files import write_atomic
from cobeam_base.formats import MISSING, cell
from cobeam_base.version import VERSION

Row = Mapping[str, object]
SIMULATED_CLOCK = "times are read from a simulated clock, with a core for each station."


class Plot(NamedTuple):
    """A plot that is yet to be drawn."""

    title: str
    draw: Callable[[], Chart]


@dataclass(frozen=True)
class Report:
    template: str
    plots: dict[str, Plot]
    variables: Callable[[], Row]
    """The template's, among them `title` and `caveats`. A plot alone does not need them."""

    def draw(self, kind: str) -> Chart:
        with styled():
            return self.plots[kind].draw()

    def write(self, page: Path, figures: Path | None) -> None:
        pictures = []
        not_drawn: dict[str, list[str]] = {}
        for kind, plot in self.plots.items():
            try:
                pictures.append((kind, plot.title, self.draw(kind)))
            except Unavailable as reason:
                not_drawn.setdefault(str(reason), []).append(plot.title)
        html = _TEMPLATES.get_template(self.template).render(
            self.variables(),
            pictures=pictures,
            not_drawn=[f"{'; '.join(titles)}: {reason}" for reason, titles in not_drawn.items()],
            version=VERSION,
        )
        write_atomic(page, html.encode(errors="replace"))  # names can hold lone surrogates
        if figures is not None:
            for kind, _, chart in pictures:
                chart.write_pair(figures, re.sub(r"[^\w-]", "-", kind))  # users name a sweep's axes


def _columns(rows: Sequence[Row]) -> dict[str, str]:
    """The class of each column that holds anything: `number`, or none."""
    columns = {}
    for key in dict.fromkeys(key for row in rows for key in row):
        if values := [row[key] for row in rows if cell(row.get(key)) != MISSING]:
            is_numeric = all(isinstance(one, Real) and not isinstance(one, bool) for one in values)
            columns[key] = "number" if is_numeric else ""
    return columns


def _as_rows(settings: Row) -> list[Row]:
    texts = {name: cell(value) for name, value in settings.items()}
    return [{"setting": name, "value": text} for name, text in texts.items() if text != MISSING]


def _data_url(chart: Chart) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(chart.encoded('svg')).decode()}"


_TEMPLATES = Environment(
    loader=PackageLoader("cobeam.reporting"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(cell=cell, columns=_columns, as_rows=_as_rows, data_url=_data_url)
