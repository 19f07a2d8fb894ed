"""What the report of a comparison holds."""

from functools import partial
from typing import Any

from cobeam.reporting import comparison_plots, markup, parts, result_page
from cobeam.reporting.contents import Contents
from cobeam.reporting.style import Plot
from cobeam.results.comparison import Comparison
from cobeam.results.result import Result
from cobeam_base.errors import InputError
from scenarios.scenario import Scenario

_OUTCOME = {
    "utility": "utility, bit/s/Hz",
    "worst_rate": "worst rate, bit/s/Hz",
    "values": "values",
    "bytes": "bytes",
    "seconds": "time, s",
    "rounds": "rounds",
    "hops": "hops",
    "stop": "stop",
}
_DETAIL = {
    "paper_values": "values by the paper's formula",
    "messages": "messages",
    "overhead_share": "share of bytes that is not values",
    "estimated_ip_bytes": "bytes with TCP/IP, an estimate",
    "computing_seconds": "computing, s",
    "waiting_seconds": "waiting, s",
    "solver": "solver",
    "simulated": "simulated time",
    "break_even_round": "no longer cheaper than central at round",
}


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
    caveats = _shared({name: result_page.caveats(one) for name, one in schemes.items()})
    departures = _shared({name: one.departures for name, one in schemes.items()})
    opening = [
        markup.paragraph(f"The utility is {parts.utility_name(first)}, as a weighted mean rate."),
        markup.table([_picked(row, _OUTCOME) for row in rows]),
        markup.bullets([*skipped, *caveats], caveats=True),
    ]
    closing = [
        markup.section("Costs in detail", markup.table([_picked(row, _DETAIL) for row in rows])),
        markup.section("Departures from the paper", markup.bullets(departures)),
        markup.section("Settings", *_settings(schemes)),
    ]
    title = f"Schemes compared on {result_page.network_name(first, scenario)}"
    return Contents(title, opening, plots, closing)


def _picked(row: dict[str, Any], headings: dict[str, str]) -> dict[str, Any]:
    return {"scheme": row["scheme"]} | {heading: row[key] for key, heading in headings.items()}


def _shared(remarks: dict[str, list[str]]) -> list[str]:
    """Each remark once, after the schemes that it holds for."""
    holders: dict[str, list[str]] = {}
    for name, texts in remarks.items():
        for text in texts:
            holders.setdefault(str(text), []).append(name)
    return [
        f"{'All schemes' if len(names) == len(remarks) > 1 else ', '.join(names)}: {text}"
        for text, names in holders.items()
    ]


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
