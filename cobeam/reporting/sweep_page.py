"""What the report of a sweep holds."""

from functools import partial
from typing import Any

from cobeam.reporting import markup, parts, sweep_plots
from cobeam.reporting.contents import Contents
from cobeam.reporting.style import Plot
from cobeam.reporting.sweep_plots import View
from cobeam.studies.results import Sweep
from cobeam.studies.selection import Selection

MOST_ROWS = 500
_COSTS = {"values": "values", "bytes": "bytes", "hops": "hops", "time": "seconds"}
_COSTS |= {"wire_bytes": "wire_bytes"}
_HEADINGS = {
    "ci_low": "95% from",
    "ci_high": "95% to",
    "rate_p5": "5th percentile rate",
    "baseline_failed": "baseline failed",
    "baseline_unfinished": "baseline unfinished",
}
_MEANINGS = {
    "summary": "Over the draws that did not fail.",
    "paired": "The utility of the algorithm less that of the baseline, on the same draws.",
    "target": "The median cost of reaching this share of the best utility found on each draw. "
    "It is empty unless over half of the draws get there.",
    "budgets": "It is empty unless every draw has an answer within the budget.",
}


def view_of(sweep: Sweep, methods: Any = None, panel: Any = None, labels: Any = None) -> View:
    with parts.reading(str(sweep.folder), "sweep"):
        for levels in sweep.levels.values():  # an axis is all text, or all numbers
            if not all(isinstance(level, str) for level in levels):
                parts.numbers([level + 0 for level in levels], signed=True)
    return View(sweep, Selection.of(sweep.algorithms, sweep.levels, methods, panel, labels))


def contents(view: View) -> Contents:
    sweep = view.sweep
    with parts.reading(str(sweep.folder), "sweep"):
        summary, paired = sweep.summary(), sweep.paired()
        budgets, target = sweep.at_budgets(), sweep.to_target()
        opening = [_scope(sweep), markup.bullets(_caveats(sweep, summary), caveats=True)]
    plots = {
        axis: Plot(f"Utility against {axis}", partial(sweep_plots.against, view, axis))
        for axis in sweep.axes or ["algorithm"]
    }
    plots["convergence"] = Plot("Mean convergence", partial(sweep_plots.convergence, view))
    plots["rates"] = Plot("Users' rates", partial(sweep_plots.rates, view))
    for kind, cost in _COSTS.items():
        draw = partial(sweep_plots.at_budgets, view, budgets, cost)
        plots.setdefault(kind, Plot(f"Utility at equal {kind}", draw))
    closing = [
        _table("Means", summary, "summary"),
        _table("Paired differences", paired, "paired"),
        _table("Cost of reaching a common target", target, "target"),
        _table("Utility at equal budgets", budgets, "budgets"),
        markup.section("Settings", markup.settings_table(sweep.study)),
    ]
    title = sweep.study.get("name") or f"Sweep {sweep.folder.resolve().name}"
    return Contents(str(title), opening, plots, closing)


def _scope(sweep: Sweep) -> str:
    return markup.paragraph(
        f"{', '.join(sweep.algorithms)}, on the same {sweep.study['draws']:,} draws at each grid "
        "point. Utilities are weighted mean rates, and all rates are in bit/s/Hz."
    )


def _caveats(sweep: Sweep, summary: Any) -> list[str]:
    found = list(sweep.warnings)
    if summary.seconds.notna().any():
        found.append("times are read from a simulated clock, with a core for each station.")
    return found


def _table(title: str, frame: Any, file: str) -> str:
    if frame.empty:
        return ""
    meaning = _MEANINGS[file]
    if len(frame) > MOST_ROWS:
        meaning += f" These are the first {MOST_ROWS} of {len(frame):,} rows; {file}.csv has all."
    rows = frame.head(MOST_ROWS).rename(columns=_HEADINGS).to_dict("records")
    return markup.section(title, markup.paragraph(meaning), markup.table(rows))
