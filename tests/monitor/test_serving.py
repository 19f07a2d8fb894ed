"""The monitor's server under careless clients, its errors, and its place in a deployment."""

import contextlib
import json
import socket
import time

import pytest
import yaml
from commands import invoke
from watching import fetch, free_address, scrape

import cobeam
from cobeam.monitor.server import CPU_SHARE, MOST_CLIENTS, Document, Server
from protocol.runtime.addresses import split_address


@pytest.fixture
def served():
    """The address of a server, and the paths that it was asked for."""
    asked = []

    def find(path):
        asked.append(path)
        if path == "/costly":
            until = time.thread_time() + 0.08
            while time.thread_time() < until:
                pass
        sizes = {"/": 2, "/costly": 2, "/large": 2**24}
        return None if path == "/nothing" else Document(b"x" * sizes[path], {})

    address = free_address()
    with contextlib.closing(Server(address, find)):
        yield address, asked


def test_it_only_reads(served):
    address, asked = served
    assert [fetch(address, "/", method)[0] for method in ("POST", "PUT", "DELETE")] == [405] * 3
    assert asked == []
    assert fetch(address, "/", "HEAD") == (200, "")
    assert [fetch(address, path)[0] for path in ("/nothing", "/broken", "/?a=1")] == [404, 500, 200]


def test_clients_that_stall_or_babble_keep_nobody_out(served):
    address, _ = served
    with contextlib.ExitStack() as stack:
        clients = []
        words = [b"", b"GET /large HTTP/1.1\r\n\r\n", b"\xff\n\n", b"x" * 20_000]
        for said in words + [b"GET / HT"] * MOST_CLIENTS:
            clients.append(stack.enter_context(socket.create_connection(split_address(address))))
            clients[-1].sendall(said)
        assert fetch(address, "/") == (200, "xx")
        assert clients[0].recv(1) == b""  # the oldest has made room


def test_a_client_that_asks_too_much_waits_for_the_servers_ration(served):
    address, _ = served
    began = time.monotonic()
    fetch(address, "/costly")
    fetch(address, "/")
    assert time.monotonic() - began > 0.02 / CPU_SHARE  # 0.05 s of the 0.08 had been saved up


def test_a_port_in_use_is_refused_before_the_run_and_a_run_frees_its_own():
    address, rounds = free_address(), []
    options = {"algorithm": "mrt", "in_process": True, "monitor": address}
    with (
        socket.create_server(split_address(address)),
        pytest.raises(cobeam.InputError, match="the port is in use"),
    ):
        cobeam.run(progress=lambda *_: rounds.append(None), **options)
    for _ in range(2):
        cobeam.run(progress=lambda *_: rounds.append(scrape(address).one("stations")), **options)
    assert rounds == [4, 4]
    with pytest.raises(ConnectionRefusedError):
        fetch(address, "/")


@pytest.mark.parametrize("address", ["8400", "", "127.0.0.1:99999", 8400, True])
def test_a_bad_address_is_named(address):
    with pytest.raises(cobeam.InputError, match="address"):
        cobeam.run(in_process=True, monitor=address)


def test_compose_publishes_it_only_if_asked_and_only_on_loopback(tmp_path):
    def services(name, *words):
        invoke("deploy", "--out", tmp_path / name, *words)
        return yaml.safe_load((tmp_path / name / "docker-compose.yml").read_text())["services"]

    assert not any("ports" in one or "networks" in one for one in services("off").values())
    on = services("on", "--monitor", "localhost:9000")
    assert [name for name, one in on.items() if "networks" in one] == ["coordinator"]
    assert on["coordinator"]["ports"] == ["127.0.0.1:${MONITOR_PORT:-9000}:8400"]
    with pytest.raises(cobeam.InputError, match="loopback only"):
        services("open", "--monitor", "0.0.0.0:9000")


def test_on_hosts_it_goes_into_the_coordinators_command(tmp_path):
    words = ["--hosts", "127.0.0.1", "--monitor", "127.0.0.1:9000", "--json"]
    (host,) = json.loads(invoke("deploy", "--out", tmp_path, *words))
    assert [line.endswith("--monitor 127.0.0.1:9000") for line in host["commands"]] == [True, False]
