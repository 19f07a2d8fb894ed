"""A seeded simulation of faults on the in-memory driver, shared by the tests and a benchmark."""

import random
from functools import cache
from pathlib import Path

import numpy as np
from networks import city_network, paper_network, slot_rates, tied_network

from bs_agent.station import saved_transmissions
from cobeam.results.summary import summarise
from cobeam.running.memory import MemoryNetwork
from cobeam.running.run import prepare
from protocol.nodes import COORDINATOR
from protocol.runtime.effects import Exit, Save

LEAKAGE = f"{Path(__file__).parents[2] / 'examples' / 'leakage.py'}:Leakage"
CASES = [
    ("paper", "sca", {}),
    ("paper", "sca", {"bits": 6}),
    ("paper", "sca", {"starts": 2, "max_rounds": 2}),
    ("tied", "sca", {"utility": "geometric", "max_rounds": 2}),
    ("paper", "pricing", {}),
    ("paper", "pricing", {"neighbours": 1, "bits": 8}),
    ("strong", "pricing", {"utility": "max-min", "max_rounds": 6}),
    ("paper", "parallel-pricing", {}),
    ("strong", "parallel-pricing", {"utility": "harmonic", "max_rounds": 6}),
    ("strong", "parallel-pricing", {"utility": "max-min", "max_rounds": 8}),
    ("paper", "parallel-pricing", {"neighbours": 1, "starts": 2, "max_rounds": 2}),
    ("paper", "central", {"max_rounds": 2}),
    ("paper", "exchange", {"max_rounds": 1}),
    ("paper", "mrt", {}),
    ("paper", LEAKAGE, {}),
    ("paper", "hub", {"utility": "geometric"}),
    ("strong", "hub", {"utility": "max-min"}),
    ("city", "hub", {"utility": "geometric"}),
    ("rays", "hub", {"slots": 2}),
    ("city", "pricing", {"max_rounds": 2}),
    ("rays", "parallel-pricing", {"max_rounds": 2}),
    ("rays", "sca", {"starts": 2, "max_rounds": 1}),
    ("city", "central-hub", {"max_rounds": 2}),
    ("city", "tdma", {}),
    ("city", "sketch", {"utility": "geometric"}),
    ("rays", "sketch", {"slots": 2}),
]
LONGEST_S = 3000
DEADLINE_S = 60
LATEST_RESTART_S = 100
KINDS = {
    "recover": 10,
    "late": 1,
    "full disk": 3,
    "suspend": 2,
    "lose": 2,
    "hold": 2,
    "interrupt": 2,
}


class Hang(AssertionError):
    pass


@cache
def setting(case, on_loss="stop"):
    kind, algorithm, options = CASES[case]
    scenario = {
        "paper": lambda: paper_network(3, 3, seed=case),
        "strong": lambda: paper_network(3, 3, seed=case, snr_db=25, eta=1.0),
        "tied": tied_network,
        "city": lambda: city_network([0, 0, 1, 2, 2, 3], seed=case),
        "rays": lambda: city_network([0, 1, 2], seed=case, rays=True),
    }[kind]()
    options = {"max_rounds": 3, "solve_cost_ms": 5} | options
    options |= {"deadline": DEADLINE_S, "on_loss": on_loss}
    job, rows, custom = prepare(scenario, algorithm, None, options)
    return scenario, job, rows, custom


@cache
def undisturbed(case):
    """The result of a run with no faults, and how many effects each node had in it."""
    network = ChaoticNetwork(*setting(case)[1:], random.Random(0))
    return summarise(network.run().record), network.effects


class ChaoticNetwork(MemoryNetwork):
    """Delays, reorders, duplicates and drops frames, and kills roles between any two effects."""

    def __init__(self, job, rows, custom, draw):
        super().__init__(job, rows, custom)
        self.draw = draw
        self.drop = self.duplicate = self.longest_delay = 0.0
        self.fragile = False  # whether any role may need its saved state
        self.deaths = {}  # by node: after how many effects it dies, and for how long
        self.interrupt_after = None
        self.suspend = False  # the interrupt is a SIGTERM, after which the coordinator comes back
        self.outage_after = None  # how many of the coordinator's effects before every role dies
        self.full_disks = {}  # by node: which of its saves fails, and so stops it for a while
        self.unsaved_results = 0  # how many times the finished run cannot be written
        self.effects = dict.fromkeys(self.job.nodes, 0)
        self.disks, self.checkpoints = {}, {}
        self.survivors = {}  # each role that was not killed, even after it has exited
        self.restarts = 0
        self.returning = False  # the coordinator has ended, but will be started again

    def boot(self, node, saved=None):
        if node == COORDINATOR:
            self.returning = False
        super().boot(node, saved)
        if node in self.machines:
            self.survivors[node] = self.machines[node]
            self.at(self.now + self.draw.random(), self.tick, node, self.machines[node])

    def tick(self, node, machine):
        if self.now > LONGEST_S:
            raise Hang(f"still running after {LONGEST_S} simulated seconds")
        if self.machines.get(node) is machine:
            self.at(self.now + 0.55, self.tick, node, machine)
            self.apply(node, machine.tick(self.now))

    def awaits_coordinator(self):
        return self.returning or not (self.coordinator.record or self.coordinator.ending)

    def apply(self, node, effects):
        # Once the coordinator holds the result, its death would be that of a finished run.
        mortal = node != COORDINATOR or self.coordinator.record is None
        for effect in effects:
            if node not in self.machines:  # it has exited, and does nothing more
                break
            deaths = self.deaths.get(node)
            if mortal and deaths and self.effects[node] >= deaths[0][0]:
                return self.kill(node, deaths.pop(0)[1])
            if isinstance(effect, Save) and self.write_fails(node, mortal):
                return self.kill(node, self.draw.uniform(0, 5))
            if isinstance(effect, Exit) and node == COORDINATOR and self.coordinator.resumable:
                self.save(node)
                return self.kill(node, self.draw.uniform(0, 5))
            self.effects[node] += 1
            if isinstance(effect, Save):
                self.save(node)
            super().apply(node, [effect])
        if self.interrupt_after is not None and self.effects[COORDINATOR] >= self.interrupt_after:
            self.interrupt_after = None
            self.at(self.now, self.interrupt)
        if self.outage_after is not None and self.effects[COORDINATOR] >= self.outage_after:
            self.outage_after = None
            self.at(self.now, self.kill_all)
        return None

    def write_fails(self, node, mortal):
        if not mortal and self.unsaved_results:  # its state is kept, and it is started again
            self.unsaved_results -= 1
            self.save(node)
            return True
        if mortal and node in self.full_disks and self.effects[node] >= self.full_disks[node]:
            del self.full_disks[node]
            return True
        return False

    def kill(self, node, away):
        del self.machines[node]
        self.survivors.pop(node, None)  # it may die as it boots
        if away is not None:
            self.returning |= node == COORDINATOR
            self.at(self.now + away, self.restart, node)

    def kill_all(self):
        """As in a power cut. The roles come back in any order, long after the deadline.

        No frame outlives the cut: one from a dead station would tell that it was back.
        """
        if len(self.machines) == len(self.job.nodes):
            for node in self.job.nodes:
                self.kill(node, self.draw.uniform(self.longest_delay + 1, LATEST_RESTART_S))

    def interrupt(self):
        if COORDINATOR in self.machines:
            self.coordinator.resumable = self.suspend
            self.apply(COORDINATOR, self.coordinator.interrupt(self.now))

    def restart(self, node):
        self.restarts += 1
        self.boot(node, self.disks.get(node))

    def save(self, node):
        if self.fragile:
            self.disks[node] = self.machines[node].saved()
        if node >= 0 and self.deaths.get(node):
            self.checkpoints[node] = self.machines[node].checkpoints()

    def carry(self, origin, send):
        copies = (self.draw.random() >= self.drop) + (self.draw.random() < self.duplicate)
        for _ in range(copies):
            delay = self.longest_delay * self.draw.random() ** 3
            self.at(send.due + delay, self.deliver, origin, send)


def check(seed):
    """Run one schedule and assert all that must hold. Returns its kind, and the network."""
    draw = random.Random(seed)
    case = draw.randrange(len(CASES))
    kind = draw.choices(list(KINDS), list(KINDS.values()))[0]
    scenario, job, rows, custom = setting(case, "hold" if kind == "hold" else "stop")
    calm, effects = undisturbed(case)
    network = ChaoticNetwork(job, rows, custom, draw)
    network.drop, network.duplicate = (draw.choice([0, 0.05, 0.25]) for _ in range(2))
    network.longest_delay = draw.choice([0.001, 0.1, 3.0])
    for node in draw.choices(job.nodes, k=draw.randrange(4) if kind != "late" else 0):
        death = (draw.randrange(effects[node]), draw.uniform(0, 5))
        network.deaths[node] = sorted([*network.deaths.get(node, []), death])
    if kind in ("lose", "hold"):
        victim = draw.randrange(job.stations)
        network.deaths[victim] = [(draw.randrange(effects[victim]), None)]
    if kind in ("interrupt", "suspend"):
        network.interrupt_after = draw.randrange(effects[COORDINATOR])
        network.suspend = kind == "suspend"
    if kind == "late":
        network.outage_after = draw.randrange(effects[COORDINATOR])
    if kind == "full disk":
        nodes = draw.sample(job.nodes, 2)
        network.full_disks = {node: draw.randrange(effects[node]) for node in nodes}
        network.unsaved_results = draw.randrange(3)
    network.fragile = kind not in ("recover", "interrupt") or bool(network.deaths)
    machine = network.run()
    record = machine.record
    if kind in ("recover", "late", "full disk", "suspend"):
        assert machine.ending is None, machine.ending
        assert_same(summarise(record), calm)
    if kind in ("lose", "hold") and machine.ending and record:
        assert machine.ending.lost == victim, machine.ending
    if record:
        slots = [slot._replace(beams=slot.beams.copy()) for slot in record.outcome.slots]
        for k in np.flatnonzero(np.isnan(slots[0].beams).any(axis=1)).tolist():
            sent = []
            if k in network.survivors:  # alive, but its last frames were all dropped or late
                network.checkpoints[k] = network.survivors[k].checkpoints()
            if k in network.checkpoints:
                checkpoints = network.checkpoints[k]
                sent = saved_transmissions(job, rows[k], checkpoints, record.finishes[k])
            for number, slot in enumerate(slots):
                slot.beams[k] = sent[number].beam if len(sent) == len(slots) else 0
        for slot in slots:
            assert (slot.rates <= slot_rates(scenario, slot) * (1 + 1e-6)).all(), "overstated rate"
    return kind, network


def assert_same(result, calm):
    assert len(result.slots) == len(calm.slots), "the slots differ"
    for slot, undisturbed_slot in zip(result.slots, calm.slots, strict=True):
        assert np.array_equal(slot.beams, undisturbed_slot.beams), "the beams differ"
    assert np.array_equal(result.rates, calm.rates), "the rates differ"
    assert np.array_equal(result.history, calm.history), "the history differs"
    assert result.traffic.values == calm.traffic.values, "the count of values differs"
    assert result.hops == calm.hops, "the count of hops differs"
