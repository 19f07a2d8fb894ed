"""What rates rest on reaches every output, and users' channel data stays theirs."""

import json

import numpy as np
import pytest
from channel_files import gaussian
from commands import command, invoke

import cobeam

READING = {"axes": "station,user,time,antenna", "convention": "hermitian", "power": 1, "noise": 0.1}


@pytest.fixture(params=["model", "samples", "unsettled"])
def case(request, tmp_path):
    """A basis, and a saved scenario that has it."""
    h = gaussian(2, 2, 200, 2)
    h[1, 1, 50:] *= 0.05 if request.param == "unsettled" else 1
    np.save(tmp_path / "h.npy", h)
    scenario = cobeam.load(tmp_path / "h.npy", **READING)
    if request.param == "model":
        scenario = cobeam.Scenario(scenario.Q, 0.1)
    cobeam.save_scenario(scenario, tmp_path / "s.npz")
    return request.param, scenario


def test_results_comparisons_and_checks_give_their_basis(case, tmp_path):
    basis, scenario = case
    table = cobeam.compare(scenario, "hub,central,mrt", in_process=True)
    table.results[2].save(tmp_path / "r.mat")
    result = cobeam.load_result(tmp_path / "r.mat")
    check = cobeam.verify(scenario, result, draws=2000)
    for answer in (*table.results, result, cobeam.evaluate(scenario, result), check):
        assert answer.basis == basis
        assert any("cobeam track" in text for text in answer.warnings) == (basis == "unsettled")
    assert {row["basis"] for row in table.rows()} == {basis}
    assert ("promises" in table.answer()) == (basis != "unsettled")
    assert ("model-only" in [caveat.code for caveat in check.caveats]) == (basis != "model")


def test_the_terminal_gives_the_basis(case, tmp_path):
    scenario, out = tmp_path / "s.npz", tmp_path / "r.json"
    assert f"basis    {case[0]} (" in invoke("run", scenario, "--in-process", "--out", out)
    assert f"The basis is {case[0]}:" in invoke("compare", out)
    assert "Passed on the model only" in invoke("verify", scenario, out, "--draws", 20_000)


@pytest.mark.parametrize("case", ["unsettled"], indirect=True)
def test_processes_carry_it_and_a_trace_is_private(case, tmp_path):
    words = ["run", "s.npz", "--out", "r.json", "--trace", "new/trace.json"]
    (tmp_path / "r.json").write_text(json.dumps(cobeam.evaluate(case[1], np.eye(2)).to_dict()))
    (tmp_path / "r.json").chmod(0o640)
    assert command(*words, cwd=tmp_path).stderr.count("the rates are estimates") == 1
    assert cobeam.load_result(tmp_path / "r.json").basis == "unsettled"
    modes = [(tmp_path / name).stat().st_mode & 0o777 for name in words[1::2]]
    assert modes == [0o600, 0o640, 0o600]
