"""A sweep's folder: going on in it, keeping other studies out, and opening older ones."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from studies import EXAMPLES, small, swept

import cobeam
from cobeam.studies import workload

FORMATS = Path(__file__).parents[1] / "formats"


def parts(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("parts/*")}


def test_resuming_runs_only_what_is_missing_or_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(workload, "BATCH_DRAWS", 2)
    swept(small(draws=6), tmp_path)
    whole = (tmp_path / "table.csv").read_bytes()
    (tmp_path / "parts/0-1-2.msgpack").unlink()
    assert not cobeam.load_sweep(tmp_path).complete
    (tmp_path / "parts/0-0-4.msgpack").write_bytes(b"")
    with pytest.raises(cobeam.InputError, match="damaged"):
        cobeam.load_sweep(tmp_path).summary()
    seen = []
    swept(small(draws=6, name="renamed"), tmp_path, progress=lambda *counts: seen.append(counts))
    assert seen == [(8, 12), (10, 12), (12, 12)]
    assert (tmp_path / "table.csv").read_bytes() == whole


def test_more_draws_keep_those_that_are_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(workload, "BATCH_DRAWS", 4)
    swept(small(draws=3), tmp_path / "grown")
    before, seen = parts(tmp_path / "grown"), []
    grown = swept(small(draws=3), tmp_path / "grown", draws=7, progress=lambda *n: seen.append(n))
    assert seen[0] == (6, 14) and before.items() < parts(tmp_path / "grown").items()
    at_once = swept(small(draws=7), tmp_path / "whole").table
    assert grown.complete and grown.table.draw.tolist() == [*range(7)] * 2
    np.testing.assert_allclose(grown.table.utility, at_once.utility, rtol=1e-12)


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"draws": 3}, {"run": {"tolerance": 0.1}}, {"grid": {"eta": [1]}}]
)
def test_a_folder_of_another_study_is_refused_and_left_alone(tmp_path, change):
    swept(small(["mrt"]), tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("[!.]*.*")}
    with pytest.raises(cobeam.InputError, match="holds a different study"):
        swept(small(["mrt"]) | change, tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("[!.]*.*")}


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(cobeam.InputError, match="not empty"):
        swept(small(), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["table.csv"]


def test_a_second_sweep_is_kept_out_while_the_first_runs(tmp_path):
    def intrude(*_):
        with pytest.raises(cobeam.InputError, match="another sweep is running"):
            swept(small(["mrt"]), tmp_path)

    assert swept(small(["mrt"]), tmp_path, progress=intrude).complete


@pytest.mark.parametrize("after", [4, 8], ids=["between parts", "before the tables"])
def test_a_sweep_whose_folder_is_replaced_stops_and_leaves_it_alone(tmp_path, after):
    out, other = tmp_path / "out", small(seed=1)

    def replace(done, _):
        if done == after:
            shutil.rmtree(out)
            swept(other, out)

    with pytest.raises(cobeam.RunError, match="deleted or replaced"):
        swept(small(), out, progress=replace)
    alone = swept(other, tmp_path / "alone")
    assert cobeam.load_sweep(out).summary().equals(alone.summary())
    assert (out / "table.csv").read_bytes() == (alone.folder / "table.csv").read_bytes()


def test_a_part_of_another_study_is_never_counted(tmp_path):
    ours = swept(small(["mrt"]), tmp_path / "a").summary()
    swept(small(["mrt"], seed=1), tmp_path / "b")
    shutil.copy(tmp_path / "b/parts/0-0-0.msgpack", tmp_path / "a/parts")
    with pytest.raises(cobeam.InputError, match="another study"):
        cobeam.load_sweep(tmp_path / "a").summary()
    assert swept(small(["mrt"]), tmp_path / "a").summary().equals(ours)


def test_the_first_of_very_many_draws_is_saved_at_once(tmp_path):
    def stop(done, _):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        swept(small(["mrt"], 20_000_000, count_traffic=True), tmp_path, progress=stop)
    assert list(parts(tmp_path)) == ["0-0-0.msgpack"]


def test_a_sweep_needs_neither_fcntl_nor_resource(tmp_path):
    script = (
        "import sys; sys.modules.update(fcntl=None, resource=None); import cobeam\n"
        f"mine = [{str(EXAMPLES / 'leakage.py') + ':Leakage'!r}]\n"
        f"cobeam.sweep({small(draws=1)}, 'out', algorithms=mine, workers=1)\n"
        f"print(cobeam.sweep({small(draws=2)}, 'out', algorithms=mine, workers=1).complete)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert (done.stdout, done.stderr) == ("True\n", "")


@pytest.mark.parametrize("name", ["sweep-1", "sweep-2"])
def test_each_format_opens_and_goes_on(tmp_path, name):
    sweep = cobeam.load_sweep(FORMATS / name)
    assert sweep.complete and sweep.axes == ["snr_db"] and sweep.algorithms == ["mrt", "sca"]
    network = cobeam.generate(stations=2, antennas=2, snr_db=10, seed=[0, 1])
    expected = cobeam.run(network, algorithm="mrt", in_process=True)
    np.testing.assert_allclose(sweep.table.rates[1], expected.rates)
    folder = shutil.copytree(FORMATS / name, tmp_path / name)
    before = parts(folder)
    grown = swept(sweep.study, folder, draws=3)
    assert grown.complete and before.items() < parts(folder).items()
    mixed = [text for text in grown.warnings if "earlier cobeam" in text]
    assert not sweep.warnings and len(mixed) == (1 if name == "sweep-1" else 0)
    assert cobeam.load_sweep(folder).table.utility[[0, 1, 3, 4]].tolist() == [*sweep.table.utility]


def test_a_method_whose_digest_is_of_format_1_runs_again_and_the_others_do_not(tmp_path):
    mine, warned, seen = [f"{EXAMPLES / 'leakage.py'}:Leakage"], [], []
    swept(small(["mrt"], 1), tmp_path, algorithms=mine)
    old = json.loads((tmp_path / "sweep.json").read_text())
    old |= {"format": 1, "version": "0.9", "code": {"Leakage": "0" * 16}}
    (tmp_path / "sweep.json").write_text(json.dumps(old))
    options = {"warn": warned.append, "progress": lambda *counts: seen.append(counts)}
    swept(small(["mrt"], 1), tmp_path, algorithms=mine, **options)
    assert seen == [(1, 2), (2, 2)]
    assert "begun by cobeam 0.9" in warned[0] and "Leakage is run again" in warned[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 99}, "Upgrade"), ({"points": 3}, "damaged"), ({"methods": ["a"]}, "damaged")],
)
def test_a_manifest_that_cannot_be_read_says_why(tmp_path, change, message):
    manifest = json.loads((FORMATS / "sweep-1/sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | change))
    with pytest.raises(cobeam.InputError, match=message):
        cobeam.load_sweep(tmp_path)
