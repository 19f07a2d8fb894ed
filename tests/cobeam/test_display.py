"""What a run tells the person at the terminal."""

import errno
import json
import os
from dataclasses import replace

import numpy as np
import pytest
from commands import invoke
from networks import paper_network
from typer.testing import CliRunner

import cobeam
from cobeam.cli import display
from cobeam.cli.main import app
from cobeam_base.formats import number


def warnings_of(scenario, **options):
    return " ".join(cobeam.run(scenario, in_process=True, **options).warnings)


def test_the_user_that_the_default_run_switches_off_is_explained():
    text = warnings_of(None)
    assert "user 2: next to no rate" in text and "utility='geometric'" in text
    assert "next to no rate" not in warnings_of(None, utility="geometric")


def test_a_run_that_ends_below_tdma_names_the_hub():
    crowded = paper_network(4, 4, snr_db=20, eta=1)
    assert "algorithm='hub'" in warnings_of(crowded, utility="geometric")
    assert "TDMA" not in warnings_of(crowded, algorithm="tdma")
    assert "TDMA" not in warnings_of(paper_network(eta=0.05), utility="geometric")


class Fading(cobeam.Method):
    """Turns its beam down further in every round."""

    def __init__(self, guard="none"):
        self.guard = guard

    def schedule(self, stations):
        return cobeam.Schedule(round=[cobeam.Phase(self.act, gains="column")], guard=self.guard)

    def act(self, turn):
        return cobeam.Move(beam=0.8 * turn.beam)


def test_a_method_that_peaks_and_falls_is_told_of_the_guard():
    options = {"algorithm": Fading, "max_rounds": 8}
    scenario = paper_network(snr_db=0)
    assert 'guard="damp"' in warnings_of(scenario, **options)
    assert "peaked" not in warnings_of(scenario, **options, parameters={"guard": "damp"})


def test_past_a_dozen_users_the_terminal_shows_percentiles(tmp_path):
    scenario = cobeam.generate("hex", rings=1, antennas=2)
    cobeam.save_scenario(scenario, tmp_path / "s.npz")
    words = ("--algorithm", "mrt", "--in-process", "--bandwidth-mhz", 10)
    lines = invoke("run", tmp_path / "s.npz", *words, "--out", tmp_path / "r.json").splitlines()
    median = np.median(cobeam.load_result(tmp_path / "r.json").rates)
    assert len(lines) < scenario.users and "Mbit/s" in lines[0]
    assert lines[4].split()[:3] == ["median", number(median), number(0.6 * 10 * median)]
    checked = invoke("verify", tmp_path / "s.npz", tmp_path / "r.json", "--draws", 2000)
    assert "median" in checked and "Passed" in checked


def test_a_failed_check_says_what_to_try(tmp_path):
    scenario = paper_network()
    result = cobeam.run(scenario, algorithm="mrt", in_process=True)
    replace(result, rates=2 * result.rates).save(tmp_path / "r.json")
    cobeam.save_scenario(scenario, tmp_path / "s.npz")
    done = CliRunner().invoke(app, ["verify", str(tmp_path / "s.npz"), str(tmp_path / "r.json")])
    assert done.exit_code == 1 and "cobeam evaluate" in done.stdout.partition("try next")[2]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_result_that_cannot_be_written_is_shown_and_kept(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result, out = cobeam.run(paper_network(), in_process=True), tmp_path / "full.json"
    out.symlink_to("/dev/full")
    with pytest.raises(cobeam.RunError, match=os.strerror(errno.ENOSPC)) as caught:
        display.deliver(lambda: result, out, None, False)
    assert number(result.utility) in capsys.readouterr().out
    (kept,) = tmp_path.glob("cobeam-result-*.json")
    assert str(kept) in str(caught.value)
    assert json.loads(kept.read_text())["rates"] == result.rates.tolist()


@pytest.mark.parametrize("algorithm", ["tdma", "central-hub"])
def test_the_progress_of_a_schedule_made_elsewhere_is_its_utility(algorithm):
    seen = []
    options = {"algorithm": algorithm, "progress": lambda _, utility: seen.append(utility)}
    result = cobeam.run(paper_network(), in_process=True, **options)
    assert seen == [result.utility]


def test_the_progress_of_an_equal_slot_says_so(tmp_path):
    (tmp_path / "s.toml").write_text('model = "random"\nusers_per_cell = 2')
    arguments = ["run", str(tmp_path / "s.toml"), "--algorithm", "mrt", "--in-process"]
    assert "slot 0 alone, round 0" in CliRunner().invoke(app, arguments).stderr


def test_a_user_of_no_weight_is_not_said_to_be_switched_off():
    scenario = replace(paper_network(3, 3), weights=[1, 1, 0])
    assert "next to no rate" not in warnings_of(scenario, algorithm="hub", utility="geometric")
