"""What needs no second process works without `fcntl` and `resource`, which Windows lacks."""

import subprocess
import sys

import pytest

SCRIPT = """
import sys
sys.modules["fcntl"] = sys.modules["resource"] = None
import signal
del signal.SIGHUP
from cobeam.__main__ import main

for line in sys.stdin.read().splitlines():
    sys.argv = ["cobeam", *line.split()]
    try:
        main()
    except SystemExit as ending:
        print("status", ending.code or 0)
"""
STUDY = """
draws = 2
scenario = {model = "random", stations = 2, antennas = 2}
grid = {algorithm = ["sca"]}
"""
WORK = [
    "scenario new --stations 2 --antennas 2 --out cells.npz",
    "run cells.npz --in-process --out result.json",
    "verify cells.npz result.json --draws 2000",
    "compare cells.npz --algorithms sca,mrt",
    "sweep study.toml --workers 1 --out study",
    "sweep study.toml --workers 2 --algorithm mrt --out shared",
    "report result.json --out page.html",
    "deploy cells.npz --out compose",
    "deploy cells.npz --hosts 127.0.0.1 --out net",
    "key mine",
]
NEED_PROCESSES = [
    "run",
    "agent net/127.0.0.1/station-0",
    "coordinator net/127.0.0.1/coordinator",
]


@pytest.mark.system
def test_commands_work_or_name_what_does(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    lines = "\n".join(WORK + NEED_PROCESSES)
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, input=lines, cwd=tmp_path, capture_output=True, text=True)
    statuses = [line[-1] for line in done.stdout.splitlines() if line.startswith("status")]
    assert statuses == ["0"] * len(WORK) + ["2"] * len(NEED_PROCESSES), done.stderr
    assert done.stderr.count("--in-process, which gives the same beams, or WSL, or Docker") == 3
