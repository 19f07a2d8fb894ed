"""The launcher's pipe: to a child, and through a relay on a host that is this machine."""

import contextlib
import socket
import sys
import threading

import msgpack
import numpy as np
import psutil
import pytest
from commands import command

import cobeam
from cobeam.running.relay import Host, Line, Word

NAMING = """
import sys, cobeam

class Named(cobeam.Method):
    def schedule(self, stations):
        return cobeam.Schedule(opening=[cobeam.Phase(self.speak)])

    def speak(self, turn):
        print("I am station", turn.station, file=sys.stderr, flush=True)
        return cobeam.Move(beam=turn.beam * (0.5 / (2 - turn.station)))
"""


def stand_in(folder, body='unset SSH_CONNECTION; shift; exec sh -c "$1"'):
    """The options that put a shell script in the place of ssh. It notes each host that it gets."""
    script = folder / "not ssh"
    script.write_text(f'#!/bin/sh\necho "$1" >> "{folder}/logins"\n{body}\n')
    script.chmod(0o755)
    return {"ssh": f"'{script}'", "remote_python": sys.executable}


def flags(options):
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]


def test_a_stranger_on_this_machine_cannot_talk_to_a_run():
    outcomes = []

    def knock(round_, _utility):
        if round_ != 1:
            return
        me = psutil.Process()
        for process in me.children():
            for one in process.net_connections() if "agent" in process.cmdline()[-1] else ():
                if one.status == psutil.CONN_LISTEN:
                    with socket.create_connection(tuple(one.laddr), 20) as connection:
                        connection.sendall(b"\xff" + bytes(8) + b"\x7f\x03")
                        greeting = connection.makefile("rb").read(64)
                        outcomes.append(greeting[12:32].rstrip(b"\0"))  # RFC 23: the mechanism

    cobeam.run(cobeam.generate(stations=2, antennas=2), progress=knock, max_rounds=2)
    assert outcomes == [b"CURVE", b"CURVE"]


def test_schemes_on_hosts_give_the_beams_of_memory_over_one_login_each(tmp_path):
    scenario, schemes = cobeam.generate(stations=3, antennas=2), ["sca", "central", "hub"]
    chatty = stand_in(tmp_path, 'printf "Welcome!"; unset SSH_CONNECTION; shift; exec sh -c "$1"')
    with contextlib.ExitStack() as taken:
        with contextlib.suppress(OSError):  # in use in any case
            taken.enter_context(socket.create_server(("127.0.0.1", 7400)))
        real = cobeam.compare(scenario, schemes, hosts="a, b,a", max_rounds=3, **chatty)
    memory = cobeam.compare(scenario, schemes, in_process=True, max_rounds=3)
    assert not real.skipped and real.results[0].hosts == ["a", "b", "a"]
    for there, here in zip(real.results, memory.results, strict=True):
        assert np.array_equal(there.rates, here.rates)
        assert there.traffic.wire_bytes == here.traffic.wire_bytes
    assert sorted((tmp_path / "logins").read_text().split()) == ["a", "b"]


def test_what_a_users_method_prints_and_raises_comes_back_with_its_host(tmp_path):
    (tmp_path / "mine.py").write_text(NAMING)
    where = flags(stand_in(tmp_path) | {"hosts": "a,b"})
    done = command("run", "--algorithm=mine.py:Named", *where, cwd=tmp_path)
    assert done.returncode == 1 and "b: I am station 2" in done.stderr
    assert "error: b: " in done.stderr and "ZeroDivisionError" in done.stderr


def test_a_trace_has_the_values_that_stations_sent_on_their_hosts(tmp_path):
    where = flags(stand_in(tmp_path) | {"hosts": "a"})
    for name, how in (("there", where), ("here", ["--in-process"])):
        command("run", "--max-rounds=1", f"--trace={name}.csv", *how, cwd=tmp_path)
    there, here = (
        sorted(line.rpartition(",")[2] for line in lines if ",data," in line)
        for lines in (
            (tmp_path / f"{name}.csv").read_text().split("\n") for name in ("there", "here")
        )
    )
    assert there == here and all(there) and there


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ("echo 'No route to host' >&2; exit 255", r"SSH failed \(No route to host\).*ssh-copy-id"),
        ("exit 127", "cannot run .*remote_python"),
        ("echo 'No module named cobeam' >&2; exit 1", "cannot start cobeam there.*No module"),
        ("echo cobeam-version 0.3", f"has cobeam 0.3, and this machine has {cobeam.__version__}"),
    ],
)
def test_each_bad_host_is_named_with_the_fix(tmp_path, body, said):
    with pytest.raises(cobeam.RunError, match=f"a: .*{said}.*\nb: .*{said}"):
        cobeam.run(hosts=["a", "b"], **stand_in(tmp_path, body))


def test_a_host_with_other_code_of_the_same_version_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("cobeam.running.hosts.release_digest", lambda: b"else")
    with pytest.raises(cobeam.RunError, match=r"a: its cobeam .* has other code"):
        cobeam.run(hosts="a", **stand_in(tmp_path))


def test_a_host_behind_a_tunnel_needs_to_be_told_where_to_dial(tmp_path, monkeypatch):
    monkeypatch.setattr("cobeam.running.hosts.this_machine", lambda: "another")
    with pytest.raises(cobeam.RunError, match=r"a: SSH does not show .* advertise"):
        cobeam.run(hosts="a", **stand_in(tmp_path))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"hosts": "a,-oProxyCommand=x"}, "no - first"),
        ({"hosts": " ,"}, "is empty"),
        ({"hosts": "a", "in_process": True}, "not both"),
        ({"hosts": "a", "advertise": "b=127.0.0.1"}, "names b"),
        ({"hosts": "a", "advertise": "127.0.0.1:7400"}, "no port"),
        ({}, "goes with hosts"),
    ],
)
def test_bad_options_reach_no_host(tmp_path, options, said):
    with pytest.raises(cobeam.InputError, match=said):
        cobeam.run(**options, **stand_in(tmp_path))
    assert not (tmp_path / "logins").exists()


def test_a_silent_host_is_not_waited_for():
    near, far = socket.socketpair()
    with near, far:
        far.sendall(msgpack.packb([Word.GREETING, "127.0.0.1", "127.0.0.1", b"", "m", 1]))
        host = Host("a", near, 0.5)
        host.begin(print, 0.5)
        host.start(3, "station 3", b"")
        host.end()
        host.end()
    assert "silent for 0.5 s" in host.failure


def test_pulses_keep_an_idle_line_open_for_a_frame_that_outgrows_the_pipe():
    near, far = (Line(end.dup().detach(), end.detach(), 2) for end in socket.socketpair())
    row = bytes(range(256)) * 20_000
    frames = far.frames()
    threading.Timer(2.5, near.send, (Word.START, row)).start()
    assert next(frames) == [Word.START, row] and not far.fell_silent
    frames.close()
