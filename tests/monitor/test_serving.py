"""The monitor's server under careless clients, its errors, and its place in a deployment."""

import contextlib
import http.client
import json
import socket
from dataclasses import replace

import pytest
import yaml
from commands import invoke
from watching import fetch, free_address, scrape

import cobeam
from cobeam.monitor.server import Server
from cobeam.monitor.snapshot import SchemeFigures, Snapshot
from protocol.nodes import split_address

FIRST = Snapshot(
    kind="run",
    name="first",
    utility="sum",
    network=cobeam.generate(stations=2, antennas=2).network,
    phase="solving",
    schemes=[SchemeFigures("sca")],
    taken_at=0,
)


@pytest.fixture
def served():
    """The address of a server, and the server."""
    address = free_address()
    with contextlib.closing(Server(address, FIRST)) as server:
        yield address, server


def status_for(address, host):
    with contextlib.closing(http.client.HTTPConnection(address, timeout=20)) as connection:
        connection.request("GET", "/metrics", headers={"Host": host})
        return connection.getresponse().status


def test_it_only_reads(served):
    address, _ = served
    assert [fetch(address, "/", method)[0] for method in ("POST", "PUT", "DELETE")] == [405] * 3
    assert fetch(address, "/", "HEAD") == (200, "")
    assert [fetch(address, path)[0] for path in ("/nothing", "/live", "/?a=1")] == [404, 200, 200]


def test_on_loopback_it_answers_only_to_loopback_names(served):
    address, _ = served
    own = ["localhost", "LocalHost:9000", "localhost.:80", "127.0.0.1:1", "[::1]", "[::1]:8400"]
    foreign = ["other.example", "other.example:8400", "localhost.example", "127.0.0.1.example", ""]
    assert [status_for(address, host) for host in own] == [200] * len(own)
    assert [status_for(address, host) for host in foreign] == [403] * len(foreign)


@pytest.mark.parametrize(("is_published_on_loopback", "status"), [(False, 200), (True, 403)])
def test_on_every_address_it_answers_to_any_name(monkeypatch, is_published_on_loopback, status):
    if is_published_on_loopback:
        monkeypatch.setenv("COBEAM_MONITOR_ON_LOOPBACK", "1")
    address = free_address()
    with contextlib.closing(Server(address.replace("127.0.0.1", "0.0.0.0"), FIRST)):
        assert [status_for(address, host) for host in ("lab.example", address)] == [status, 200]


def test_a_rendering_is_served_again_until_it_is_old(served, monkeypatch):
    address, server = served
    monkeypatch.setattr("cobeam.monitor.server.CACHE_S", 1e6)
    first = fetch(address, "/")
    server.snapshot = replace(FIRST, name="second")
    assert fetch(address, "/") == first
    monkeypatch.setattr("cobeam.monitor.server.CACHE_S", 0)
    assert "sca on second" in fetch(address, "/")[1]


def test_a_page_that_cannot_be_drawn_warns_once_and_spares_the_others(served, capsys):
    address, server = served
    server.snapshot = replace(FIRST, schemes=[])
    assert [fetch(address, path)[0] for path in ("/", "/live", "/metrics")] == [500, 500, 200]
    assert capsys.readouterr().err.count("The run goes on") == 1


def test_clients_that_stall_or_babble_keep_nobody_out(served):
    address, _ = served
    with contextlib.ExitStack() as stack:
        words = [b"", b"GET / HTTP/1.1\r\n\r\n", b"\xff\r\n\r\n", b"x" * 20_000]
        for said in words + [b"GET / HT"] * 16:
            stack.enter_context(socket.create_connection(split_address(address))).sendall(said)
        assert fetch(address, "/")[0] == 200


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
