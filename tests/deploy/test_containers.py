"""The services of the root Compose file, with folders for its mounts and no Docker."""

import json
import socket
import sys

import pytest
from commands import invoke

import cobeam
from cobeam.cli import containers
from cobeam.running.launcher import Placement

STATION = """
import sys
from pathlib import Path
from cobeam.running import relay
relay.CONTAINERS_PIPE = Path("launcher")
relay.PIPE_CLOSED = Path("closed")
relay.socket.gethostbyname = lambda _: sys.argv[1]
relay.main()
"""


@pytest.fixture
def clone(site, monkeypatch):
    """The variables have their defaults, and the mounts are in the site's folder."""
    variables = {"CELLS": "3", "LINK": "fibre", "UTILITY": "geometric"}
    for name, value in (
        dict.fromkeys(["ALGORITHMS", "ANTENNAS", "SCENARIO"], "") | variables
    ).items():
        monkeypatch.setenv(name, value)
    mounts = {"RESULTS": "results", "STATIONS": "stations", "PIPE_CLOSED": "closed"}
    for name, path in (mounts | {"CONTAINERS_PIPE": "launcher"}).items():
        monkeypatch.setattr(containers, name, site.folder / path)
    monkeypatch.setattr(containers, "_scenario_from_setup", lambda: site.scenario)
    monkeypatch.setattr(socket, "gethostbyname", lambda _: "127.0.0.1")
    return site


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("LINK", "fibre,dls"),
        ("UTILITY", "best"),
        ("ALGORITHMS", "sca,nope"),
        ("ANTENNAS", "many"),
        ("CELLS", "0"),
        ("CELLS", "1e9"),
    ],
)
def test_an_error_names_the_variable_that_the_user_set(clone, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(cobeam.InputError, match=name) as refusal:
        invoke("containers", "setup")
    assert "--" not in str(refusal.value)


def test_a_lost_container_is_named_and_fails_the_later_schemes_at_once(clone, monkeypatch):
    stations = {
        address: clone.spawn([sys.executable, "-P", "-c", STATION, address], clone.folder)
        for address in ("127.0.0.1", "127.0.0.2", "127.0.0.3")
    }
    runs = []

    def kill_during_the_second_run(placement, node, port, addresses=Placement.addresses):
        if node == 0:
            runs.append(placement)
        if len(runs) == 2:
            stations["127.0.0.2"].kill()
        return addresses(placement, node, port)

    monkeypatch.setattr(Placement, "addresses", kill_during_the_second_run)
    monkeypatch.setenv("ALGORITHMS", "mrt,sca,hub")
    with pytest.raises(cobeam.RunError, match="2 of the schemes failed"):
        invoke("containers", "coordinator")
    table = cobeam.load_comparison(clone.folder / "results" / "comparison.json")
    lost = table.results[0].hosts.index("container 127.0.0.2")
    assert table.skipped["sca"].startswith(f"container 127.0.0.2: station {lost} is lost")
    assert table.skipped["hub"].startswith("container 127.0.0.2: the connection")
    assert len(list(clone.folder.glob("stations/*/beam.json"))) == 3
    stations["127.0.0.1"].ends_with(0)


def test_a_lost_station_gets_no_beam_file_and_is_absent_in_the_others(clone):
    result = cobeam.run(clone.scenario, algorithm="mrt", in_process=True)
    result.stations[1]["lost"] = True
    containers._save_first(clone.scenario, result)
    files = [json.loads(one.read_text()) for one in sorted(clone.folder.glob("stations/*/*"))]
    assert [(file["station"], file["absent"]) for file in files] == [(0, [1]), (2, [1])]
    assert not any(slot["promised"] for file in files for slot in file["slots"])
