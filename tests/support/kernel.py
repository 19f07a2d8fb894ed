"""What the kernel counts of a deployed run, for a test and a benchmark. It needs root and `ip`."""

import contextlib
import os
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from commands import invoke
from deployments import COBEAM, Process

import cobeam


@contextlib.contextmanager
def namespace() -> Iterator[list[str]]:
    """The words that run a command in a new network namespace, which has only a loopback.

    That is set up as Ethernet is: 1,500-byte packets, and no merging of segments.
    """
    name = f"cobeam-{os.getpid()}-count"
    subprocess.run(["ip", "netns", "add", name], check=True)
    try:
        ethernet = ["mtu", "1500", "gso_max_segs", "1"]
        subprocess.run(["ip", "-n", name, "link", "set", "lo", "up", *ethernet], check=True)
        yield ["ip", "netns", "exec", name]
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=False)


def ip_bytes(inside: list[str]) -> int:
    lines = subprocess.check_output([*inside, "cat", "/proc/net/netstat"], text=True).splitlines()
    names, counts = (line.split() for line in lines if line.startswith("IpExt:"))
    return int(counts[names.index("OutOctets")])


def counted_run(scenario: cobeam.Scenario, *flags: str) -> tuple[cobeam.Result, int]:
    """Deploy with keys and run. Returns the result, and the IP bytes that the kernel sent."""
    with tempfile.TemporaryDirectory() as scratch, namespace() as inside:
        folder, started = Path(scratch), []
        cobeam.save_scenario(scenario, folder / "cells.npz")
        invoke("deploy", folder / "cells.npz", "--hosts=127.0.0.1", "--out", folder / "out", *flags)
        host = folder / "out" / "127.0.0.1"
        try:
            for line in (host / "commands.txt").read_text().splitlines():
                started.append(Process([*inside, *COBEAM, *shlex.split(line)[1:]], host))
                started[-1].expect("listens")  # the coordinator is first, so nobody dials in vain
            for process in started:
                process.ends_with(0)
        finally:
            for process in started:
                process.kill()
        return cobeam.load_result(host / "result.json"), ip_bytes(inside)
