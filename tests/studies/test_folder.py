"""A sweep's folder: going on in it, keeping other studies out, and opening older ones."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import msgspec
import numpy as np
import pytest
from studies import EXAMPLES, small, swept

import cobeam
from cobeam.studies import tasks

FORMATS = Path(__file__).parents[1] / "formats"


def parts(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("parts/*")}


def test_resuming_runs_only_what_is_missing_or_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(tasks, "BATCH_DRAWS", 2)
    swept(small(draws=6), tmp_path)
    whole = (tmp_path / "table.csv").read_bytes()
    next(tmp_path.glob("parts/*-2.msgpack")).unlink()
    assert not cobeam.load_sweep(tmp_path).complete
    next(tmp_path.glob("parts/*-4.msgpack")).write_bytes(b"")
    with pytest.raises(cobeam.InputError, match="damaged"):
        cobeam.load_sweep(tmp_path).summary()
    seen = []
    swept(small(draws=6, name="renamed"), tmp_path, progress=lambda *counts: seen.append(counts))
    assert seen == [(8, 12), (10, 12), (12, 12)]
    assert (tmp_path / "table.csv").read_bytes() == whole


def test_more_draws_keep_those_that_are_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(tasks, "BATCH_DRAWS", 4)
    swept(small(draws=3), tmp_path / "grown")
    before, seen = parts(tmp_path / "grown"), []
    grown = swept(small(draws=3), tmp_path / "grown", draws=7, progress=lambda *n: seen.append(n))
    assert seen[0] == (6, 14) and before.items() < parts(tmp_path / "grown").items()
    at_once = swept(small(draws=7), tmp_path / "whole").table
    assert grown.complete and grown.table.draw.tolist() == [*range(7)] * 2
    np.testing.assert_allclose(grown.table.utility, at_once.utility, rtol=1e-12)


class Broken(cobeam.Method):
    def schedule(self, stations):
        return cobeam.Schedule(opening=[cobeam.Phase(lambda turn: 1 / 0)])


def test_added_methods_and_grid_values_leave_every_earlier_row_as_it_was(tmp_path):
    out, mine = tmp_path / "out", [f"{EXAMPLES / 'leakage.py'}:Leakage"]
    swept(small(["sca"], 2, {"samples": [8]}), out)
    before, lines = parts(out), (out / "table.csv").read_text().splitlines()
    swept(small(["sca", Broken], 2, {"samples": [8]}), out)  # which may be dropped again
    more = small(["mrt", "sca"], 2, {"samples": ["none", 8]}, run={"parameters": {"boldness": 1}})
    seen = []
    swept(more, out, algorithms=mine, progress=lambda *counts: seen.append(counts))
    assert seen[0] == (2, 12) and before.items() < parts(out).items() and len(parts(out)) == 6
    assert set(lines) < set((out / "table.csv").read_text().splitlines())
    at_once = swept(more, tmp_path / "whole", algorithms=mine).folder
    assert (out / "table.csv").read_bytes() == (at_once / "table.csv").read_bytes()
    with pytest.raises(cobeam.InputError, match="also has the rows of Leakage"):
        swept(more, out)


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"draws": 3}, {"run": {"utility": 2}}, {"grid": {"eta": [1]}}]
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
    shutil.copy(next(tmp_path.glob("b/parts/*")), tmp_path / "a/parts")
    with pytest.raises(cobeam.InputError, match="another study"):
        cobeam.load_sweep(tmp_path / "a").summary()
    assert swept(small(["mrt"]), tmp_path / "a").summary().equals(ours)


def test_the_first_of_very_many_draws_is_saved_at_once(tmp_path):
    def stop(done, _):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        swept(small(["mrt"], 5_000_000, count_traffic=True), tmp_path, progress=stop)
    assert len(parts(tmp_path)) == 1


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


def test_a_parts_name_does_not_depend_on_the_rest_of_the_grid(tmp_path):
    swept(small(["tdma"], 1, {"snr_db": [5]}), tmp_path / "a")
    swept(small(["mrt", "tdma"], 1, {"snr_db": [0, 5.0]}), tmp_path / "b")
    (name,) = parts(tmp_path / "a")
    a, b = (msgspec.msgpack.decode((tmp_path / one / "parts" / name).read_bytes()) for one in "ab")
    assert a["rows"] == b["rows"] and len(parts(tmp_path / "b")) == 4


@pytest.mark.parametrize("name", ["sweep-1", "sweep-2"])
def test_each_released_format_opens_whole(name):
    sweep = cobeam.load_sweep(FORMATS / name)
    assert sweep.complete and sweep.axes == ["snr_db"] and sweep.algorithms == ["mrt", "sca"]
    assert sweep.study == json.loads((FORMATS / name / "sweep.json").read_text())["study"]
    assert not sweep.warnings and sweep.table.wire_bytes.notna().all() == (name == "sweep-2")
    network = cobeam.generate(stations=2, antennas=2, snr_db=10, seed=[0, 1])
    expected = cobeam.run(network, algorithm="mrt", in_process=True)
    np.testing.assert_allclose(sweep.table.rates[1], expected.rates)

    def array(_, packed):
        dtype, _, content = msgspec.msgpack.decode(packed)
        return np.frombuffer(content, dtype)

    part = (FORMATS / name / "parts/0-1-0.msgpack").read_bytes()
    stored, rows = msgspec.msgpack.decode(part, ext_hook=array), sweep.table[2:]
    assert rows.error.tolist() == stored.pop("errors")
    assert rows.status.tolist() == [("converged", "max-rounds")[n] for n in stored.pop("status")]
    for column in stored.keys() - {"stamp"}:
        cells = rows[column.removesuffix("_lengths")]
        found = cells.map(len) if column.endswith("_lengths") else np.hstack(cells.tolist())
        np.testing.assert_array_equal(found, stored[column], column)


@pytest.mark.parametrize("name", ["sweep-1", "sweep-2"])
def test_a_released_format_is_not_continued_and_is_left_alone(tmp_path, name):
    folder = shutil.copytree(FORMATS / name, tmp_path / name)
    before = {path: path.read_bytes() for path in folder.rglob("[!.]*.*")}
    with pytest.raises(cobeam.InputError, match="cannot be continued"):
        swept(cobeam.load_sweep(folder).study, folder, draws=3)
    assert before == {path: path.read_bytes() for path in folder.rglob("[!.]*.*")}


def test_format_3_opens_with_its_metrics_and_beams():
    sweep = cobeam.load_sweep(FORMATS / "sweep-3")
    (row,) = sweep.table.itertuples()
    assert sweep.complete and (row.samples, row.stations_on) == (8, 2) and 0 < row.true_outage < 1
    assert row.total_power == pytest.approx(np.vdot(row.beams, row.beams).real)


def test_a_sweep_that_mixes_two_releases_says_so(tmp_path):
    shutil.copytree(FORMATS / "sweep-1", tmp_path, dirs_exist_ok=True)
    newer = msgspec.msgpack.decode((FORMATS / "sweep-2/parts/0-1-0.msgpack").read_bytes())
    (tmp_path / "parts/0-1-0.msgpack").write_bytes(msgspec.msgpack.encode(newer | {"stamp": ""}))
    assert [caveat.code for caveat in cobeam.load_sweep(tmp_path).caveats] == ["mixed-releases"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 99}, "Upgrade"),
        ({"points": [[[10]]]}, r"points\[0\]\[0\]"),
        ({"points": [[10], ["a"]]}, "points"),
        ({"methods": ["a"]}, "methods"),
        ({"study": {"draws": 2, "compare": {"target": "high"}}}, r"study\.compare\.target"),
    ],
)
def test_a_manifest_that_cannot_be_read_says_why(tmp_path, change, message):
    manifest = json.loads((FORMATS / "sweep-1/sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | change))
    with pytest.raises(cobeam.InputError, match=message):
        cobeam.load_sweep(tmp_path)


def test_a_damaged_row_is_refused_by_its_path(tmp_path):
    swept(small(["mrt"], 2), tmp_path)
    (path,) = tmp_path.glob("parts/*")
    part = msgspec.msgpack.decode(path.read_bytes())
    part["rows"][1]["rates"][2] = "fast"
    path.write_bytes(msgspec.msgpack.encode(part))
    with pytest.raises(cobeam.InputError, match=r"rows\[1\]\.rates\[2\]"):
        cobeam.load_sweep(tmp_path).summary()
