"""What the report of a comparison holds."""

from functools import partial

from cobeam.reporting import comparison_plots, decision_plots, markup, parts, result_page
from cobeam.reporting.contents import Contents
from cobeam.reporting.style import PAGE_INCHES, Plot
from cobeam.results.comparison import Comparison, decision_of
from cobeam.results.comparison_rows import COLUMNS, figure, not_run, shared, warnings
from cobeam.results.result import Result
from cobeam_base.errors import InputError
from scenarios.scenario import Scenario


def schemes_of(comparison: Comparison) -> dict[str, Result]:
    if not comparison.results:
        raise InputError("no scheme of this comparison ran, so there is nothing to plot.")
    for result in comparison.results:
        parts.check(result)
    with parts.reading("settings"):
        return dict(zip(comparison.labels, comparison.results, strict=True))


def contents(comparison: Comparison, scenario: Scenario | None, width: float | None) -> Contents:
    schemes, first = schemes_of(comparison), comparison.results[0]
    result_page.check_scenario(first, scenario)
    with parts.reading("settings"):
        decision = decision_of(comparison)
        verdict, *reasons = decision.answer()
        footnotes = decision.footnotes()
    against = partial(comparison_plots.against, schemes)
    summary = partial(decision_plots.summary, decision, width or PAGE_INCHES)
    plots = {
        "summary": Plot("What each gives and costs", summary),
        "delay": Plot("Time against link delay", partial(decision_plots.delay, decision)),
        "rates": Plot("Users' promised rates", partial(comparison_plots.rates, schemes)),
        "wire_bytes": Plot("Utility against wire bytes", partial(against, "wire_bytes")),
        "time": Plot("Utility against time", partial(against, "seconds")),
        "values": Plot("Utility against values sent", partial(against, "values")),
        "bytes": Plot("Utility against payload bytes", partial(against, "bytes")),
        "convergence": Plot("Convergence", partial(comparison_plots.convergence, schemes)),
    }
    caveats = shared({name: result_page.caveats(one) for name, one in schemes.items()})
    departures = shared({name: one.departures for name, one in schemes.items()})
    every = [{COLUMNS[key][0]: cell for key, cell in row.items()} for row in decision.rows]
    opening = [
        markup.verdict(verdict),
        markup.bullets(reasons),
        markup.table(decision.table(), figure),
        markup.small_print(" ".join(footnotes)),
        markup.bullets([*not_run(comparison.skipped), *warnings(schemes)], caveats=True),
    ]
    closing = [
        markup.folded("Every column, with rates in bit/s/Hz", markup.table(every)),
        markup.folded("Notes on the schemes", markup.bullets(caveats)),
        markup.folded("Departures from the paper", markup.bullets(departures)),
        markup.folded("Settings", *_settings(schemes)),
    ]
    title = f"Schemes compared on {result_page.network_name(first, scenario)}"
    return Contents(title, opening, plots, closing, unfolded=3)


def _settings(schemes: dict[str, Result]) -> list[str]:
    """One table of what all the schemes share, and one of where they differ."""
    each = {name: result_page.settings(result) for name, result in schemes.items()}
    first = next(iter(each.values()))
    common = {k: v for k, v in first.items() if all(one.get(k) == v for one in each.values())}
    own = [
        {"scheme": name} | {k: v for k, v in one.items() if k not in (*common, "algorithm")}
        for name, one in each.items()
    ]
    differ = any(len(row) > 1 for row in own)
    return [markup.settings_table(common), markup.table(own) if differ else ""]
