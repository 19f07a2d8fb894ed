"""Local workers, Dask on the loopback interface, and what happens when their processes die."""

import contextlib
import json
import socket
import subprocess
import sys

import psutil
import pytest
from commands import command
from studies import COMMAND, EXAMPLES, small, swept, until

import cobeam
from cobeam.studies import tasks, workers

DASK = [sys.executable, "-m", "dask"]
QUIET = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def started(*arguments, cwd):
    silence = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(list(map(str, arguments)), cwd=cwd, **silence) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def scheduler(tmp_path):
    file = tmp_path / "scheduler.json"
    options = ["--port", 0, "--scheduler-file", file, *QUIET]
    with started(*DASK, "scheduler", *options, cwd=tmp_path) as process:
        until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        yield json.loads(file.read_text())["address"], process


def worker(address, folder):
    options = ["--nthreads", 1, "--no-nanny", "--local-directory", folder, *QUIET]
    return started(*DASK, "worker", address, *options, cwd=folder)


@pytest.mark.system
def test_a_cluster_that_loses_a_worker_and_then_its_scheduler(tmp_path, scheduler, monkeypatch):
    from distributed import Client

    monkeypatch.setattr(tasks, "BATCH_DRAWS", 2)
    address, process = scheduler
    study, mine = small(draws=16), [f"{EXAMPLES / 'leakage.py'}:Leakage"]
    with pytest.raises(cobeam.RunError, match=r"no worker for 0.2 s.*wait_for_workers"):
        cobeam.sweep(
            study, tmp_path / "out", scheduler=address, algorithms=mine, wait_for_workers=0.2
        )

    def killing(victim):
        return lambda done, total: done >= total / 4 and victim.kill()

    with worker(address, tmp_path) as doomed, worker(address, tmp_path):
        with Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        options = {"algorithms": mine, "scheduler": address}
        cobeam.sweep(study, tmp_path / "out", progress=killing(doomed), **options)
        assert doomed.poll() == -9
        with pytest.raises(cobeam.RunError, match="scheduler no longer answers"):
            cobeam.sweep(study, tmp_path / "cut", progress=killing(process), **options)
    swept(study, tmp_path / "alone", algorithms=mine)
    assert (tmp_path / "out/table.csv").read_bytes() == (tmp_path / "alone/table.csv").read_bytes()
    assert len(cobeam.load_sweep(tmp_path / "cut").table) >= 12


@pytest.mark.system
@pytest.mark.parametrize("harm", [psutil.Process.suspend, psutil.Process.kill])
def test_a_local_worker_that_freezes_or_dies_is_replaced(tmp_path, monkeypatch, harm):
    monkeypatch.setattr(tasks, "BATCH_DRAWS", 2)
    monkeypatch.setattr(workers, "FROZEN_S", 20)  # a worker must also start within it
    study, warned, before = small(draws=40), [], set(psutil.Process().children())

    def progress(done, total):
        if done == total / 4:
            victim, _ = set(psutil.Process().children()) - before
            harm(victim)

    cobeam.sweep(study, tmp_path / "out", workers=2, progress=progress, warn=warned.append)
    assert len(warned) == 1 and set(psutil.Process().children()) == before
    swept(study, tmp_path / "alone")
    assert (tmp_path / "out/table.csv").read_bytes() == (tmp_path / "alone/table.csv").read_bytes()


def test_a_scheduler_of_another_version_is_not_called_a_bad_address(tmp_path):
    """Dask 2024.5 answers so: it tells its version, and fails on our client's first question."""
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_port": 0}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, dashboard_address=None, **local) as old:
        old.scheduler.handlers["versions"] = lambda: {"packages": {"distributed": "2001.1.0"}}
        old.scheduler.handlers["identity"] = lambda unknown_to_us: None
        with pytest.raises(cobeam.RunError, match=r"has Dask version 2001\.1\.0"):
            cobeam.sweep(small(), tmp_path, scheduler=old.scheduler_address)
    with pytest.raises(cobeam.InputError, match="not a scheduler's address"):
        cobeam.sweep(small(), tmp_path, scheduler="tcp://127.0.0.1:port")


@pytest.mark.parametrize("listening", [False, True], ids=["refused", "silent"])
def test_a_scheduler_that_does_not_answer(tmp_path, monkeypatch, listening):
    monkeypatch.setattr(workers, "PATIENCE_S", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listening:
            ours.listen()
        with pytest.raises(cobeam.RunError, match="no Dask scheduler answers"):
            cobeam.sweep(small(), tmp_path, scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")


@pytest.mark.system
def test_a_killed_local_sweep_leaves_no_worker_and_goes_on(tmp_path):
    study = 'draws = 4\ncount_traffic = true\n[grid]\nalgorithm = ["pricing"]\nsnr_db = '
    (tmp_path / "s.toml").write_text(f"{study}{list(range(10))}")
    arguments = ["sweep", "s.toml", "--out", "out"]
    with started(*COMMAND, *arguments, "--workers", 2, cwd=tmp_path) as process:
        until(lambda: list(tmp_path.glob("out/parts/*.msgpack")))
        parent = psutil.Process(process.pid)
        parent.suspend()  # or it could finish while it is looked at
        children = parent.children()
        sockets = [one for each in (parent, *children) for one in each.net_connections()]
    assert len(children) == 2 and not sockets
    until(lambda: not any(map(alive, children)))
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/parts/*.msgpack")}
    assert 0 < len(kept) < 10
    done = command(*arguments, "--workers", 1, cwd=tmp_path)
    assert f"{4 * len(kept)} of 40 runs are already saved" in done.stderr
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    swept(tmp_path / "s.toml", tmp_path / "alone")
    assert (tmp_path / "out/table.csv").read_bytes() == (tmp_path / "alone/table.csv").read_bytes()


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


SCRIPT = """
import cobeam

class Still(cobeam.Method):
    def schedule(self, stations):
        return cobeam.Schedule(round=[cobeam.Phase(self.act, gains="column")])

    def act(self, turn):
        return cobeam.Move(beam=turn.beam)

print("once")
study = {"draws": 2, "grid": {"algorithm": ["mrt"]}}
mrt, still = cobeam.sweep(study, "out", algorithms=[Still], workers=2).summary().utility
print(abs(mrt - still) < 1e-12)
"""


def test_a_script_with_no_main_guard_and_its_own_class(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert (done.stdout, done.stderr) == ("once\nTrue\n", "")


@pytest.mark.system
@pytest.mark.parametrize("act", ["os._exit(1)", "10**10**10"], ids=["crash", "frozen in C"])
def test_a_method_that_ends_its_workers_is_given_up_and_the_others_finish(
    tmp_path, monkeypatch, act
):
    monkeypatch.setattr(workers, "FROZEN_S", 10)
    method = SCRIPT.partition("print")[0].replace("return cobeam.Move(", f"{act}  # ")
    (tmp_path / "fatal.py").write_text(f"import os\n{method}")
    study, mine = small(["fatal.py:Still", "mrt"], 100), [f"{tmp_path / 'fatal.py'}:Still"]
    sweep = cobeam.sweep(study, tmp_path / "out", algorithms=mine, workers=2)
    assert sweep.summary().failed.tolist() == [100, 0] and "dies or freezes" in sweep.warnings[0]


@pytest.mark.system
def test_workers_give_up_a_hung_draw_and_pass_on_what_a_method_prints(tmp_path):
    act = "print('thinking')\n        while turn.seed == 1: pass\n        return"
    method = SCRIPT.partition("print")[0].replace("return cobeam.Move", f"{act} cobeam.Move")
    (tmp_path / "hung.py").write_text(method)
    (tmp_path / "s.toml").write_text("draws = 3\n[run]\nsolve_deadline = 3")
    line = ["sweep", "s.toml", "--algorithm", "hung.py:Still", "--workers", 2, "--json"]
    done = command(*line, cwd=tmp_path)
    (row,) = json.loads(done.stdout)
    assert (row["draws"], row["failed"]) == (3, 1) and "thinking" in done.stderr
