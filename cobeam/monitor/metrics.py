"""A View in Prometheus's text format, version 0.0.4."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from cobeam.monitor.view import PERCENTILES, Figures, View
from cobeam_base.version import VERSION
from coordinator.glance import Presence
from protocol.nodes import label

MOST_SERIES = 1000
"""Of one name and scheme. Beyond it only summaries are given, and the agents in trouble."""
_HELP = {
    "info": "What is being watched.",
    "phase": "1, for what it is doing or how it ended.",
    "age_seconds": "Since these figures were taken.",
    "stations": "Stations in the network.",
    "users": "Users in the network.",
    "links": "Radio links that are listed.",
    "round": "The round under way, or the last.",
    "epoch": "The last epoch that was published.",
    "instant": "Instants played.",
    "instants": "Instants in the whole trace.",
    "utility": "The utility of the rates, as a mean rate in bit/s/Hz.",
    "user_rate": "In bit/s/Hz: promised, or in a track the goodput delivered so far.",
    "rate_percentile": "Of the users' rates, in bit/s/Hz.",
    "user_outage_ratio": "The share of a user's air time that has failed.",
    "worst_outage_ratio": "The largest share of any user's air time that has failed.",
    "site_bits_per_second": "What a site sent and received on the wire, in the mean.",
    "sent_values_total": "Real values sent, as the nodes last told.",
    "sent_messages_total": "Messages sent, as the nodes last told, without repeats or probes.",
    "sent_bytes_total": "The TCP payload of those messages.",
    "agents": "Stations, and the control centre if there is one, in each state.",
    "agent_state": "1, for the state that an agent is in.",
    "agent_silent_seconds": "Since the coordinator last heard from it.",
    "node_sent_bytes_total": "One node's part of cobeam_sent_bytes_total.",
}
Sample = tuple[str, dict[str, object], float]


def text(view: View, age_s: float) -> str:
    samples = [*_of_subject(view, age_s), *_of_nodes(view)]
    for figures in view.schemes:
        samples += _of_scheme(figures, view.subject.basis)
    families: dict[str, list[str]] = {}
    for name, labels, value in samples:
        pairs = ",".join(f'{key}="{_escaped(str(text))}"' for key, text in labels.items())
        series = f"cobeam_{name}{{{pairs}}}" if pairs else f"cobeam_{name}"
        families.setdefault(name, []).append(f"{series} {_number(value)}")
    lines = []
    for name, family in families.items():
        kind = "counter" if name.endswith("_total") else "gauge"
        lines += [f"# HELP cobeam_{name} {_HELP[name]}", f"# TYPE cobeam_{name} {kind}", *family]
    return "\n".join([*lines, ""])


def _of_subject(view: View, age_s: float) -> Iterator[Sample]:
    subject, network = view.subject, view.subject.network
    about = {"kind": subject.kind, "scenario": subject.name, "utility": subject.utility}
    yield "info", {**about, "version": VERSION}, 1
    yield "phase", {"phase": view.phase}, 1
    yield "age_seconds", {}, round(age_s, 3)
    yield "stations", {}, network.stations
    yield "users", {}, network.users
    yield "links", {}, len(network.link_user)
    for name, count in view.counts.items():
        yield name, {}, count


def _of_scheme(figures: Figures, basis: str) -> Iterator[Sample]:
    scheme: dict[str, object] = {"scheme": figures.scheme}
    rated = scheme | {"basis": basis}
    if figures.rates is not None and figures.utility is not None:
        yield "utility", rated, figures.utility
        rates = np.percentile(figures.rates, PERCENTILES)
        for percentile, rate in zip(PERCENTILES, rates, strict=True):
            yield "rate_percentile", rated | {"percentile": percentile}, rate
        yield from _by_user("user_rate", rated, figures.rates)
    if figures.outage is not None:
        yield "worst_outage_ratio", scheme, figures.outage.max()
        yield from _by_user("user_outage_ratio", scheme, figures.outage)
    if figures.site_kbps is not None:
        yield "site_bits_per_second", scheme, 1e3 * figures.site_kbps.mean()
    for name, count in figures.sent._asdict().items():
        yield f"sent_{name}_total", scheme, count


def _by_user(name: str, labels: dict[str, object], values: np.ndarray) -> Iterator[Sample]:
    if len(values) <= MOST_SERIES:
        for user, value in enumerate(values.tolist()):
            yield name, labels | {"user": user}, value


def _of_nodes(view: View) -> Iterator[Sample]:
    if not view.presence:
        return
    counts = Counter(view.presence.values())
    for presence in Presence:
        yield "agents", {"state": presence}, counts[presence]
    nodes = list(view.presence)
    if len(nodes) <= MOST_SERIES:
        for node, sent in view.sent.items():
            yield "node_sent_bytes_total", {"node": label(node)}, sent.bytes
    else:
        nodes = view.in_trouble()[:MOST_SERIES]
    for node in nodes:
        yield "agent_state", {"node": label(node), "state": view.presence[node]}, 1
        if node in view.silent_s:
            yield "agent_silent_seconds", {"node": label(node)}, round(view.silent_s[node], 3)


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")


def _number(value: float) -> str:
    if not math.isfinite(value):
        return "NaN"
    return str(value) if isinstance(value, int) else repr(float(value))
