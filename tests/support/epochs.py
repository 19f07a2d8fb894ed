"""A continuous deployment in memory, with faults; and the check of an epoch's promises."""

import heapq
import itertools
import random
from collections import defaultdict
from dataclasses import replace

import numpy as np

from bs_agent.continuous import ContinuousStation, FedRow
from cobeam.running.run import prepare
from cobeam_maths import slots
from coordinator.continuous import ContinuousCoordinator
from protocol import excerpts
from protocol.nodes import COORDINATOR, Origin
from protocol.runtime.effects import Exit, Notice, Save, Send, Solve


def least_margin(scenario, rows, sent, absent):
    """The least, over an epoch's promises, of the true rate less the promised one.

    `rows` and `sent` are by station. The `absent` ones keep no common clock with the others, so
    each of their slots is tried against each of the epoch's.
    """
    stations, size = scenario.stations, scenario.link_Q.shape[-1]
    Q = np.concatenate([rows[k].Q for k in range(stations)])
    mean = None
    if scenario.link_mean is not None:
        mean = np.concatenate([rows[k].mean for k in range(stations)])
    rest = np.zeros(scenario.users)  # as each user's own station has it
    for k, row in rows.items():
        own = scenario.serving[row.users] == k
        rest[row.users[own]] = row.rest[own]
    level = scenario.noise + rest
    silence = slots.Transmission(1.0, slots.NOBODY, np.zeros(size), 0.0)
    present = [k for k in range(stations) if k not in absent]
    margins = []
    for parts in zip(*(sent[k] for k in present), strict=True):
        senders = dict(zip(present, parts, strict=True))
        turns = [{k: one} for k, one in senders.items()] if parts[0].in_turn else [senders]
        others = itertools.product(*(sent.get(k) or [silence] for k in absent))
        for turn, strays in itertools.product(turns, others):
            on_air = turn | dict(zip(absent, strays, strict=True))
            (slot,) = slots.assemble_slots(
                [[on_air.get(k, silence)] for k in range(stations)], size
            )
            true = slots.rate_slot(
                slot._replace(in_turn=False),
                scenario.network,
                Q,
                scenario.outage,
                noise=level,
                mean=mean,
                rest_share=rest / level,
            )
            margins += [true.rates[k] - one.rate for k, one in turn.items() if one.rate > 0]
    return min(margins, default=0.0)


def faded(row, rng):
    """The same links, each turned by a random phase at each antenna and scaled."""
    turns = np.exp(0.5j * rng.normal(size=row.Q.shape[:2]))
    turns *= rng.uniform(0.7, 1.3, (len(row.Q), 1))
    mean = None if row.mean is None else row.mean * turns
    return replace(row, Q=row.Q * turns[:, :, None] * turns[:, None, :].conj(), mean=mean)


class Epochs:
    """Every promise is checked as it is published, against what the absent are really sending."""

    def __init__(self, scenario, algorithm, seed=0, loss=0.0, **options):
        self.job, rows, self._custom = prepare(scenario, algorithm, None, options)
        self.scenario, self.loss = scenario, loss
        self.now, self.random = 0.0, random.Random(seed)
        self._rng = np.random.default_rng(seed)
        self.rows = {b"%d" % k: row for k, row in enumerate(rows)}
        self.newest = {k: b"%d" % k for k in range(scenario.stations)}
        self.published, self.summaries, self.notices = {}, [], []
        self.logs = defaultdict(list)
        self.machines, self.cut, self.state = {}, set(), None
        self._by_epoch, self._processes = {}, {}
        self._events, self._order = [], itertools.count()
        for node in (COORDINATOR, *self.job.agents):
            self.boot(node)
        self._at(0.0, self._tick)

    def boot(self, node):
        if node == COORDINATOR:
            machine = ContinuousCoordinator(self.job, 2**31, saved=self.state)
        else:
            name, job = self.newest.get(node), self.job
            fed = name and FedRow(self.rows[name], name, self.now)
            if excerpts.has_excerpt(job, node):
                job = excerpts.widen(*excerpts.cut(job, node))
            published = self.published.get(node)
            machine = ContinuousStation(job, self._custom, fed, "a:1", published=published)
        self.machines[node], self._processes[node] = machine, next(self._order)
        self._apply(node, machine.start(self.now))

    def kill(self, node):
        self.machines.pop(node, None)

    def feed(self, station, row=None):
        name = self.newest[station] = b"%d" % len(self.rows)
        self.rows[name] = row or faded(self.scenario.row(station), self._rng)
        if station in self.machines:
            fed = FedRow(self.rows[name], name, self.now)
            self._apply(station, self.machines[station].update(self.now, fed))

    def run(self, seconds):
        """Returns the last epoch's summary."""
        until = self.now + seconds
        while self._events[0][0] <= until:
            self.now, _, handler, arguments = heapq.heappop(self._events)
            handler(*arguments)
        self.now = until
        return self.summaries[-1] if self.summaries else None

    def _at(self, moment, handler, *arguments):
        heapq.heappush(self._events, (moment, next(self._order), handler, arguments))

    def _tick(self):
        for node, machine in list(self.machines.items()):
            self._apply(node, machine.tick(self.now))
        self._at(self.now + self.job.retry_s / 3, self._tick)

    def _apply(self, node, effects):
        self.logs[node] += [one.note for one in effects if isinstance(one, Send) and one.note]
        for effect in effects:
            match effect:
                case Send() if self.random.random() >= self.loss:
                    due = effect.due + self.random.uniform(1e-3, 3e-3)
                    self._at(due, self._deliver, Origin(node, self._processes[node]), effect)
                case Solve():
                    self._at(self.now + 1e-3, self._solve, node, self.machines[node], effect)
                case Save():
                    self._save(node, self.machines[node], effect.checkpoint)
                case Notice():
                    self.notices.append(effect.text)
                case Exit():
                    raise AssertionError(f"node {node} has exited: {effect.error}")

    def _deliver(self, origin, send):
        is_cut = {origin.node, send.to} & self.cut or (origin.node, send.to) in self.cut
        addressed = origin.node != COORDINATOR or send.process == self._processes[send.to]
        if addressed and send.to in self.machines and not is_cut:
            self._apply(send.to, self.machines[send.to].receive(self.now, origin, send.frame))

    def _solve(self, node, machine, solve):
        if self.machines.get(node) is machine:
            self._apply(node, machine.solved(self.now, solve.tag, solve.work(), 1e-3))

    def _save(self, node, machine, is_new):
        if node == COORDINATOR:
            self.state = machine.saved()
            self.summaries.append(machine.last)
        elif node >= 0:
            self.published[node] = machine.published
            if is_new:
                self._check(node, machine.published)

    def _check(self, station, publication):
        (summary,) = [one for one in self.summaries if one.epoch == publication.epoch]
        assert publication.row == summary.rows[station]
        sent = self._by_epoch.setdefault(summary.epoch, {})
        sent[station] = publication.transmissions
        if len(sent) + len(summary.absent) == self.job.stations:
            strays = {
                k: self.published[k].transmissions for k in summary.absent if k in self.published
            }
            rows = {k: self.rows[summary.rows.get(k, name)] for k, name in self.newest.items()}
            assert least_margin(self.scenario, rows, sent | strays, summary.absent) > -1e-9
