"""The printed commands, run on this machine's loopback addresses."""

import contextlib
import json
import shlex
import shutil
import signal
import socket
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import invoke
from deployments import COBEAM, assert_undisturbed, rich_network, try_agent

import cobeam
from cobeam.deploy.agent import run_agent
from cobeam.results.beam_file import BEAM
from cobeam_base import records
from cobeam_base.errors import InputError, RunError
from cobeam_maths import slots

FORMATS = Path(__file__).parents[1] / "formats"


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
    logged = (home / "station-0" / "messages.jsonl").read_text().splitlines()
    assert any(json.loads(line)["values"] for line in logged), "each role logs its own values"


def test_owners_keep_their_rows_and_keys(site):
    owners = site.folder / "owners"
    public = []
    for station in range(3):
        folder = owners / f"station-{station}"
        public.append(f'{station} = "{invoke("key", folder).strip()}"')
        np.save(folder / "mine.npy", site.scenario.Q[station])
        reading = ["--axes=user,antenna,antenna", "--noise=0.1", f"--row={station}"]
        reading += ["--power=1", "--convention=hermitian"]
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
    site.run_here()
    assert_undisturbed(site.result(), site.scenario)


def test_beam_files_and_the_result_give_the_basis_of_the_rows(site):
    sampled = replace(site.scenario, sample_count=100, spread=[0.1, 0.5, 0.1])
    cobeam.save_scenario(sampled, site.scenario_file)
    site.deploy(algorithm="mrt")
    site.run_here()
    assert site.result().basis == "unsettled"
    for beam_file in map(site.beam_file, range(3)):
        assert beam_file["basis"] == "unsettled" and "cobeam track" in beam_file["warnings"][0]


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


def test_a_wait_ends_in_an_error_that_names_what_is_missing(site, monkeypatch):
    def no_such_name(*_):
        raise socket.gaierror

    site.deploy()
    monkeypatch.setattr(socket, "getaddrinfo", no_such_name)
    with pytest.raises(RunError, match=r"at typo:1: no run began within 0.5 s.*does not resolve"):
        run_agent(site.host / "station-0", print, coordinator="typo:1", join_deadline=0.5)
    with pytest.raises(RunError, match="station 0, station 1, station 2 did not join within"):
        invoke("coordinator", site.host / "coordinator", "--join-deadline=0.5")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP, signal.SIGKILL])
def test_every_agent_of_a_host_ends_with_their_command(site, number):
    site.deploy()
    agents = site.start("station-0", "station-1")
    agents.expect("listens", times=2)
    agents.signal(number)
    agents.ends_with(-number if number == signal.SIGKILL else 1)
    agents.expect("error: interrupted", times=2)  # after SIGKILL, they outlive it for a moment


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_before_the_run_ends_an_agent_as_ctrl_c_does(site, number):
    site.deploy_gated()
    slow_import = "import os, time; os.write(2, b'loading\\n'); time.sleep(60)"
    (site.host / "method" / "pace.py").write_text(slow_import)
    agent = site.start("station-0")
    agent.expect("loading")
    agent.signal(number)
    agent.ends_with(1, "error: interrupted")


@pytest.mark.parametrize("algorithm", ["hub", "sketch", "pricing", "sca", "tdma", "central-hub"])
def test_several_users_listed_links_and_direct_rays(site, algorithm):
    site.use(rich_network())
    options = {"algorithm": algorithm, "utility": "geometric", "max_rounds": 3}
    site.deploy(**options)
    site.run_here()

    result = site.result()
    assert_undisturbed(result, site.scenario, **options)
    stored = [records.from_data(BEAM, site.beam_file(k), k) for k in range(4)]
    sent = slots.assemble_slots([one.transmissions for one in stored], 3)
    np.testing.assert_allclose(slots.user_rates(sent, 5), result.rates, rtol=1e-12)
    np.testing.assert_allclose(cobeam.evaluate(site.scenario, site.host).rates, result.rates, 0.01)
    peers = {"hub": [], "sketch": [], "tdma": [], "pricing": ["1"], "sca": ["1", "2", "3"]}.get(
        algorithm, ["centre"]
    )
    known = json.loads((site.host / "station-0" / "role.json").read_text())["keys"]
    assert set(known) == {"coordinator", "0", *peers}
    assert ("listens only to its coordinator" in site.said["station-0"][0].text) == (not peers)


def test_owners_of_sparse_rows_need_only_the_public_settings(site):
    site.use(scenario := rich_network())
    lists = {
        name: getattr(scenario, name).tolist() for name in ("serving", "link_station", "link_user")
    }
    lines = [
        f'[[host]]\naddress = "127.0.0.1:{site.port}"\nroles = ["coordinator", 0, 1, 2, 3]',
        "[public]\nantennas = 3\nnoise = 0.1\nrest = 0.02\ndirect_rays = true",
        *(f"{name} = {numbers}" for name, numbers in lists.items()),
    ]
    (site.folder / "net.toml").write_text("\n".join(lines))
    invoke(
        "deploy",
        "--hosts",
        site.folder / "net.toml",
        "--algorithm=hub",
        "--out",
        site.folder / "out",
    )
    for k in range(4):
        (site.host / f"station-{k}" / "row.npz").write_bytes(scenario.row(k).to_bytes())
    site.run_here()
    assert_undisturbed(site.result(), scenario, algorithm="hub")


def test_a_folder_of_the_first_format_runs(site):
    site.deploy()
    first = json.loads((FORMATS / "role-1.json").read_text())
    for path in site.host.glob("*/role.json"):
        role = json.loads(path.read_text()) | {"role_format": 1}
        job = role["job"] | {
            "settings": {name: role["job"]["settings"][name] for name in first["job"]["settings"]}
        }
        role["job"] = {name: job[name] for name in first["job"]}
        path.write_text(json.dumps({name: role[name] for name in first}))
    site.run_here()
    assert_undisturbed(site.result(), site.scenario)


def test_a_full_disk_loses_neither_the_run_nor_the_next(site, monkeypatch):
    site.deploy(algorithm="pricing")
    monkeypatch.chdir(site.folder)
    (site.folder / "full.json").symlink_to("/dev/full")
    with pytest.raises(cobeam.CobeamError, match="No space left"):
        site.run_here("--out", "full.json")
    assert_undisturbed(site.result(), site.scenario, algorithm="pricing")
    assert all(said[-1].startswith("saved") for said in site.said.values())

    assert "converged" in site.run_here()


def test_an_agent_imports_nothing_heavy(site):
    site.deploy()
    command = [*COBEAM, "agent", "station-0", "--join-deadline=0.5"]
    agent = site.spawn(command, env={"PYTHONPROFILEIMPORTTIME": "1"})
    agent.ends_with(1, "no run began within 0.5 s (--join-deadline)")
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


def test_a_run_that_cannot_begin_leaves_the_last_ones_files_set_aside(site):
    site.deploy()
    site.run_here()
    before = [site.host / "coordinator" / "result.json", site.host / "station-0" / "beam.json"]
    contents = [path.read_bytes() for path in before]
    assert site.beam_file(0)["valid_until"] is None and site.beam_file(0)["slots"][0]["promised"]
    with pytest.raises(cobeam.RunError, match=r"within 0.5 s \(--join-deadline\)"):
        invoke("coordinator", site.host / "coordinator", "--join-deadline=0.5")
    with pytest.raises(cobeam.RunError, match=r"within 0.5 s \(join_deadline\)"):
        try_agent(site.host / "station-0")
    for path, content in zip(before, contents, strict=True):
        (kept,) = path.parent.glob(f"{path.stem}*.json")
        assert kept != path and kept.read_bytes() == content
