"""One scheme in a replay.

Its `Updater` runs an epoch whenever one is due, and knows when the new beams arrive. Its
`Backhaul` adds up what they cost. The `Scheme` sends each instant's frames on the beams in force,
and adds up what they deliver.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bs_agent.acting import needs_reviving, revived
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
from cobeam_maths.slots import Slot, assemble_slots, transmissions
from cobeam_maths.utility import beta_of, mean_rate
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


class Backhaul:
    """What a continuous deployment would send, with the IP bytes in and out of each node."""

    def __init__(self, job: Job):
        self._job, self._quiet_s = job, 0.0
        self._totals: Counter[str] = Counter()
        self._by_node: Counter[int | str] = Counter()
        self._upkeep = {label(node): upkeep_bytes(job, node) for node in job.agents}
        self._connections = {label(node): 1 + 2 * len(job.peers(node)) for node in job.agents}
        self._connections[label(COORDINATOR)] = len(job.agents)

    def add_epoch(self, traffic: Traffic) -> None:
        """The links stay up, so only the first epoch pays for opening and closing them."""
        if self._by_node:
            self._by_node.subtract({n: CONNECTION_BYTES * c for n, c in self._connections.items()})
        self._totals.update(values=traffic.values, messages=traffic.messages, bytes=traffic.bytes)
        nodes, links = traffic.by_node, traffic.links
        self._by_node.update(dict(zip(nodes["nodes"], nodes["wire_bytes"], strict=True)))
        for ends in (links["sender"], links["receiver"]):
            for node, messages in zip(ends, links["messages"], strict=True):
                self._by_node[node] += ENVELOPE_BYTES * messages
        self._add_upkeep(epochs=1, signs_of_life=0)
        self._quiet_s = 0.0

    def add_time(self, seconds: float) -> None:
        """An agent that has had nothing to say for `retry_s` gives a sign of life."""
        signs = math.ceil(round((self._quiet_s + seconds) / self._job.retry_s, 6)) - 1
        self._quiet_s += seconds - signs * self._job.retry_s
        self._add_upkeep(epochs=0, signs_of_life=signs)

    def _add_upkeep(self, epochs: int, signs_of_life: int) -> None:
        for node, (of_epoch, of_sign) in self._upkeep.items():
            for end in (node, label(COORDINATOR)):
                self._by_node[end] += epochs * of_epoch + signs_of_life * of_sign

    def traffic(self, seconds: float) -> TrackTraffic:
        kbps = {node: 8e-3 * size / seconds for node, size in self._by_node.items()}
        return {
            "values": self._totals["values"],
            "messages": self._totals["messages"],
            "bytes": self._totals["bytes"],
            "wire_bytes": self._by_node.total() // 2,  # each byte is at two nodes
            "site_kbps": [kbps.get(station, 0.0) for station in range(self._job.stations)],
            "centre_kbps": sum(rate for node, rate in kbps.items() if isinstance(node, str)),
        }


class Updater:
    """Runs a scheme whenever an update is due and its last one has arrived."""

    def __init__(self, name: str, plan: run.RunCall, every: int | str, period_s: float):
        self.name, self.plan, self.period_s = name, plan, period_s
        self._every = math.inf if every == NEVER else int(every)
        entry = entry_or_blank(run.resolve(plan.algorithm)[0])
        self._goes_on = "warm_start" in entry.options and not plan.as_published
        self._last_instant = 0
        self._job: Job
        self._updates: list[Update] = []  # the one in force, and then those on their way
        self.backhaul: Backhaul
        self.epochs, self.busy_s = 0, 0.0
        self.caveats: list[Caveat] = []
        """Those of the latest instant's epoch."""

    @property
    def radio(self) -> Radio | None:
        return self._updates[0].result.radio

    def during(self, instant: int, known: Scenario) -> list[Update]:
        """The updates that are in force at some time of this instant, in order.

        Estimates that come while an epoch runs are merged: the next begins from the newest.
        """
        begins_s, ends_s = instant * self.period_s, (instant + 1) * self.period_s
        self.caveats = []
        if not self._updates:
            self._updates = [Update(self._epoch(known), 0.0, 0.0)]  # there from the start
        elif instant >= self._last_instant + self._every and self._updates[-1].arrives_s < ends_s:
            result, free_s = self._epoch(known), max(begins_s, self._updates[-1].arrives_s)
            self._updates.append(Update(result, begins_s, free_s + result.seconds.coordination))
            self._last_instant = instant
        self.backhaul.add_time(self.period_s)
        while len(self._updates) > 1 and self._updates[1].arrives_s <= begins_s:
            del self._updates[0]
        return [update for update in self._updates if update.arrives_s < ends_s]

    def _epoch(self, known: Scenario) -> Result:
        """A run in memory, with its own jitter, losses and starts."""
        plan, seed = self.plan, (self.plan.seed + self.epochs) % 2**63
        start = self._last_beams(known) if self.epochs and self._goes_on else plan.start
        given: dict[str, Any] = plan.given | {"scenario": known, "start": start, "seed": seed}
        try:
            result = run.run(**given, in_process=True)
        except (InputError, RunError) as error:
            raise type(error)(f"{self.name}: {error}") from None
        if not self.epochs:
            self._job, *_ = run.prepare(known, plan.algorithm, None, plan.part(Settings))
            self.backhaul = Backhaul(self._job)
        self.backhaul.add_epoch(result.traffic)
        self.epochs += 1
        self.busy_s += result.seconds.coordination
        self.caveats = result.caveats
        return result

    def _last_beams(self, known: Scenario) -> list[Slot]:
        """What the stations of a continuous deployment would begin this epoch from."""
        slots = self._updates[-1].result.slots
        if not needs_reviving(self._job):
            return slots
        sent = [
            revived(known.row(k), transmissions(slots, k, antennas))
            for k, antennas in enumerate(known.antennas)
        ]
        return assemble_slots(sent, known.link_Q.shape[-1])


class Scheme:
    def __init__(self, updater: Updater, first: Scenario, trace: Trace, replay: Replay):
        self.updater, self._weights, self._frames = updater, first.weights, trace.frames
        self._loop = OuterLoop(first.outage, replay.step_db, replay.ack_delay)
        self._served = np.zeros(first.users, bool)
        self._total = np.zeros((len(Tally._fields), first.users))
        self._history = {name: np.zeros(trace.instants) for name in HISTORY}
        self._played = 0

    def play(self, updates: Sequence[Update], packets: Sequence[Packets]) -> None:
        """The next instant. Each update takes over at the first frame after it has arrived."""
        period_s = self.updater.period_s
        frame_s, begins_s = period_s / self._frames, self._played * period_s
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
        updater, total = self.updater, Tally(*self._total.copy())
        history = {name: series[: self._played] for name, series in self._history.items()}
        return Delivery(
            name=updater.name,
            epochs=updater.epochs,
            utility=self._utility(total.goodput),
            goodput=total.goodput,
            goodput_mbps=total.goodput_mbps if updater.radio else None,
            outage=total.outage,
            offset_db=self._loop.offset_db,
            acknowledgements=total.acknowledgements,
            update_ms=1e3 * updater.busy_s / updater.epochs,
            age_ms=float(history["age_ms"].mean()),
            traffic=updater.backhaul.traffic(self._played * updater.period_s),
            history=history,
        )

    def _utility(self, goodput: np.ndarray) -> float:
        beta = beta_of(self.updater.plan.utility)
        return float(mean_rate(goodput, self._weights * self._served, beta))
