import csv
import json
import signal
from collections import Counter

import numpy as np
import pytest
from commands import invoke
from deployments import COBEAM, GATED, Process
from networks import paper_network

import cobeam
from protocol.runtime import message_log

SCENARIO = paper_network(3, 4)


def traced(tmp_path, *flags, name="t.json"):
    cobeam.save_scenario(SCENARIO, tmp_path / "s.npz")
    printed = invoke("run", tmp_path / "s.npz", "--json", "--trace", tmp_path / name, *flags)
    return json.loads(printed), (tmp_path / name).read_text()


@pytest.mark.parametrize(
    "algorithm", ["sca --bits=6", "parallel-pricing", "hub", "sketch", "central"]
)
def test_the_trace_holds_every_value_in_its_round(tmp_path, algorithm):
    result, text = traced(tmp_path, "--in-process", "--algorithm", *algorithm.split())
    logged, counted = Counter(), Counter()
    for message in json.loads(text)["messages"]:
        # What was sent ahead, for a round that never came, is counted with the last one.
        logged[min(message["round"], result["rounds"])] += len(message["values"])
    for row in result["traffic"]["by_round"]:
        counted[row["round"]] += row["values"]
    assert logged == counted
    assert "values" not in result["trace"]["messages"][0], "they must stay out of the result"


@pytest.mark.parametrize(("flags", "error"), [((), 1e-9), (("--in-process", "--bits=8"), 0.01)])
def test_the_last_gains_in_the_trace_are_those_of_the_beams(tmp_path, flags, error):
    result, text = traced(tmp_path, *flags, name="t.csv")
    rows = [row for row in csv.DictReader(text.splitlines()) if len(row["values"].split()) == 3]
    sent = [row for row in rows if row["sender"] == "1"][-1]
    beam = np.array(result["beams"]["re"][1]) + 1j * np.array(result["beams"]["im"][1])
    gains = np.einsum("m,jmn,n->j", beam.conj(), SCENARIO.Q[1], beam).real / SCENARIO.noise
    assert int(sent["round"]) == result["rounds"] and float(sent["received"]) > 0
    np.testing.assert_allclose(np.array(sent["values"].split(), float), gains, rtol=error)


def test_a_killed_run_leaves_its_trace(tmp_path):
    (tmp_path / "gated.py").write_text(GATED)
    flags = ["--algorithm=gated.py:Gated", "--param=gate=never", "--tolerance=0", "--trace=t.csv"]
    process = Process([*COBEAM, "run", "--in-process", *flags], tmp_path)
    try:
        process.expect("at the gate")
        process.signal(signal.SIGKILL)
    finally:
        process.kill()
    with open(tmp_path / "t.csv", newline="") as file:
        *_, last = csv.DictReader(file)
    assert (last["sender"], last["round"], len(last["values"].split())) == ("0", "3", 4)


def test_only_a_run_that_finishes_replaces_an_earlier_trace(tmp_path):
    traced(tmp_path, "--in-process", "--algorithm=tdma")
    (tmp_path / "t.json").chmod(0o640)
    _, good = traced(tmp_path, "--in-process", "--algorithm=mrt")
    assert [file.stat().st_mode & 0o777 for file in tmp_path.glob("t*.json")] == [0o640]
    with pytest.raises(cobeam.InputError, match="zero forcing does not exist"):
        traced(tmp_path, "--in-process", "--algorithm=zf")
    assert [file.read_text() for file in tmp_path.glob("t-*.json")] == [good]


def test_the_log_stays_bounded_and_the_run_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(message_log, "MAX_BYTES", 3000)
    result, text = traced(tmp_path, "--in-process")
    messages = json.loads(text)["messages"]
    kept = [message for message in messages if message["values"] is not None]
    assert len(messages) == result["traffic"]["messages"] and 0 < len(kept) < 3000 / 100
