"""The printed commands, run on this machine's loopback addresses."""

import contextlib
import json
import shlex
import shutil
import signal
import socket
import threading

import numpy as np
import pytest
from commands import invoke
from deployments import COBEAM, assert_undisturbed, try_agent

import cobeam
from cobeam_base.errors import InputError


def run_printed(site, printed):
    """Start every command that `cobeam deploy --json` gave, each in its folder."""
    return [
        site.spawn([*COBEAM, *shlex.split(command)[1:]], host["folder"])
        for host in json.loads(printed)
        for command in host["commands"]
    ]


def test_the_printed_commands_give_what_run_gives(site):
    start = site.folder / "start.json"
    cobeam.run(site.scenario, max_rounds=1, in_process=True).save(start)
    options = {"algorithm": "pricing", "utility": "geometric", "start": start}
    hosts = f"localhost:{site.port},127.0.0.1:{site.port + 4}"
    printed = site.deploy("--json", hosts=hosts, trace="it's a $trace.csv", **options)

    for process in run_printed(site, printed):
        process.ends_with(0)
    home = site.folder / "out" / "localhost"
    assert_undisturbed(cobeam.load_result(home / "result.json"), site.scenario, **options)
    assert ",coordinator,2,grant," in (home / "it's a $trace.csv").read_text()


def test_owners_keep_their_rows_and_keys(site):
    owners = site.folder / "owners"
    public = []
    for station in range(3):
        folder = owners / f"station-{station}"
        public.append(f'{station} = "{invoke("key", folder).strip()}"')
        np.save(folder / "mine.npy", site.scenario.Q[station])
        reading = ["--axes=user,antenna,antenna", "--noise=0.1", f"--row={station}"]
        invoke("scenario", "import", folder / "mine.npy", *reading, "--out", folder / "row.npz")
    lines = [
        f'[[host]]\naddress = "127.0.0.1:{site.port}"\nroles = ["coordinator", 0, 1, 2]',
        "[public]\nantennas = 4\nnoise_dbm = 20",
        "[keys]",
        *public,
    ]
    (site.folder / "net.toml").write_text("\n".join(lines))
    deploy = ["deploy", "--hosts", site.folder / "net.toml", "--out", site.folder / "out"]

    invoke(*deploy, "--algorithm=exchange")
    assert [path.name for path in (site.host / "station-1").iterdir()] == ["role.json"]
    shutil.copytree(owners, site.host, dirs_exist_ok=True)
    with pytest.raises(InputError, match=r"sends this station's covariances.*--algorithm exchange"):
        try_agent(site.host / "station-1")

    invoke(*deploy)
    site.start_all()
    assert_undisturbed(site.finish(), site.scenario)


def test_roles_behind_forwarded_ports_start_in_any_order(site):
    (site.folder / "net.toml").write_text(
        f'[[host]]\nname = "127.0.0.1"\naddress = "127.0.0.1:{site.port}"\n'
        f'bind = "127.0.0.1:{site.port + 4}"\nroles = ["coordinator", 0, 1, 2]'
    )
    site.deploy(hosts=site.folder / "net.toml", algorithm="mrt")
    with contextlib.ExitStack() as stack:
        forwarders = [stack.enter_context(_Forwarder(site.port + n)) for n in range(4)]
        for station in range(3):
            site.start(f"station-{station}")
        for _ in range(60):  # each hang-up looks like a coordinator with another key
            assert forwarders[0].hang_ups.acquire(timeout=60)
        site.start("coordinator")
        assert_undisturbed(site.finish(), site.scenario, algorithm="mrt")


def test_a_wait_ends_in_an_error_that_names_what_is_missing(site):
    site.deploy()
    typo = f"--coordinator=coordinatr.invalid:{site.port}"
    agent = site.start("station-0", typo, "--join-deadline=1")
    coordinator = site.start("coordinator", "--join-deadline=1")
    agent.ends_with(1, f"at coordinatr.invalid:{site.port}: no run began within 1 s")
    assert "does not resolve" in agent.output
    coordinator.ends_with(1, "station 0, station 1, station 2 did not join within 1 s")


def test_ctrl_c_ends_every_agent_of_a_host(site):
    site.deploy()
    agents = site.start("station-0", "station-1")
    agents.expect("listens", times=2)
    agents.signal(signal.SIGINT)
    agents.ends_with(1)
    assert agents.output.count("error: interrupted") == 2


def test_an_agent_imports_nothing_heavy(site):
    site.deploy()
    command = [*COBEAM, "agent", "station-0", "--join-deadline=0.5"]
    agent = site.spawn(command, env={"PYTHONPROFILEIMPORTTIME": "1"})
    agent.ends_with(1, "no run began")
    after_exec = agent.output.rpartition("imported package")[2]
    imported = {line.rpartition("|")[2].strip() for line in after_exec.splitlines()}
    assert "zmq" in imported
    assert not imported & {"scipy", "h5py", "cvxpy", "matplotlib", "typer", "rich", "coordinator"}


class _Forwarder:
    """Passes a port on to the one 4 above it, as Docker's proxy or an SSH tunnel would."""

    def __init__(self, port):
        self.hang_ups = threading.Semaphore(0)
        self._port, self._server = port, socket.create_server(("127.0.0.1", port))
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._server, contextlib.suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with contextlib.suppress(OSError):
            while near := self._server.accept()[0]:
                try:
                    far = socket.create_connection(("127.0.0.1", self._port + 4))
                except OSError:
                    near.close()
                    self.hang_ups.release()
                    continue
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    @staticmethod
    def _pump(source, sink):
        with source, contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
