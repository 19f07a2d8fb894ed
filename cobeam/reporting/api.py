"""`cobeam.plot` and `cobeam.report`. Matplotlib loads only when one of them is called."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cobeam.checking.scoring import checked_scenario
from cobeam.results.comparison import Comparison, load_comparison
from cobeam.results.result import Result, from_dict, read_document
from cobeam.studies.manifest import MANIFEST
from cobeam.studies.results import Sweep, load_sweep
from cobeam_base.errors import InputError, require
from cobeam_base.files import check_writable, write_atomic
from scenarios.opening import load

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cobeam.reporting.contents import Contents

PathLike = str | os.PathLike[str]
PICTURE_FORMS = ("pdf", "png", "svg")


def plot(source: Any, kind: str = "convergence", scenario: Any = None) -> Figure:
    """One plot of a result, a comparison or a sweep, or of the path of a saved one.

    kind: for a result, convergence, rates, beams, traffic, timeline or map; for a comparison,
        values, bytes, time, convergence or rates; for a sweep, the name of an axis,
        convergence, rates, values, bytes, hops or time.
    scenario: the run's scenario, or its file. The map needs it.

    The figure is not known to pyplot. Save it with `savefig`, or end a notebook's cell with it.
    """
    contents = _contents(source, scenario)
    if not isinstance(kind, str) or kind not in contents.plots:
        raise InputError(f"there is no plot {kind!r} here. Choose {', '.join(contents.plots)}.")
    return contents.draw(kind)


def report(
    source: Any, out: PathLike, *, scenario: Any = None, figures: PathLike | None = None
) -> Path:
    """Write the self-contained HTML page of what `plot` takes, and return its path.

    figures: a folder that gets every plot as KIND.pdf and KIND.png.
    """
    page = check_writable(out)
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {out}: the name of a report must end in .html.")
    folder = None if figures is None else check_writable(Path(figures, "rates.pdf")).parent
    _contents(source, scenario).write(page, folder)
    return page


def picture_form(path: PathLike) -> str:
    """The format of a plot's file. Call it before long work, to refuse what could not be saved."""
    form = check_writable(path).suffix.lower().lstrip(".")
    if form not in PICTURE_FORMS:
        raise InputError(f"cannot tell the format of {path}. End its name in .pdf, .png or .svg.")
    require("matplotlib", "plots")
    return form


def save_comparison_plot(comparison: Comparison, path: PathLike) -> None:
    """Utility against values, bytes and time, side by side across a page."""
    form = picture_form(path)
    from cobeam.reporting import comparison_page, comparison_plots, style

    schemes = comparison_page.schemes_of(comparison)
    with style.styled():
        figure = comparison_plots.side_by_side(schemes, ("values", "bytes", "seconds"))
    write_atomic(path, figure.encoded(form))


def _contents(source: Any, scenario: Any) -> Contents:
    require("matplotlib", "plots")
    from cobeam.reporting import comparison_page, result_page, sweep_page

    if isinstance(source, str | os.PathLike):
        source = _open(Path(source))
    if isinstance(source, Sweep):
        if scenario is not None:
            raise InputError("a sweep has a scenario for each draw. Leave out the scenario.")
        return sweep_page.contents(source)
    if scenario is not None:
        is_file = isinstance(scenario, str | os.PathLike)
        scenario = load(scenario) if is_file else checked_scenario(scenario)
    if isinstance(source, Result):
        return result_page.contents(source, scenario)
    if isinstance(source, Comparison):
        return comparison_page.contents(source, scenario)
    raise InputError(
        f"cannot plot a {type(source).__name__}. Give a result, a comparison, a sweep, or the "
        "path of one."
    )


def _open(path: Path) -> Any:
    if path.is_dir() or (path.name == MANIFEST and (path.parent / "parts").is_dir()):
        return load_sweep(path)
    document = read_document(path)
    if isinstance(document, dict) and "trace_format" in document:
        raise InputError(f"{path} is only a trace. Give the result that --out saved with it.")
    return load_comparison(path) if isinstance(document, list) else from_dict(document, str(path))
