"""`cobeam run` on real processes, as a user runs it."""

import json
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from networks import paper_network, tied_network, true_rates

import cobeam
from scenarios.opening import example

COBEAM = str(Path(sys.executable).with_name("cobeam"))
SLOW = ["--tolerance", "0", "--max-rounds", "100000", "--delay-ms", "2"]


def command(*arguments, **options):
    return subprocess.run(
        [COBEAM, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options
    )


@pytest.fixture
def under_way(tmp_path):
    """Start a long run, and give it once it has finished a round, with its agents by station."""
    started = []

    def start(*arguments):
        run = subprocess.Popen(
            [COBEAM, "run", "--out", tmp_path / "r.json", *(arguments or SLOW)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"TMPDIR": str(tmp_path)},
        )
        started.append(psutil.Process(run.pid))
        assert run.stderr.readline().startswith("round 0")
        assert run.stderr.readline().startswith("round")
        agents = sorted(started[-1].children(), key=lambda agent: agent.cmdline()[-1])
        started.extend(agents)
        assert len(agents) == 4
        return run, agents

    yield start
    for process in started:
        if process.is_running():
            process.kill()


def assert_gone(agents):
    def alive():
        try:
            return [a for a in agents if a.is_running() and a.status() != psutil.STATUS_ZOMBIE]
        except psutil.NoSuchProcess:
            return agents

    deadline = time.monotonic() + 20
    while alive():
        assert time.monotonic() < deadline, f"left behind: {alive()}"
        time.sleep(0.05)


def assert_consistent(path, stop):
    result = cobeam.load_result(path)
    assert result.stop == stop and result.rounds >= 1
    assert result.rates == pytest.approx(true_rates(example(), result.beams), rel=1e-8)
    return result


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"algorithm": "pricing", "bits": 8, "neighbours": 1},
        {"algorithm": "parallel-pricing", "utility": "max-min", "starts": 2, "max_rounds": 12},
        {"algorithm": "central", "link": "fibre"},
        {"algorithm": "exchange"},
    ],
    ids=lambda options: options.get("algorithm", "sca"),
)
def test_real_processes_and_memory_give_the_same_beams_and_counts(options):
    scenario = paper_network()
    real, memory = (cobeam.run(scenario, in_process=flag, **options) for flag in (False, True))
    assert np.array_equal(real.beams, memory.beams) and np.array_equal(real.rates, memory.rates)
    assert real.traffic.by_kind == memory.traffic.by_kind and real.hops == memory.hops
    assert (real.driver, real.seconds.simulated) == ("processes", False)


def test_extraction_works_across_processes():
    result = cobeam.run(tied_network(), utility="geometric", max_rounds=2)
    assert result.traffic.by_round[-2]["stage"] == "extract"
    assert result.rates == pytest.approx(true_rates(tied_network(), result.beams))


def test_two_runs_at_once_each_print_one_json_document(tmp_path):
    for name in ("protocol.py", "coordinator.py", "numpy.py"):
        (tmp_path / name).write_text("raise SystemExit('the working folder was on the path')")
    runs = [
        subprocess.Popen([COBEAM, "run", "--json", "--max-rounds", "3"], stdout=-1, cwd=tmp_path)
        for _ in range(2)
    ]
    first, second = (json.loads(run.communicate(timeout=120)[0]) for run in runs)
    assert [run.returncode for run in runs] == [0, 0]
    assert first["beams"] == second["beams"] and first["stop"] == "max-rounds"


def test_a_script_needs_no_main_guard_and_is_told_of_a_shadowing_file(tmp_path):
    (tmp_path / "job.py").write_text("import cobeam\nprint(cobeam.run(algorithm='mrt').stop)")
    (tmp_path / "scenarios").mkdir()  # a folder of data is harmless

    def script():
        return subprocess.run(
            [sys.executable, "job.py"], capture_output=True, text=True, cwd=tmp_path
        )

    assert script().stdout == "converged\n"
    (tmp_path / "protocol.py").touch()
    assert f"{tmp_path / 'protocol.py'} hides" in script().stderr


def test_an_agent_imports_nothing_heavy():
    code = """
        import sys, cobeam, bs_agent.process
        from cobeam_maths.methods.registry import METHODS
        from protocol.settings import Settings
        for name, entry in METHODS.items():
            entry.build(Settings(algorithm=name), [2, 2])
        cobeam.Method
        print(*{name.partition(".")[0] for name in sys.modules})
    """
    loaded = subprocess.check_output([sys.executable, "-c", textwrap.dedent(code)], text=True)
    heavy = {"scipy", "cvxpy", "typer", "rich", "matplotlib", "h5py", "pandas", "dask"}
    assert "zmq" in loaded.split() and not heavy & set(loaded.split())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
def test_interrupts_save_the_last_consistent_state_however_many(under_way, tmp_path, number):
    run, agents = under_way()
    assert not list(tmp_path.iterdir()), "a run needs no room in TMPDIR"
    run.send_signal(number)
    while number == signal.SIGINT and run.poll() is None and not (tmp_path / "r.json").exists():
        run.send_signal(number)
        time.sleep(0.01)
    assert "Traceback" not in run.communicate(timeout=60)[1] and run.returncode == 1
    assert_consistent(tmp_path / "r.json", "interrupted")
    assert_gone(agents)


def test_killing_the_command_leaves_no_process_and_no_file(under_way, tmp_path):
    run, agents = under_way()
    run.kill()
    run.wait()
    assert_gone(agents)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("number", "said"), [(signal.SIGKILL, "was killed"), (signal.SIGSTOP, "has been silent")]
)
def test_a_crashed_or_hung_agent_ends_the_run_and_is_named(under_way, tmp_path, number, said):
    run, agents = under_way(*SLOW, "--deadline", "3", "--join-deadline", "120")
    agents[2].send_signal(number)
    assert f"error: station 2 {said}" in run.communicate(timeout=60)[1] and run.returncode == 1
    assert assert_consistent(tmp_path / "r.json", "station-lost").stations[2]["lost"]
    assert_gone(agents)


@pytest.mark.parametrize(("algorithm", "ms"), [("sca", "25"), ("parallel-pricing", "80")])
def test_the_others_can_go_on_with_a_lost_stations_beam_held(under_way, tmp_path, algorithm, ms):
    options = ["--tolerance", "0", "--max-rounds", "30", "--delay-ms", ms, "--on-loss", "hold"]
    run, agents = under_way(*options, "--algorithm", algorithm)
    agents[1].kill()
    assert "the others go on" in run.communicate(timeout=60)[1] and run.returncode == 0
    result = assert_consistent(tmp_path / "r.json", "max-rounds")
    assert result.rounds == 30 and result.stations[1]["lost"]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["run", "missing.npz"], "missing.npz"),
        (["run", "--utility", "best"], "utility"),
        (["run", "--out", "r.xlsx"], ".json"),
        (["run", "--out", "/proc/none/r.json"], "cannot write"),
        (["run", "--algorithm", "zf"], "zero forcing"),
        (["run", "--algorithm", "nowhere.py:X"], "nowhere.py"),
        (["compare", "--algorithms", "sca,nope"], "nope"),
    ],
)
def test_bad_input_is_exit_2_and_one_line(tmp_path, arguments, named):
    done = command(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert named in done.stderr and len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize(("utility", "least"), [("sum", 9.41), ("geometric", 5.86)])
def test_the_main_job_on_ray_traced_channels(shared_data, tmp_path, utility, least):
    units = ["--preset", "sionna-rt", "--power-dbm", "30", "--noise-dbm", "-92"]
    units += ["--estimate", "plain"]
    steps = [
        ["scenario", "import", shared_data / "munich_sionna_rt.npy", *units, "--out", "m.npz"],
        ["run", "m.npz", "--utility", utility, "--out", "r.json"],
        ["verify", "m.npz", "r.json"],
    ]
    assert [command(*step, cwd=tmp_path).returncode for step in steps] == [0, 0, 0]
    result = cobeam.load_result(tmp_path / "r.json")
    assert result.mrt_rates == pytest.approx([0.2743, 1.7438, 0.1823, 16.0764], abs=1e-4)
    assert result.utility > least
