import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from commands import invoke
from demo import demo_commands

import cobeam
from cobeam_base.formats import number
from scenarios.opening import demo

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_demo_serves_everyone_and_warns_of_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = {command[0]: invoke(*command) for command in demo_commands()}
    assert list(printed) == ["scenario", "run", "compare", "report", "verify"]
    assert cobeam.load("results/demo.npz").digest == demo().digest, "Compose runs another network"

    result = cobeam.load_result("results/demo.json")
    assert (result.algorithm, result.driver, result.warnings) == ("sca", "processes", [])
    assert result.rates.min() > max(result.mrt_rates.min(), result.tdma_rates.min())
    heading, first_user = printed["run"].splitlines()[:2]
    assert "MRT, Mbit/s" in heading and f" {number(0.6 * 20 * result.mrt_rates[0])} " in first_user
    assert f"MRT gives {number(0.6 * 20 * result.mrt_utility)} Mbit/s" in printed["run"]
    assert all(word in printed["compare"] for word in ("Mbit/s", "ms", "kB", "hub", "tdma"))
    page = (tmp_path / "results" / "demo.html").read_text()
    assert 'class="verdict"' in page and '<ul class="caveats">' not in page
    opening = page.split('class="verdict"')[0]
    assert all(words in opening for words in ("3GPP UMa", "Backhaul: fibre", "Radio: one NR layer"))


@pytest.mark.system  # five commands, two of which draw pages
def test_the_example_goes_from_a_ray_traced_file_to_a_decision_and_a_replay(tmp_path):
    # As Sionna RT lays it out: user, its antenna, station, antenna, time, subcarrier.
    draw = np.random.default_rng(0).standard_normal((2, 2, 1, 2, 2, 6, 40))
    np.save(tmp_path / "cfr.npy", 1e-5 * (draw[0] + 1j * draw[1]))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", EXAMPLES / "ray_traced_decision.sh", "cfr.npy", "out"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "delivers on the samples" in (tmp_path / "out" / "decision.html").read_text()
    assert "Delivered over 2 instants" in (tmp_path / "out" / "replay.html").read_text()
