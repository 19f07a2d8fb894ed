"""What any report is made of, and how that becomes one page of HTML and a folder of figures.

The page needs no network and runs no script. The templates escape all that they are given.
"""

import base64
import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from cobeam.reporting.style import Chart, Unavailable, legend_below, styled
from cobeam_base.files import write_atomic
from cobeam_base.formats import MISSING, by_column, cell
from cobeam_base.version import VERSION

Row = Mapping[str, object]
Columns = Mapping[str, Iterable[object]]
SIMULATED_CLOCK = "times are read from a simulated clock, with a core for each station."


class Plot(NamedTuple):
    """A plot that is yet to be drawn."""

    title: str
    draw: Callable[[Chart], None]

    def drawn_on(self, figure: Chart) -> Chart:
        """With a legend of whatever has a label."""
        self.draw(figure)
        legend_below(figure, *([figure.borrowed] if figure.borrowed else figure.axes))
        return figure


class Report(NamedTuple):
    template: str
    plots: dict[str, Plot]
    variables: Callable[[], Row]
    """The template's, among them `title` and `caveats`. A plot alone does not need them."""

    def write(self, page: Path, figures: Path | None) -> None:
        pictures = []
        not_drawn: dict[str, list[str]] = {}
        for kind, plot in self.plots.items():
            try:
                with styled():
                    pictures.append((kind, plot.title, plot.drawn_on(Chart())))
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


def _filled(columns: Columns) -> dict[str, str]:
    """The class of each column that holds anything: `number`, or none."""
    kinds = {}
    for heading, column in columns.items():
        if values := [one for one in column if cell(one) != MISSING]:
            is_numeric = all(isinstance(one, Real) and not isinstance(one, bool) for one in values)
            kinds[heading] = "number" if is_numeric else ""
    return kinds


def _settings(settings: Row) -> Columns:
    texts = {name: cell(value) for name, value in settings.items() if cell(value) != MISSING}
    return {"setting": list(texts), "value": list(texts.values())}


def _data_url(chart: Chart) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(chart.encoded('svg')).decode()}"


_TEMPLATES = Environment(
    loader=PackageLoader("cobeam.reporting"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(cell=cell, by_column=by_column, filled=_filled)
_TEMPLATES.filters.update(settings=_settings, data_url=_data_url)
