"""Two machines, made of network namespaces of our own with a veth pair between them."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from commands import invoke
from deployments import COBEAM, assert_undisturbed, stay

import cobeam

pytestmark = pytest.mark.system

ADDRESSES = {"alpha": ("192.0.2.1", "fd00::1"), "beta": ("192.0.2.2", "fd00::2")}
NAMES = "".join(f"{four} {name}\n{six} {name}6\n" for name, (four, six) in ADDRESSES.items())
NEAR, FAR = (four for four, _ in ADDRESSES.values())
LONG = {"tolerance": 0, "max_rounds": 40, "delay_ms": 15}


class Machines:
    def __init__(self, site):
        self._site = site
        self.spaces = {name: f"cobeam-{os.getpid()}-{name}" for name in ADDRESSES}

    def build(self):
        for space in self.spaces.values():
            subprocess.run(["ip", "netns", "add", space], check=True)
            Path("/etc/netns", space).mkdir(parents=True)  # ip netns exec mounts it over /etc
            Path("/etc/netns", space, "hosts").write_text(NAMES)
        self.run("alpha", f"ip link add eth0 type veth peer name eth0 netns {self.spaces['beta']}")
        for name, (four, six) in ADDRESSES.items():
            self.run(name, f"ip address add {four}/24 dev eth0")
            self.run(name, f"ip address add {six}/64 dev eth0 nodad")
            self.run(name, "ip link set eth0 up")
            self.run(name, "ip link set lo up")

    def remove(self):
        for space in self.spaces.values():
            subprocess.run(["ip", "netns", "delete", space], check=False)
            shutil.rmtree(Path("/etc/netns", space), ignore_errors=True)

    def run(self, name, command, script=None):
        words = ["ip", "netns", "exec", self.spaces[name], *shlex.split(command)]
        return subprocess.run(words, input=script, check=True, text=True, stdout=-1).stdout

    def start(self, name, folder):
        """Run the commands of a host's folder on that machine. The coordinator's comes first."""
        folder = self._site.folder / "out" / folder
        inside = ["ip", "netns", "exec", self.spaces[name], *COBEAM]
        started = []
        for line in (folder / "commands.txt").read_text().splitlines():
            started.append(self._site.spawn([*inside, *shlex.split(line)[1:]], folder))
            started[-1].expect("listens")  # so that nobody dials in vain
        return started

    def cut(self, match=""):
        """Drop what reaches each machine from the other, so that no sender gets an error."""
        rule = f"type filter hook input priority 0; iifname eth0 meta l4proto tcp {match} drop;"
        for name in self.spaces:
            self.run(name, "nft -f -", f"table inet cut {{\nchain in {{\n{rule}\n}}\n}}\n")

    def heal(self):
        for name in self.spaces:
            self.run(name, "nft delete table inet cut")


@pytest.fixture
def machines(site):
    made = Machines(site)
    try:
        made.build()
        yield made
    finally:
        made.remove()


def finish(site, processes, folder="alpha"):
    for process in processes:
        process.ends_with(0)
    return cobeam.load_result(site.folder / "out" / folder / "result.json")


def test_ipv6_with_the_centre_on_a_host_of_its_own(site, machines):
    (site.folder / "net.toml").write_text(
        'ipv6 = true\n[[host]]\naddress = "alpha6"\nroles = ["coordinator", 0, 1, 2]\n'
        '[[host]]\naddress = "[fd00::2]:9000"\nname = "beta"\nroles = ["centre"]'
    )
    site.deploy(hosts=site.folder / "net.toml", algorithm="central")
    processes = machines.start("alpha", "alpha6") + machines.start("beta", "beta")
    assert_undisturbed(finish(site, processes, "alpha6"), site.scenario, algorithm="central")


def test_a_cut_that_heals_costs_only_time(site, machines):
    site.deploy(hosts=f"{NEAR},{FAR}", deadline=60, **LONG)
    processes = machines.start("alpha", NEAR) + machines.start("beta", FAR)
    processes[0].expect(r"round [1-9]")
    processes[0].signal(signal.SIGSTOP)  # or the run could end before the cut is made
    machines.cut()
    processes[0].signal(signal.SIGCONT)
    stay(6)  # long enough for TCP to give its connections up
    machines.heal()

    result = finish(site, processes, NEAR)
    assert_undisturbed(result, site.scenario, **LONG)
    assert result.traffic.apart["repeats"]["messages"] > 0


def test_a_cut_that_stays_loses_the_station(site, machines):
    site.deploy(hosts=f"{NEAR},{FAR}", deadline=5, **LONG | {"max_rounds": 100_000})
    coordinator, near = machines.start("alpha", NEAR)
    (far,) = machines.start("beta", FAR)
    coordinator.expect(r"round [1-9]")
    machines.cut()

    coordinator.ends_with(1, "station 2 has been silent")
    far.ends_with(1, f"{NEAR}:7400: the coordinator has been silent")
    near.ends_with(1, "the run failed (station-lost)")
    result = finish(site, [], NEAR)
    earlier = cobeam.run(site.scenario, in_process=True, tolerance=0, max_rounds=result.rounds)
    assert result.stop == "station-lost"
    assert result.rates.tolist() == earlier.rates.tolist()
    assert result.beams[:2].tolist() == earlier.beams[:2].tolist()


def test_a_misspelt_station_is_named(site, machines):
    site.deploy(hosts="alpha,betta", deadline=3)
    coordinator, _ = machines.start("alpha", "alpha")
    machines.start("beta", "betta")
    coordinator.ends_with(1, "has reached station 2 at betta:7400")


# Without timestamps, SACK or tail-loss probes, every segment but a SYN has 40 bytes of headers.
COUNTERS = """table inet count {
    chain out {
        type filter hook output priority 0;
        tcp flags & (syn | ack) == syn | ack counter
        tcp flags & syn == 0 counter
    }
}
"""
ONE_CONNECTION = """
import sys, zmq
from protocol.nodes import Keyring
from protocol.runtime.transport import Transport
pairs = {node: zmq.curve_keypair() for node in (-1, 0)}
public = {node: pair[0] for node, pair in pairs.items()}
rings = [Keyring(pair[1], public) if sys.argv[1] == "curve" else None for pair in pairs.values()]
server, client = (Transport(node, "127.0.0.1:0", ring) for node, ring in zip(pairs, rings))
client.connect(-1, f"127.0.0.1:{server.port}")
while not client.reached:
    server.receive(5), client.receive(5)
server.receive(200)
"""


@pytest.mark.parametrize("algorithm", ["sca", "central"])
@pytest.mark.parametrize("security", ["curve", "plain"])
def test_counted_bytes_agree_with_the_kernel(site, machines, security, algorithm):
    def kernel_counts(work):
        machines.run("alpha", "nft -f -", COUNTERS)
        work()
        listed = json.loads(machines.run("alpha", "nft -j list table inet count"))["nftables"]
        machines.run("alpha", "nft delete table inet count")
        opened, rest = (item["rule"]["expr"][-1]["counter"] for item in listed if "rule" in item)
        return opened["packets"], rest["bytes"] - 40 * rest["packets"]

    for name in ("timestamps", "sack", "early_retrans"):
        machines.run("alpha", f"tee /proc/sys/net/ipv4/tcp_{name}", "0")
    idle = shlex.join([sys.executable, "-c", ONE_CONNECTION, security])
    _, handshake = kernel_counts(lambda: machines.run("alpha", idle))
    how = [f"--algorithm={algorithm}", *["--insecure"] * (security == "plain")]
    invoke("deploy", "--hosts=alpha", "--out", site.folder / "out", *how)
    connections, payload = kernel_counts(lambda: finish(site, machines.start("alpha", "alpha")))

    traffic = finish(site, []).traffic
    counted = traffic.bytes + sum(traffic.apart[name]["bytes"] for name in ("repeats", "shipping"))
    sent = payload - connections * handshake
    print(f"counted {counted}, kernel {sent}, after {connections} handshakes of {handshake}")
    assert counted == pytest.approx(sent, rel=0.02)
