"""The kernel's bytes and delay, on two network namespaces of our own with a slow link between."""

import json
import os
import shlex
import subprocess
import time

import pytest
from commands import invoke
from deployments import COBEAM

import cobeam

pytestmark = pytest.mark.system

DELAY_MS = 30
HEADER_BYTES = {"wire": 14}  # Ethernet's, which the loopback does not count
ADDRESSES = {"near": "192.0.2.1", "far": "192.0.2.2"}


def inside(host, command):
    return ["ip", "netns", "exec", f"cobeam-{os.getpid()}-{host}", *shlex.split(command)]


def run(host, command):
    return subprocess.check_output(inside(host, command), text=True)


@pytest.fixture
def slow_link(tmp_path):
    """A tap on each host, joined by VDE's wirefilter, which needs no netem in the kernel."""
    spaces, started = [inside(host, "")[-1] for host in ADDRESSES], []
    try:
        for space, (host, address) in zip(spaces, ADDRESSES.items(), strict=True):
            subprocess.run(["ip", "netns", "add", space], check=True)
            run(host, "ip tuntap add wire mode tap")
            run(host, "ip link set wire addrgenmode none")  # or IPv6 would chatter
            run(host, f"ip address add {address}/24 dev wire")
            run(host, "ip link set wire up")
            run(host, "ip link set lo up gso_max_segs 1")
        switch = tmp_path / "switch"
        for host, command in (
            ("near", f"vde_switch --hub --tap wire --sock {switch}"),
            ("far", f"wirefilter -v {switch}:tap://wire -d {DELAY_MS}"),
        ):
            started.append(subprocess.Popen(inside(host, command), stdin=subprocess.PIPE))
            for _ in range(600):
                if (switch / "ctl").exists() and "NO-CARRIER" not in run(host, "ip link show wire"):
                    break
                time.sleep(0.05)
        yield
    finally:
        for process in started:
            process.kill()
            process.communicate()
        for space in spaces:
            subprocess.run(["ip", "netns", "delete", space], check=False)


def interface_bytes():
    """The IP bytes that have left by any interface of either host."""
    links = [link for host in ADDRESSES for link in json.loads(run(host, "ip -j -s link"))]
    sent = [(link["stats64"]["tx"], HEADER_BYTES.get(link["ifname"], 0)) for link in links]
    return sum(one["bytes"] - header * one["packets"] for one, header in sent)


@pytest.mark.parametrize("algorithm", ["sca", "hub", "central"])
def test_the_kernel_gives_the_bytes_and_the_delay(site, slow_link, algorithm):
    centre = ', "centre"' if algorithm == "central" else ""
    (site.folder / "net.toml").write_text(
        f'[[host]]\naddress = "{ADDRESSES["near"]}"\nroles = ["coordinator", 0{centre}]\n'
        f'[[host]]\naddress = "{ADDRESSES["far"]}"\nroles = [1, 2]'
    )
    site.deploy(hosts=site.folder / "net.toml", algorithm=algorithm, link="fibre", max_rounds=3)
    before, roles = interface_bytes(), []
    for host, address in ADDRESSES.items():
        folder = site.folder / "out" / address
        for line in (folder / "commands.txt").read_text().splitlines():
            roles.append(site.spawn([*inside(host, ""), *COBEAM, *shlex.split(line)[1:]], folder))
            roles[-1].expect("listens")  # the coordinator is first, so nobody dials in vain
    for role in roles:
        role.ends_with(0)
    time.sleep(4 * DELAY_MS / 1e3)  # the last segments are still on the link
    seen = interface_bytes() - before

    saved = site.folder / "out" / ADDRESSES["near"] / "result.json"
    traffic = cobeam.load_result(saved).traffic
    print(f"{algorithm}: interfaces {seen}, measured {traffic.measured_bytes}, model", end=" ")
    print(f"{traffic.wire_bytes}; {traffic.measured_delay_ms} ms")
    assert traffic.measured_bytes == pytest.approx(seen, rel=0.05)
    assert traffic.measured_delay_ms == pytest.approx(DELAY_MS, rel=0.2)
    compared = invoke("compare", saved)
    assert "fibre (5 ms one way, 100 Mbit/s) over a real network (3" in compared
    assert "all kB, measured" in compared
