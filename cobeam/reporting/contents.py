"""What any report is made of, and how that becomes a page and a folder of figures."""

import re
from dataclasses import dataclass
from pathlib import Path

from cobeam.reporting import markup, style
from cobeam.reporting.parts import Unavailable
from cobeam.reporting.style import Chart, Plot
from cobeam_base.files import write_atomic


@dataclass(frozen=True)
class Contents:
    title: str
    opening: list[str]
    """HTML that goes above the plots."""
    plots: dict[str, Plot]
    closing: list[str]
    unfolded: int | None = None
    """Only this many of the plots are in view; the reader unfolds the others."""

    def draw(self, kind: str) -> Chart:
        with style.styled():
            return self.plots[kind].draw()

    def write(self, page: Path, figures: Path | None) -> None:
        charts = {}
        absent: dict[str, list[str]] = {}
        for kind, plot in self.plots.items():
            try:
                charts[kind] = self.draw(kind)
            except Unavailable as reason:
                absent.setdefault(str(reason), []).append(plot.title)
        pictures = [self._picture(kind, chart) for kind, chart in charts.items()]
        reasons = (f"{'; '.join(titles)}: {reason}" for reason, titles in absent.items())
        missing = markup.section("Not drawn", markup.bullets(reasons))
        in_view = pictures[: self.unfolded]
        more = pictures[len(in_view) :]
        folded = markup.folded("More plots", markup.gallery(more)) if more else ""
        body = [*self.opening, markup.gallery(in_view), folded, missing, *self.closing]
        write_atomic(page, markup.document(self.title, filter(None, body)))
        if figures is not None:
            for kind, chart in charts.items():
                chart.write_pair(figures, re.sub(r"[^\w-]", "-", kind))  # users name a sweep's axes

    def _picture(self, kind: str, chart: Chart) -> str:
        title, inches = self.plots[kind].title, float(chart.get_figwidth())
        return markup.picture(kind, title, chart.encoded("svg"), chart.caption, inches)
