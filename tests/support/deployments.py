"""Deployments on real processes, started and watched as a user would."""

import contextlib
import json
import os
import random
import re
import socket
import subprocess
import sys
import threading
import time

import numpy as np
from commands import invoke

import cobeam
from cobeam.deploy.agent import run_agent

COBEAM = [sys.executable, "-P", "-m", "cobeam"]
PATIENCE_S = 240  # only a failing test waits this long
_CACHED = {"PYTHONDONTWRITEBYTECODE": ""}  # or each of many children compiles cobeam again

GATED = '''
import pathlib, sys
import cobeam

class Gated(cobeam.Method):
    """Each round lowers the power. In round 3, station 1 computes until the file `gate` exists."""

    def __init__(self, gate):
        self.gate = pathlib.Path(gate)

    def schedule(self, stations):
        turns = [cobeam.Phase(self.move, movers=[i], gains="table") for i in range(stations)]
        return cobeam.Schedule(round=turns)

    def move(self, turn):
        if (turn.station, turn.round) == (1, 3):
            print("at the gate", file=sys.stderr, flush=True)
            while not self.gate.exists():
                sum(range(10_000))
        return cobeam.Move(beam=0.9 * turn.beam)
'''


def rich_network(seed=1):
    """Four stations in a row, with five users, listed links, a rest and direct rays."""
    rng = np.random.default_rng(seed)
    serving = np.array([0, 0, 1, 2, 3])
    station, user = np.nonzero(np.abs(np.arange(4)[:, None] - serving) <= 1)
    rays, spread = (rng.normal(size=(len(user), 3, n, 2)) @ [1, 1j] for n in (1, 3))
    strength = np.where(station == serving[user], 1.0, 0.2)[:, None, None]
    factors = np.concatenate([rays, spread / 2], axis=-1) * strength
    return cobeam.Scenario(
        factors @ factors.conj().mT,
        noise=0.1,
        serving=serving,
        link_station=station,
        link_user=user,
        rest=0.02,
        mean=factors[..., 0],
    )


def try_agent(folder):
    """Run an agent in this process, for a folder that it should refuse."""
    run_agent(folder, print, join_deadline=0.5)


def flags(options):
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def free_ports(count):
    """The first of some consecutive ports, below those that the kernel hands out."""
    while True:
        first = random.SystemRandom().randrange(10_000, 30_000)
        try:
            for port in range(first, first + count):
                socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return first


def assert_undisturbed(result, scenario, **options):
    """The beams, rates and values are those of the same run with no fault."""
    calm = cobeam.run(scenario, in_process=True, **options)
    assert result.stop == calm.stop
    np.testing.assert_array_equal(result.rates, calm.rates)
    for slot, calm_slot in zip(result.slots, calm.slots, strict=True):
        np.testing.assert_array_equal(slot.beams, calm_slot.beams)
    assert result.traffic.values == calm.traffic.values


class Process:
    """A child whose output, both streams together, can be waited for."""

    def __init__(self, command, folder, env=None):
        self.child = subprocess.Popen(
            [str(word) for word in command],
            cwd=folder,
            env=os.environ | _CACHED | (env or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            process_group=0,
        )
        self.output = ""
        self._seen = 0
        self._closed = False
        self._changed = threading.Condition()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with self.child.stdout as lines:
            for line in lines:
                with self._changed:
                    self.output += line
                    self._changed.notify_all()
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def expect(self, pattern, times=1):
        """Wait for output that matches, after that which was last waited for."""
        wanted = re.compile(pattern)
        for _ in range(times):
            with self._changed:
                self._changed.wait_for(
                    lambda: self._closed or wanted.search(self.output, self._seen), PATIENCE_S
                )
                found = wanted.search(self.output, self._seen)
            assert found, f"no {pattern!r} in:\n{self.output}"
            self._seen = found.end()

    def signal(self, number):
        self.child.send_signal(number)

    def ends_with(self, status, text=""):
        with self._changed:
            assert self._changed.wait_for(lambda: self._closed, PATIENCE_S), self.output
        assert self.child.wait() == status, self.output
        assert text in self.output and "Traceback" not in self.output, self.output

    def kill(self):
        if self.child.poll() is None:
            self.child.kill()
        self.child.wait()


class Site:
    """A folder to deploy in, and the processes started there."""

    def __init__(self, folder):
        self.folder = folder
        self.scenario = cobeam.generate(stations=3, antennas=4, seed=1)
        self.scenario_file = folder / "cells.npz"
        cobeam.save_scenario(self.scenario, self.scenario_file)
        self.host = folder / "out" / "127.0.0.1"
        self.port = free_ports(8)
        self.gate = folder / "gate"
        self.agent_flags = []
        self.roles = {}
        self.said = {}
        self._started = []

    def deploy(self, *words, out="out", **options):
        hosts = options.pop("hosts", f"127.0.0.1:{self.port}")
        place = ["--hosts", hosts, "--out", self.folder / out]
        return invoke("deploy", self.scenario_file, *place, *words, *flags(options))

    def deploy_gated(self, **options):
        """Deploy the method GATED. Returns the options with which `cobeam.run` does the same."""
        (self.folder / "pace.py").write_text("SHRINK = 0.9")
        (self.folder / "gated.py").write_text("import pace" + GATED.replace("0.9", "pace.SHRINK"))
        same = {"algorithm": f"{self.folder}/gated.py:Gated", "tolerance": 0, "max_rounds": 5}
        self.deploy(f"--param=gate={self.gate}", **same, **options)
        self.agent_flags = ["--algorithm", "method/gated.py:Gated"]
        return same | {"parameters": {"gate": str(self.gate)}}

    def spawn(self, command, folder=None, env=None):
        self._started.append(Process(command, folder or self.host, env))
        return self._started[-1]

    def start(self, role, *words):
        extra = [] if role == "coordinator" else self.agent_flags
        kind = "coordinator" if role == "coordinator" else "agent"
        self.roles[role] = self.spawn([*COBEAM, kind, role, *extra, *words])
        return self.roles[role]

    def start_all(self):
        for role in ("station-2", "station-1", "station-0", "coordinator"):
            self.start(role)
        return self.roles["coordinator"]

    def run_here(self, *words):
        """A whole run, with each agent in a thread of this process. Returns what was printed.

        `self.said` gets each agent's notices, and the line or error with which it ended.
        """

        def agent(folder):
            said = self.said[folder.name] = []
            try:
                said.append(run_agent(folder, said.append, join_deadline=60))
            except cobeam.CobeamError as error:
                said.append(error)

        folders = [*self.host.glob("station-*"), *self.host.glob("centre")]
        threads = [threading.Thread(target=agent, args=(one,), daemon=True) for one in folders]
        interval = sys.getswitchinterval()
        for thread in threads:
            thread.start()
        try:
            return invoke("coordinator", self.host / "coordinator", "--join-deadline=60", *words)
        finally:
            for thread in threads:
                thread.join(PATIENCE_S)
            sys.setswitchinterval(interval)

    def use(self, scenario):
        self.scenario = scenario
        cobeam.save_scenario(scenario, self.scenario_file)

    def beam_file(self, station):
        return json.loads((self.host / f"station-{station}" / "beam.json").read_text())

    def finish(self):
        """Every role ends well. Returns the result."""
        for process in self.roles.values():
            process.ends_with(0)
        return self.result()

    def result(self):
        return cobeam.load_result(self.host / "coordinator" / "result.json")

    def close(self):
        for process in self._started:
            process.kill()


def stay(seconds):
    """Let a fault last. Everything else waits on output, or `until` something holds."""
    time.sleep(max(seconds, 0))


def until(condition):
    """The first true value of `condition`. A file that it reads need not exist yet."""
    give_up_at = time.monotonic() + PATIENCE_S
    while time.monotonic() < give_up_at:
        with contextlib.suppress(FileNotFoundError):
            if found := condition():
                return found
        time.sleep(0.05)
    raise AssertionError(f"waited {PATIENCE_S} s in vain")


def beams_of_all(folder, after=0):
    """The next epoch with every station. One that starts a deadline late misses the first."""
    beams = cobeam.wait_for_beams(folder, after, PATIENCE_S)
    return beams_of_all(folder, beams.epoch) if beams.absent else beams
