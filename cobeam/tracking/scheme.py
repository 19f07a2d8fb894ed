"""One scheme in a replay.

Its `Updater` runs an epoch whenever one is due, and knows when the new beams arrive and what they
cost. The `Scheme` sends each instant's frames on the beams in force, and adds up what they deliver.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cobeam.options import NEVER, Replay
from cobeam.results.result import Result
from cobeam.results.traffic import Traffic
from cobeam.running import run
from cobeam.tracking.adaptation import OuterLoop, Packets, Tally
from cobeam.tracking.record import HISTORY, Delivery, TrackTraffic
from cobeam.tracking.traces import Trace
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError, RunError
from cobeam_maths.radio import Radio
from cobeam_maths.utility import mean_rate
from protocol.backhaul.ledger import CONNECTION_BYTES
from protocol.epochs import ENVELOPE_BYTES, upkeep_bytes
from protocol.job import Job
from protocol.nodes import COORDINATOR, label
from protocol.settings import Settings, entry_or_blank
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class Update:
    result: Result
    estimated_s: float
    """The start of the instant whose estimate it comes from."""
    arrives_s: float


class SiteBytes:
    """The IP bytes that each node would send and receive in a continuous deployment."""

    def __init__(self, job: Job):
        self.by_node: Counter[int | str] = Counter()
        self._retry_s, self._quiet_s = job.retry_s, 0.0
        self._upkeep = {label(node): upkeep_bytes(job, node) for node in job.agents}
        self._connections = {label(node): 1 + 2 * len(job.peers(node)) for node in job.agents}
        self._connections[label(COORDINATOR)] = len(job.agents)

    def add_epoch(self, traffic: Traffic) -> None:
        """The links stay up, so only the first epoch pays for opening and closing them."""
        if self.by_node:
            self.by_node.subtract({n: CONNECTION_BYTES * c for n, c in self._connections.items()})
        nodes, links = traffic.by_node, traffic.links
        self.by_node.update(dict(zip(nodes["nodes"], nodes["wire_bytes"], strict=True)))
        for ends in (links["sender"], links["receiver"]):
            for node, messages in zip(ends, links["messages"], strict=True):
                self.by_node[node] += ENVELOPE_BYTES * messages
        self._add_upkeep(epochs=1, signs_of_life=0)
        self._quiet_s = 0.0

    def add_time(self, seconds: float) -> None:
        """An agent that has had nothing to say for `retry_s` gives a sign of life."""
        signs = math.ceil(round((self._quiet_s + seconds) / self._retry_s, 6)) - 1
        self._quiet_s += seconds - signs * self._retry_s
        self._add_upkeep(epochs=0, signs_of_life=signs)

    def _add_upkeep(self, epochs: int, signs_of_life: int) -> None:
        for node, (of_epoch, of_sign) in self._upkeep.items():
            for end in (node, label(COORDINATOR)):
                self.by_node[end] += epochs * of_epoch + signs_of_life * of_sign


class Updater:
    """Runs a scheme whenever an update is due and its last one has arrived."""

    def __init__(self, plan: run.RunCall, every: int | str):
        self._plan, self._start, self._every = plan, plan.start, every
        entry = entry_or_blank(run.resolve(plan.algorithm)[0])
        self._goes_on = "warm_start" in entry.options and not plan.as_published
        self._last_instant = 0
        self._updates: list[Update] = []  # the one in force, and then those on their way
        self._totals: Counter[str] = Counter()
        self._bytes: SiteBytes
        self._busy_s = 0.0
        self.epochs = 0
        self.caveats: list[Caveat] = []
        """Those of the latest epoch."""

    @property
    def update_ms(self) -> float:
        return 1e3 * self._busy_s / self.epochs

    @property
    def radio(self) -> Radio | None:
        return self._updates[0].result.radio

    def during(self, instant: int, period_s: float, known: Scenario) -> list[Update]:
        """The updates that are in force at some time of this instant, in order.

        Estimates that come while an epoch runs are merged: the next begins from the newest.
        """
        begins_s, ends_s = instant * period_s, (instant + 1) * period_s
        self.caveats = []
        if not self._updates:
            job, *_ = run.prepare(known, self._plan.algorithm, None, self._plan.part(Settings))
            self._bytes = SiteBytes(job)
            self._updates = [Update(self._epoch(known), 0.0, 0.0)]  # there from the start
        elif self._is_due(instant) and self._updates[-1].arrives_s < ends_s:
            result, free_s = self._epoch(known), max(begins_s, self._updates[-1].arrives_s)
            self._updates.append(Update(result, begins_s, free_s + result.seconds.coordination))
            self._last_instant = instant
        self._bytes.add_time(period_s)
        while len(self._updates) > 1 and self._updates[1].arrives_s <= begins_s:
            del self._updates[0]
        return [update for update in self._updates if update.arrives_s < ends_s]

    def traffic(self, stations: int, seconds: float) -> TrackTraffic:
        kbps = {node: 8e-3 * size / seconds for node, size in self._bytes.by_node.items()}
        return {
            "values": self._totals["values"],
            "messages": self._totals["messages"],
            "bytes": self._totals["bytes"],
            "wire_bytes": self._bytes.by_node.total() // 2,  # each byte is at two nodes
            "site_kbps": [kbps.get(station, 0.0) for station in range(stations)],
            "centre_kbps": sum(rate for node, rate in kbps.items() if isinstance(node, str)),
        }

    def _is_due(self, instant: int) -> bool:
        return self._every != NEVER and instant - self._last_instant >= int(self._every)

    def _epoch(self, known: Scenario) -> Result:
        """A run in memory, with its own jitter, losses and starts."""
        seed = (self._plan.seed + self.epochs) % 2**63
        own = {"scenario": known, "start": self._start, "seed": seed, "in_process": True}
        result = run.execute(run.RunCall.of(self._plan.given | own), run.watcher(None), hosts=())
        self.caveats = result.caveats
        self._charge(result)
        if self._goes_on:
            self._start = result
        return result

    def _charge(self, result: Result) -> None:
        traffic = result.traffic
        self._bytes.add_epoch(traffic)
        self._totals.update(values=traffic.values, messages=traffic.messages, bytes=traffic.bytes)
        self._busy_s += result.seconds.coordination
        self.epochs += 1


class Scheme:
    def __init__(
        self,
        name: str,
        updater: Updater,
        first: Scenario,
        trace: Trace,
        replay: Replay,
        beta: float,
    ):
        self.name, self.updater = name, updater
        self._stations, self._weights, self._beta = first.stations, first.weights, beta
        self._frames, self._period_s = trace.frames, replay.period_ms / 1e3
        self._loop = OuterLoop(first.outage, replay.step_db, replay.ack_delay)
        self._served = np.zeros(first.users, bool)
        self._total = np.zeros((len(Tally._fields), first.users))
        self._history = {name: np.zeros(trace.instants) for name in HISTORY}
        self._played = 0

    def updates(self, known: Scenario) -> list[Update]:
        """Those in force during the next instant, for which the stations have this estimate."""
        try:
            return self.updater.during(self._played, self._period_s, known)
        except (InputError, RunError) as error:
            raise type(error)(f"{self.name}: {error}") from None

    def play(self, updates: Sequence[Update], packets: Sequence[Packets]) -> None:
        """The next instant. Each update takes over at the first frame after it has arrived."""
        frame_s, begins_s = self._period_s / self._frames, self._played * self._period_s
        firsts = [math.ceil(round((one.arrives_s - begins_s) / frame_s, 6)) for one in updates]
        bounds = np.clip([*firsts, self._frames], 0, self._frames)
        sums = np.zeros_like(self._total)
        for sent, first, stop in zip(packets, bounds[:-1], bounds[1:], strict=True):
            sums += self._loop.send(sent._replace(sinr=sent.sinr[first:stop]), self.updater.radio)
        self._total += sums
        self._served |= updates[-1].result.served
        tally, frames_under = Tally(*sums), np.diff(bounds)
        estimated_s = np.repeat([one.estimated_s for one in updates], frames_under)
        figures = {
            "utility": self._utility(tally.goodput),
            "promised": np.average([one.result.utility for one in updates], weights=frames_under),
            "goodput": tally.goodput.mean(),
            "outage": tally.failures.sum() / max(tally.acknowledgements.sum(), 1),
            "worst_outage": Tally(*self._total).outage.max(),
            "offset_db": np.median(self._loop.offset_db),
            "age_ms": 1e3 * np.mean(begins_s + frame_s * np.arange(self._frames) - estimated_s),
        }
        for name, figure in figures.items():
            self._history[name][self._played] = figure
        self._played += 1

    def delivery(self) -> Delivery:
        """The account so far. Later instants do not change it."""
        total = Tally(*self._total.copy())
        history = {name: series[: self._played] for name, series in self._history.items()}
        return Delivery(
            name=self.name,
            epochs=self.updater.epochs,
            utility=self._utility(total.goodput),
            goodput=total.goodput,
            goodput_mbps=total.goodput_mbps if self.updater.radio else None,
            outage=total.outage,
            offset_db=self._loop.offset_db,
            acknowledgements=total.acknowledgements,
            update_ms=self.updater.update_ms,
            age_ms=float(history["age_ms"].mean()),
            traffic=self.updater.traffic(self._stations, self._played * self._period_s),
            history=history,
        )

    def _utility(self, goodput: np.ndarray) -> float:
        return float(mean_rate(goodput, self._weights * self._served, self._beta))
