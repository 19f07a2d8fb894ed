"""The page. All of it is drawn here; its script only fetches the live part again."""

import base64
import hashlib
import math
from collections import Counter
from collections.abc import Sequence
from html import escape

import numpy as np

from cobeam.monitor import charts, network_map
from cobeam.monitor.style import STYLE
from cobeam.monitor.view import Figures, View
from coordinator.glance import Presence
from protocol.nodes import describe, label

REFRESH_S = 0.5
_MOST_ROWS = 21
_SCRIPT = f"""
async function refresh() {{
  try {{
    const answer = await fetch("live", {{signal: AbortSignal.timeout(20000)}});
    if (!answer.ok) throw new Error(answer.statusText);
    const html = await answer.text();
    if (getSelection().isCollapsed) document.querySelector("main").innerHTML = html;
    document.querySelector("#gone").hidden = true;
  }} catch {{
    document.querySelector("#gone").hidden = false;
  }}
  setTimeout(refresh, {REFRESH_S * 1000:.0f});
}}
setTimeout(refresh, {REFRESH_S * 1000:.0f});
"""


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


POLICY = (
    f"default-src 'none'; script-src {_hash(_SCRIPT)}; style-src {_hash(STYLE)}; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
)
"""The browser runs this one script, and loads nothing from elsewhere."""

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
        "stations are promised 0.",
        "curve": "Promised in each epoch, over the users of the stations that took part. Epochs "
        "in quick succession are sampled.",
        "traffic": "TCP payload of the epochs' runs since this coordinator started, as each node "
        "last told. It leaves out their envelopes, repeats and signs of life.",
    },
    "track": {
        "utility": "delivered so far",
        "rates": "Goodput delivered so far: rate × success × share of the time.",
        "curve": "Delivered in each instant.",
        "traffic": "TCP payload sent by all nodes.",
    },
}
_PHASES = {
    "idle": "between epochs",
    "max-rounds": "ended at its limit of rounds",
    "station-lost": "ended: a station was lost",
    "method-failed": "ended: the method failed",
    "solver-failed": "ended: the solver failed",
}
_FAILURES = ("station-lost", "method-failed", "solver-failed", "failed")


def whole(view: View, age_s: float) -> str:
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>cobeam: {escape(_title(view))}</title><link rel="icon" href="data:,">'
        f'<style>{STYLE}</style><p id="gone" hidden>The run has ended, or is out of reach. '
        f"These are the last figures that it gave.</p><main>{live_part(view, age_s)}</main>"
        f"<script>{_SCRIPT}</script></html>"
    )


def live_part(view: View, age_s: float) -> str:
    words, schemes = _WORDS[view.subject.kind], view.schemes
    clock = "time in the trace, s" if view.subject.kind == "track" else "time since the start, s"
    unit, unit_name = charts.byte_unit(max(one.sent.bytes for one in schemes))
    utility = charts.lines([one.utility_curve for one in schemes], clock, "bit/s/Hz")
    rates = charts.rates([one.rates for one in schemes if one.rates is not None])
    traffic = charts.lines([one.bytes_curve for one in schemes], clock, unit_name, unit)
    first = f", under {schemes[0].scheme}" if len(schemes) > 1 else ""
    left = [_card(f"Stations and links{first}", *network_map.picture(view)), _stations(view, first)]
    right = [
        _card("Utility over time", utility, words["curve"]),
        _card("Users' rates", rates, words["rates"]),
        _card("Traffic so far", traffic, words["traffic"]),
        _events(view),
    ]
    return (
        f"{_header(view, age_s)}{_tiles(view)}{_schemes(view)}"
        f'<div class="columns"><div>{"".join(left)}</div><div>{"".join(right)}</div></div>'
    )


def _title(view: View) -> str:
    subject = view.subject
    schemes = ", ".join(one.scheme for one in view.schemes)
    return f"{schemes} on {subject.name or _counted(subject.network.stations, 'station')}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def _header(view: View, age_s: float) -> str:
    network, counts = view.subject.network, view.counts
    facts = [f"{name} {counts[name]:,}" for name in ("epoch", "round") if counts.get(name)]
    if "instant" in counts:
        facts.append(f"instant {counts['instant']:,} of {counts['instants']:,}")
    facts += [
        _counted(network.stations, "station"),
        _counted(network.users, "user"),
        _counted(len(network.link_user), "radio link"),
    ]
    if age_s >= 2:
        facts.append(f"as of {age_s:,.0f} s ago")
    tone = "lost" if view.phase in _FAILURES else "present"
    return (
        f'<header><h1>{escape(_title(view))}</h1><p><b class="chip {tone}" id="phase">'
        f"{_PHASES.get(view.phase, view.phase)}</b> {' · '.join(facts)} · "
        '<a href="metrics">metrics</a></p></header>'
    )


def _tiles(view: View) -> str:
    first, subject = view.schemes[0], view.subject
    if len(view.schemes) > 1:
        return ""
    lowest = median = None
    if first.rates is not None:
        lowest, median = float(first.rates.min()), float(np.median(first.rates))
    basis, sent = _WORDS[subject.kind]["utility"], first.sent
    tiles = [
        (f"Utility ({subject.utility})", _rate(first.utility), f"bit/s/Hz {basis}"),
        ("Lowest rate", _rate(lowest), f"bit/s/Hz; the median is {_rate(median)}"),
        ("Traffic", _size(sent.bytes), f"{sent.values:,} values in {sent.messages:,} messages"),
    ]
    if first.outage is not None:
        tiles.append(("Worst outage", f"{first.outage.max():.1%}", "of a user's air time so far"))
    cells = [_tile(name, figure, escape(words)) for name, figure, words in tiles]
    if view.presence:
        counts = Counter(view.presence.values())
        present = counts.pop(Presence.PRESENT, 0)
        chips = " ".join(_chip(state, f"{count:,} {state}") for state, count in counts.items())
        name = "Stations" if min(view.presence) >= 0 else "Stations and centre"
        figure = f"{present:,} of {len(view.presence):,}"
        cells.append(_tile(f"{name} present", figure, chips or "none is late or lost"))
    return f'<div class="tiles">{"".join(cells)}</div>'


def _tile(name: str, figure: str, html: str) -> str:
    return f"<section><h2>{escape(name)}</h2><strong>{figure}</strong><p>{html}</p></section>"


def _schemes(view: View) -> str:
    if len(view.schemes) == 1:
        return ""
    headings = [f"utility ({view.subject.utility})", "lowest rate", "worst outage", "site, kbit/s"]
    rows = [_scheme_row(index, one) for index, one in enumerate(view.schemes)]
    table = _table(["scheme", *headings, "TCP payload"], rows)
    caption = "Rates are in bit/s/Hz. A site's kbit/s are sent and received, on the wire."
    return _card("Delivered so far", table, caption)


def _scheme_row(index: int, one: Figures) -> list[str]:
    dot = f'<circle cx="5" cy="5" r="5" fill="{charts.colour(index)}"/>'
    return [
        f'<svg class="key" viewBox="0 0 10 10">{dot}</svg>{escape(one.scheme)}',
        _rate(one.utility),
        _rate(None if one.rates is None else one.rates.min()),
        "–" if one.outage is None else f"{one.outage.max():.1%}",
        "–" if one.site_kbps is None else f"{one.site_kbps.mean():,.1f}",
        _size(one.sent.bytes),
    ]


def _stations(view: View, under: str) -> str:
    network, rates, kbps = view.subject.network, view.station_rates(), view.schemes[0].site_kbps
    nodes, caption = list(view.presence or range(network.stations)), "Rates are in bit/s/Hz."
    if len(nodes) > _MOST_ROWS:
        lowest = np.argsort(rates, kind="stable")[:_MOST_ROWS].tolist()
        caption += f" Only {_MOST_ROWS} of {len(nodes):,}: any in trouble, then the lowest rates."
        nodes = list(dict.fromkeys([*view.in_trouble()[:_MOST_ROWS], *lowest]))[:_MOST_ROWS]
    users = np.bincount(network.serving, minlength=network.stations)
    rows = []
    for node in nodes:
        served = [str(users[node]), _rate(rates[node])] if node >= 0 else ["–", "–"]
        name = f"{label(node)} {_state(view, node)}" if view.presence else str(node)
        traffic = _size(view.sent[node].bytes) if node in view.sent else "–"
        if kbps is not None and node >= 0:
            traffic = f"{kbps[node]:,.1f}"
        rows.append([name, *served, traffic])
    last = "kbit/s on the wire" if view.subject.kind == "track" else "sent"
    table = _table(["station", "users", "mean rate", last], rows)
    return _card(f"Stations{under}", table, caption)


def _state(view: View, node: int) -> str:
    presence, why = view.presence[node], ""
    if presence in (Presence.LATE, Presence.LOST) and node in view.silent_s:
        why = f"last heard {view.silent_s[node]:,.1f} s ago"
    elif node in view.waits_for:
        why = f"waits for {describe(view.waits_for[node])}"
    return f"{_chip(presence, presence)} <small>{why}</small>"


def _events(view: View) -> str:
    if not view.events:
        return ""
    lines = [f"<li><small>{at:,.1f} s</small> {escape(text)}" for at, text in reversed(view.events)]
    return _card("Comings and goings", f"<ul>{''.join(lines)}</ul>")


def _card(heading: str, html: str, caption: str = "") -> str:
    return f"<section><h2>{escape(heading)}</h2>{html}<p>{escape(caption)}</p></section>"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The cells of `rows` are HTML."""
    head = "".join(f"<th>{escape(heading)}" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{cell}" for cell in row) for row in rows)
    return f'<div class="wide"><table><tr>{head}{body}</table></div>'


def _chip(presence: Presence, text: str) -> str:
    return f'<b class="chip {presence.name.lower()}">{text}</b>'


def _rate(rate: float | None) -> str:
    return "–" if rate is None or math.isnan(rate) else f"{rate:.3f}"


def _size(size: int) -> str:
    unit, name = charts.byte_unit(size)
    return f"{size} {name}" if unit == 1 else f"{size / unit:.1f} {name}"
