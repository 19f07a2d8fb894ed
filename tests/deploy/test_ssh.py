"""`--hosts`, through real SSH servers in three network namespaces. A fourth has the launcher."""

import contextlib
import itertools
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from deployments import COBEAM, assert_undisturbed, flags

import cobeam
from cobeam.comparing.comparison import load_comparison

pytestmark = [pytest.mark.system, pytest.mark.timeout(900)]

ADDRESSES = {"alpha": "192.0.2.11", "beta": "192.0.2.12", "gamma": "192.0.2.13"}
LAUNCHER = "192.0.2.1"
BRISK = ["--deadline=6", "--join-deadline=120"]  # a short deadline would also hurry the start
ENDLESS = ["--tolerance=0", "--max-rounds=100000", "--delay-ms=5", *BRISK]
SERVER = """
HostKey {folder}/key
AuthorizedKeysFile {folder}/key.pub
SetEnv HOME={folder}/home TMPDIR={folder}/home
PidFile none
StrictModes no
PermitUserRC no
UseDNS no
Port 22
Port 2222
Match LocalPort 2222
    PubkeyAuthentication no
"""
CLIENT = """
Host asks
    HostName {alpha}
    Port 2222
Host alpha
    HostName {alpha}
Host beta
    HostName {beta}
Host gamma
    HostName {gamma}
Host *
    User root
    IdentityFile {folder}/key
    IdentityAgent none
    HostKeyAlias testbed
    UserKnownHostsFile {folder}/known
    GlobalKnownHostsFile /dev/null
"""


class Testbed:
    __test__ = False

    def __init__(self, site):
        self.site, self.folder = site, site.folder
        self.spaces = {name: f"cobeam-{os.getpid()}-{name}" for name in ("launcher", *ADDRESSES)}

    def build(self):
        folder = self.folder
        (folder / "home").mkdir()
        subprocess.run(["ssh-keygen", "-qN", "", "-t", "ed25519", "-f", folder / "key"], check=True)
        (folder / "known").write_text(f"testbed {(folder / 'key.pub').read_text()}")
        (folder / "server").write_text(SERVER.format(folder=folder))
        (folder / "client").write_text(CLIENT.format(folder=folder, **ADDRESSES))
        # The `ssh` that cobeam finds is the real one, with this configuration and no other.
        (folder / "ssh").write_text(
            f'#!/bin/sh\nexec {shutil.which("ssh")} -F {folder}/client "$@"'
        )
        (folder / "ssh").chmod(0o755)
        for name, space in self.spaces.items():
            subprocess.run(["ip", "netns", "add", space], check=True)
            self.run(name, "ip link set lo up")
        self.run("launcher", "ip link add eth0 up type bridge")
        self.run("launcher", f"ip address add {LAUNCHER}/24 dev eth0")
        for name, address in ADDRESSES.items():
            peer = f"peer name eth0 netns {self.spaces[name]}"
            self.run("launcher", f"ip link add name to-{name} up master eth0 type veth {peer}")
            self.run(name, f"ip address add {address}/24 dev eth0")
            self.run(name, "ip link set eth0 up")
            # sshd needs /run/sshd, which only this host's own mounts then have.
            sshd = f"{shutil.which('sshd')} -De -f {folder}/server"
            start = f"mount -t tmpfs none /run && mkdir -m 755 /run/sshd && exec {sshd}"
            server = self.site.spawn([*self._inside(name), "sh", "-c", start], folder)
            server.expect("listening on 0.0.0.0", times=2)

    def remove(self):
        for process in self.processes(sshd=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        for space in self.spaces.values():
            subprocess.run(["ip", "netns", "delete", space], check=False)

    def run(self, name, command, script=None):
        words = [*self._inside(name), *shlex.split(command)]
        subprocess.run(words, input=script, check=True, text=True)

    def drop(self, name, match):
        rule = f"type filter hook input priority 0; iifname eth0 {match} drop;"
        self.run(name, "nft -f -", f"table inet cut {{\nchain in {{\n{rule}\n}}\n}}\n")

    def cobeam(self, command, *words, hosts="alpha,beta,gamma", python=sys.executable):
        where = [f"--hosts={hosts}", f"--remote-python={python}", f"--out={command}.json"]
        return self.launch(command, "cells.npz", *where, *words)

    def launch(self, *words):
        words = [*self._inside("launcher"), *COBEAM, *words]
        return self.site.spawn(words, self.folder, {"PATH": f"{self.folder}:{os.environ['PATH']}"})

    def processes(self, sshd=False):
        found = []
        for space in self.spaces.values():
            for pid in subprocess.run(["ip", "netns", "pids", space], stdout=-1).stdout.split():
                with contextlib.suppress(psutil.NoSuchProcess):
                    if sshd or not psutil.Process(int(pid)).name().startswith("sshd"):
                        found.append(psutil.Process(int(pid)))
        return found

    def assert_nothing_is_left(self):
        give_up_at = time.monotonic() + 60
        while left := self.processes():
            assert time.monotonic() < give_up_at, left
            time.sleep(0.1)
        assert not list((self.folder / "home").iterdir())

    def _inside(self, name):
        return ["ip", "netns", "exec", self.spaces[name]]


@pytest.fixture
def testbed(site):
    made = Testbed(site)
    try:
        made.build()
        yield made
    finally:
        made.remove()


def test_a_comparison_and_then_twenty_runs_are_each_one_command(site, testbed):
    schemes = ["sca", "central", "hub", "sketch"]
    testbed.cobeam("compare", f"--algorithms={','.join(schemes)}").ends_with(0, "Pick ")
    results = load_comparison(site.folder / "compare.json").results
    for name, result in zip(schemes, results, strict=True):
        assert_undisturbed(result, site.scenario, algorithm=name)
        assert result.hosts == list(ADDRESSES)

    methods = ("sca", "pricing", "hub", "central", "exchange")
    for settings in itertools.product(methods, ("sum", "geometric"), (2, 4)):
        options = dict(zip(("algorithm", "utility", "max_rounds"), settings, strict=True))
        testbed.cobeam("run", *flags(options)).ends_with(0)
        assert_undisturbed(cobeam.load_result(site.folder / "run.json"), site.scenario, **options)
    testbed.assert_nothing_is_left()


def test_the_tutorial(site, testbed):
    page = (Path(__file__).parents[2] / "docs" / "tutorial-machines.md").read_text()
    page = page.replace("\\\n", "").replace("venv/bin/python", sys.executable)
    commands = re.findall(r"^cobeam (.*)$", page, re.MULTILINE)
    done = [testbed.launch(*shlex.split(commands[0]))]
    for command in commands[1:]:
        done[-1].ends_with(0)
        done.append(testbed.launch(*shlex.split(command)))
    done[-1].ends_with(0)
    assert "for the stations: alpha" in done[1].output and len(done) > 3


def test_a_host_may_be_reached_over_ipv6(site, testbed):
    for name, address in (("launcher", "fd00::1"), ("alpha", "fd00::11"), ("beta", "fd00::12")):
        testbed.run(name, f"ip address add {address}/64 dev eth0 nodad")
    testbed.cobeam("run", "--algorithm=central", hosts="fd00::11,fd00::12").ends_with(0)
    result = cobeam.load_result(site.folder / "run.json")
    assert_undisturbed(result, site.scenario, algorithm="central")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_or_killed_launcher_leaves_no_process(site, testbed, number):
    run = testbed.cobeam("run", *ENDLESS)
    run.expect("round [1-9]")
    agents = [one for one in testbed.processes() if "cobeam agent" in one.cmdline()[-1]]
    ports = [c.laddr.port for one in agents for c in one.net_connections() if c.status == "LISTEN"]
    assert len(agents) == 3 and set(ports) <= {7400}
    os.killpg(run.child.pid, number)
    run.child.wait(60)
    testbed.assert_nothing_is_left()
    if number == signal.SIGINT:
        result = cobeam.load_result(site.folder / "run.json")
        assert result.stop == "interrupted" and np.isfinite(result.beams).all()


def test_a_cut_link_is_named_and_leaves_no_process(site, testbed):
    run = testbed.cobeam("run", *ENDLESS)
    run.expect("round [1-9]")
    testbed.run("launcher", "ip link set to-beta nomaster")
    run.ends_with(1, "error: beta: station 1 ")
    result = cobeam.load_result(site.folder / "run.json")
    assert result.stop == "station-lost" and np.isfinite(result.beams).all()
    testbed.assert_nothing_is_left()


def test_hosts_that_cannot_be_used_are_named_with_the_fix(site, testbed):
    testbed.drop("gamma", "tcp dport 22")
    refused = testbed.cobeam("run", hosts="alpha,asks,gamma")
    refused.ends_with(1, "ssh-copy-id")
    assert "asks: SSH failed (root@192.0.2.11: Permission denied" in refused.output
    assert "gamma: SSH failed" in refused.output and "alpha:" not in refused.output

    testbed.cobeam("run", hosts="alpha", python="~/none").ends_with(1, "alpha: it cannot run ~/")
    bare = site.folder / "bare"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", bare], check=True)
    python = bare / "bin" / "python"
    testbed.cobeam("run", hosts="alpha", python=python).ends_with(1, "No module named 'cobeam'")
    (next(bare.glob("lib/*/site-packages")) / "cobeam.py").write_text("__version__ = '0.9'")
    testbed.cobeam("run", hosts="alpha", python=python).ends_with(1, "alpha: it has cobeam 0.9")
    testbed.assert_nothing_is_left()


def test_a_closed_port_is_named_and_advertise_goes_round_it(site, testbed):
    for name, second in (("launcher", "192.0.2.2"), ("beta", "192.0.2.22")):
        testbed.run(name, f"ip address add {second}/24 dev eth0")
    testbed.drop("launcher", f"ip daddr {LAUNCHER} tcp dport 7400-7499")
    testbed.drop("beta", "ip daddr 192.0.2.12 tcp dport 7400-7499")

    refused = testbed.cobeam("compare", "--algorithms=sca,hub", *BRISK, hosts="beta")
    refused.ends_with(1, f"cannot reach the coordinator at {LAUNCHER}:7400. Open TCP ports")
    refused = testbed.cobeam("run", "--advertise=192.0.2.2", *BRISK)
    refused.ends_with(1, "cannot reach station 1 at 192.0.2.12:7400")
    options = ["--advertise=192.0.2.2,beta=192.0.2.22", "--algorithm=exchange"]
    testbed.cobeam("run", *options).ends_with(0)
    testbed.assert_nothing_is_left()
