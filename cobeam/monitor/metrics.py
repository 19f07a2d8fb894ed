"""A Snapshot as metrics for Prometheus."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from prometheus_client import Metric, generate_latest
from prometheus_client.registry import Collector

from cobeam.monitor.snapshot import SchemeFigures, Snapshot
from cobeam_base.version import VERSION
from cobeam_maths.utility import percentiles
from coordinator.record import ServiceStatus
from coordinator.roster import Presence
from protocol.nodes import label

PERCENTILES = (0, 5, 50, 95, 100)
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
    "site_bytes_per_second": "What a site sent and received on the wire, in the mean.",
    "sent_values_total": "Real values sent, as the nodes last told.",
    "sent_messages_total": "Messages sent. Only a continuous deployment counts repeats and probes.",
    "sent_bytes_total": "Their TCP payload, or in a continuous deployment their IP bytes.",
    "epoch_seconds": "How long the last epoch took.",
    "unpromised_users": "Users who hear an absent station, and whose rates are only estimates.",
    "row_age_seconds": "Since a station's newest good row was written.",
    "beam_age_seconds": "Since a station last got new beams.",
    "rows_rejected_total": "Rows that a station's process could not use.",
    "agents": "Stations, and the control centre if there is one, in each state.",
    "agent_state": "1, for the state that an agent is in.",
    "agent_silent_seconds": "Since the coordinator last heard from it.",
    "node_sent_bytes_total": "One node's part of cobeam_sent_bytes_total.",
}


class _Metrics(Collector):
    def __init__(self) -> None:
        self._families: dict[str, Metric] = {}

    def add(self, name: str, value: float, **labels: object) -> None:
        if name not in self._families:
            kind = "counter" if name.endswith("_total") else "gauge"
            family = f"cobeam_{name.removesuffix('_total')}"
            self._families[name] = Metric(family, _HELP[name], kind)
        # A file's name may not be Unicode.
        texts = {key: str(one).encode(errors="replace").decode() for key, one in labels.items()}
        self._families[name].add_sample(f"cobeam_{name}", texts, value)

    def add_by_user(self, name: str, values: np.ndarray, **labels: object) -> None:
        for user, value in enumerate(values if len(values) <= MOST_SERIES else ()):
            self.add(name, value, **labels, user=user)

    def collect(self) -> Iterator[Metric]:
        return iter(self._families.values())


def render(now: Snapshot, age_s: float) -> bytes:
    metrics = _Metrics()
    metrics.add("info", 1, kind=now.kind, scenario=now.name, utility=now.utility, version=VERSION)
    metrics.add("phase", 1, phase=now.phase)
    metrics.add("age_seconds", round(age_s, 3))
    metrics.add("stations", now.network.stations)
    metrics.add("users", now.network.users)
    metrics.add("links", len(now.network.link_user))
    for name, count in now.counts.items():
        metrics.add(name, count)
    if now.presence:
        _add_nodes(metrics, now)
    if now.service:
        _add_service(metrics, now.service)
    for scheme in now.schemes:
        _add_scheme(metrics, scheme, "delivered" if now.kind == "track" else "promised")
    return generate_latest(metrics)


def _add_scheme(metrics: _Metrics, one: SchemeFigures, kind: str) -> None:
    if one.rates is not None and one.utility is not None:
        metrics.add("utility", one.utility, scheme=one.name, rates=kind)
        for share, rate in zip(PERCENTILES, percentiles(one.rates, PERCENTILES), strict=True):
            metrics.add("rate_percentile", rate, scheme=one.name, rates=kind, percentile=share)
        metrics.add_by_user("user_rate", one.rates, scheme=one.name, rates=kind)
    if one.outage is not None:
        metrics.add("worst_outage_ratio", one.outage.max(), scheme=one.name)
        metrics.add_by_user("user_outage_ratio", one.outage, scheme=one.name)
    if one.site_kbps is not None:
        metrics.add("site_bytes_per_second", 1e3 / 8 * one.site_kbps.mean(), scheme=one.name)
    for name, count in one.sent._asdict().items():
        metrics.add(f"sent_{name}_total", count, scheme=one.name)


def _add_service(metrics: _Metrics, service: ServiceStatus) -> None:
    metrics.add("epoch_seconds", service.epoch_s)
    metrics.add("unpromised_users", service.unpromised_users)
    for name, by_station in (
        ("row_age_seconds", service.row_age_s),
        ("beam_age_seconds", service.beam_age_s),
        ("rows_rejected_total", service.rows_rejected),
    ):
        for node, figure in Counter(by_station).most_common(MOST_SERIES):
            metrics.add(name, round(figure, 3), node=label(node))


def _add_nodes(metrics: _Metrics, now: Snapshot) -> None:
    counts, are_few = Counter(now.presence.values()), len(now.presence) <= MOST_SERIES
    for presence in Presence:
        metrics.add("agents", counts[presence], state=presence)
    for node, sent in now.sent.items() if are_few else ():
        metrics.add("node_sent_bytes_total", sent.bytes, node=label(node))
    for node in now.presence if are_few else now.in_trouble()[:MOST_SERIES]:
        metrics.add("agent_state", 1, node=label(node), state=now.presence[node])
        if node in now.silent_s:
            metrics.add("agent_silent_seconds", round(now.silent_s[node], 3), node=label(node))
