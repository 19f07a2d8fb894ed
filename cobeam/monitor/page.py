"""The monitor's page. All of it is drawn here; its script only fetches the live part again."""

import base64
import hashlib
from collections import Counter

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from cobeam.monitor import drawing
from cobeam.monitor.snapshot import Snapshot
from cobeam_base import formats
from cobeam_base.caveats import BASES
from cobeam_maths.utility import percentiles
from protocol.nodes import describe, label

REFRESH_S = 0.5
_MOST_ROWS = 21
_WORDS = {
    "run": {
        "utility": "promised, if the run ended now",
        "rates": "Promised if the run ended now, and averaged over the time. Slots that are not "
        "solved yet count as 0.",
        "curve": "After each round, for the start and the equal slot under way. It is only an "
        "estimate while gains are quantised or withheld, beams are not yet vectors, or direct "
        "rays are not yet rated.",
        "traffic": "TCP payload sent by all nodes, as each last told, less repeats and probes.",
    },
    "continuous": {
        "utility": "promised in the last epoch",
        "rates": "Promised in the last epoch, and averaged over the time. The users of absent "
        "stations get 0, and the rates of those who hear one are only estimates.",
        "curve": "Promised in each epoch, over the users of the stations that took part. Epochs "
        "in quick succession are sampled.",
        "traffic": "IP bytes of all that the nodes have sent since this coordinator started, with "
        "TCP's acknowledgements, as each node last told.",
    },
    "track": {
        "utility": "delivered so far",
        "rates": "Goodput delivered so far: rate × success × share of the time.",
        "curve": "Delivered in each instant.",
        "traffic": "TCP payload sent by all nodes.",
    },
}
_PHASES = {"idle": "between epochs", "max-rounds": "ended at its limit of rounds"}
_FAILURES = {
    "failed": "failed",
    "station-lost": "ended: a station was lost",
    "method-failed": "ended: the method failed",
    "solver-failed": "ended: the solver failed",
}


def _percentile(figures: np.ndarray | None, percentile: float) -> float | None:
    return None if figures is None else float(percentiles(figures, percentile))


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


_TEMPLATES = Environment(
    loader=PackageLoader("cobeam.monitor"), autoescape=True, undefined=StrictUndefined
)
_TEMPLATES.filters.update(number=formats.number, percent=formats.percent, prefixed=formats.prefixed)
_TEMPLATES.filters.update(counted=formats.counted, percentile=_percentile)
_STYLE = Markup(_TEMPLATES.get_template("page.css").render())
_SCRIPT = Markup(_TEMPLATES.get_template("page.js").render(refresh_ms=1000 * REFRESH_S))
_TEMPLATES.globals.update(style=_STYLE, script=_SCRIPT)
_TEMPLATES.globals.update(colour=drawing.colour, describe=describe, label=label)
POLICY = (
    f"default-src 'none'; script-src {_digest(_SCRIPT)}; style-src {_digest(_STYLE)}; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
)
"""The browser runs this one script, and loads nothing from elsewhere."""


def render(template: str, now: Snapshot, age_s: float) -> bytes:
    """`page.html` is the whole page, and `live.html` the part that changes."""
    network, schemes, station_rates = now.network, now.schemes, now.station_rates()
    names = ", ".join(one.name for one in schemes)
    clock = "time in the trace, s" if now.kind == "track" else "time since the start, s"
    unit, prefix = formats.si_prefix(max(one.sent.bytes for one in schemes))
    nodes, troubled = list(now.presence or range(network.stations)), now.in_trouble()
    lowest = np.argsort(station_rates, kind="stable")[:_MOST_ROWS].tolist()
    worst = list(dict.fromkeys([*troubled, *lowest]))[:_MOST_ROWS]
    html = _TEMPLATES.get_template(template).render(
        now=now,
        age_s=age_s,
        title=f"{names} on {now.name or formats.counted(network.stations, 'station')}",
        words=_WORDS[now.kind],
        bases=BASES,
        phase=_PHASES.get(now.phase, now.phase),
        failure=_FAILURES.get(now.phase),
        troubles=Counter(now.presence[node] for node in troubled),
        nodes=len(nodes),
        rows=nodes if len(nodes) <= _MOST_ROWS else worst,
        users=np.bincount(network.serving, minlength=network.stations),
        station_rates=station_rates,
        map=drawing.network_map(now),
        utility_chart=drawing.lines([one.utility_curve for one in schemes], clock, "bit/s/Hz"),
        rates_chart=drawing.rates([one.rates for one in schemes if one.rates is not None]),
        traffic_chart=drawing.lines([s.bytes_curve for s in schemes], clock, f"{prefix}B", unit),
    )
    return html.encode(errors="replace")  # a file's name may not be Unicode
