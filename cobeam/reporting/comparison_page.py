"""What the report of a comparison holds."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from cobeam.reporting import comparison_plots, markup, parts, result_page
from cobeam.reporting.contents import Contents
from cobeam.reporting.style import Plot
from cobeam.results import overview
from cobeam.results.comparison import Comparison
from cobeam.results.comparison_rows import COLUMNS, shared
from cobeam.results.result import Result
from cobeam_base.errors import InputError
from scenarios.scenario import Scenario

_OUTCOME = ("utility", "worst_rate", "values", "bytes", "seconds", "rounds", "hops", "stop")


def schemes_of(comparison: Comparison) -> dict[str, Result]:
    if not comparison.results:
        raise InputError("no scheme of this comparison ran, so there is nothing to plot.")
    for result in comparison.results:
        parts.check(result)
    with parts.reading("settings"):
        return dict(zip(comparison.labels, comparison.results, strict=True))


def contents(comparison: Comparison, scenario: Scenario | None) -> Contents:
    schemes, first = schemes_of(comparison), comparison.results[0]
    result_page.check_scenario(first, scenario)
    with parts.reading("settings"):
        rows = comparison.rows()[: len(schemes)]
    against = partial(comparison_plots.against, schemes)
    plots = {
        "values": Plot("Utility against values sent", partial(against, "values")),
        "time": Plot("Utility against time", partial(against, "seconds")),
        "bytes": Plot("Utility against bytes", partial(against, "bytes")),
        "convergence": Plot("Convergence", partial(comparison_plots.convergence, schemes)),
        "rates": Plot("Users' rates", partial(comparison_plots.rates, schemes)),
    }
    skipped = [f"{name} did not run: {why}" for name, why in comparison.skipped.items()]
    caveats = shared({name: result_page.caveats(one) for name, one in schemes.items()})
    departures = shared({name: one.departures for name, one in schemes.items()})
    opening = [
        markup.paragraph(f"The utility is {overview.utility_name(first)}. Rates are in bit/s/Hz."),
        _table(rows, _OUTCOME),
        markup.bullets([*skipped, *caveats], caveats=True),
    ]
    closing = [
        markup.section("Costs in detail", _table(rows, [k for k in COLUMNS if k not in _OUTCOME])),
        markup.section("Departures from the paper", markup.bullets(departures)),
        markup.section("Settings", *_settings(schemes)),
    ]
    title = f"Schemes compared on {result_page.network_name(first, scenario)}"
    return Contents(title, opening, plots, closing)


def _table(rows: list[dict[str, Any]], keys: Sequence[str]) -> str:
    return markup.table([{COLUMNS[key][0]: row[key] for key in ("scheme", *keys)} for row in rows])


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
