"""What a command writes never takes the place of what it read, or of its other output."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import invoke
from networks import paper_network

import cobeam
from cobeam.comparing.comparison import load_comparison
from scenarios.outputs import ARRAY_NAMES, TEXT_STARTS, check_output


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cobeam.save_scenario(paper_network(2, 2), "cells.npz")
    np.savez("beams.npz", beams=np.eye(2))
    (tmp_path / "cells.toml").write_text('file = "cells.npz"')
    (tmp_path / "one.toml").write_text('file = "one.csv"\npower = 1\nnoise = 1')
    (tmp_path / "one.csv").write_text("station,user,row,column,re,im\n0,0,0,0,1,0\n")
    (tmp_path / "city.toml").write_text('model = "uma"\nsites = "sites.csv"')
    (tmp_path / "sites.csv").write_text("x,y\n0,0\n500,0\n")
    (tmp_path / "notes.json").write_text('{"format": 1, "campaign": "spring"}')
    return tmp_path


@pytest.mark.parametrize(
    "line",
    [
        "run cells.npz --in-process --out cells.npz",
        "run cells.toml --in-process --out cells.npz",
        "run cells.toml --in-process --trace cells.toml",
        "run cells.npz --in-process --out r.json --trace r.json",
        "evaluate cells.npz beams.npz --out cells.npz",
        "evaluate cells.npz beams.npz --out beams.npz",
        "compare one.toml --algorithms mrt --in-process --out one.csv",
        "compare cells.npz --algorithms sca --in-process --start one.csv --out one.csv",
        "compare cells.npz saved.json --samples one.csv --out one.csv",
        "compare one.csv saved.json --out one.csv",
        "run city.toml --in-process --out sites.csv",
        "run city.toml --in-process --trace sites.csv",
        "run cells.npz --in-process --start beams.npz --out beams.npz",
        "run cells.npz --in-process --start beams.npz --trace beams.npz",
        "run --in-process --out notes.json",
        "run --in-process --out cells.npz",
        "compare --algorithms mrt --in-process --out notes.json",
        "track city.toml --out notes.json",
        "table sweep --out notes.json",
        "scenario new --out beams.npz",
        "scenario import cells.npz --out beams.npz",
        "scenario import cells.npz --row 0 --out beams.npz",
    ],
)
def test_an_output_that_would_lose_a_file_is_refused(folder, line):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(cobeam.InputError, match="would be lost"):
        invoke(*line.split())
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_run_may_replace_the_result_that_it_starts_from(folder):
    words = ("run", "cells.npz", "--in-process", "--out", "r.json")
    invoke(*words, "--algorithm", "mrt")
    invoke(*words, "--start", "r.json")
    assert cobeam.load_result("r.json").algorithm == "sca"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device stands for a full disk")
def test_a_comparison_that_meets_a_full_disk_is_kept(folder):
    (folder / "full.json").symlink_to("/dev/full")
    with pytest.raises(cobeam.RunError, match=r"No space left.* is saved as"):
        invoke("compare", "cells.npz", "--algorithms", "mrt", "--in-process", "--out", "full.json")
    (kept,) = folder.glob("cobeam-result-*.json")
    assert [one.algorithm for one in load_comparison(kept).results] == ["mrt"]


FAILS = """
import cobeam

class Fails(cobeam.Method):
    def schedule(self, stations):
        return cobeam.Schedule(round=[cobeam.Phase(lambda turn: 1 / 0)])
"""


@pytest.mark.parametrize(
    "line",
    [
        *(f"run cells.npz --out r.{suffix}" for suffix in ("json", "npz", "mat", "csv")),
        *(f"run cells.npz --trace t.{suffix}" for suffix in ("json", "csv")),
        *(f"compare cells.npz --trace t.csv --out c.{suffix}" for suffix in ("json", "csv")),
    ],
)
def test_a_command_may_replace_what_it_wrote_before(folder, line):
    words = [*line.split(), "--algorithm", "mrt", "--in-process"]
    invoke(*words)
    first = set(folder.iterdir())
    invoke(*words)
    assert set(folder.iterdir()) == first


@pytest.mark.parametrize(
    ("pattern", "kind"),
    [
        ("result-[0-9]*", "result"),
        ("comparison-*", "comparison"),
        ("track-*", "track"),
        ("trace-*", "trace"),
        ("draws-*", "file of draws"),
        ("epoch-*", "record of an epoch"),
        ("scenario-[0-9].[nm]*", "scenario"),
        ("scenario-row-*", "station's file"),
        ("scenario-samples-*", "file of held-out samples"),
    ],
)
def test_every_stored_format_is_known_as_its_kind_and_no_other(tmp_path, pattern, kind):
    stored = list((Path(__file__).parents[1] / "formats").glob(pattern))
    assert stored
    for copy in (shutil.copy(file, tmp_path) for file in stored):
        check_output(copy, kind)
        for other in {*ARRAY_NAMES, *TEXT_STARTS} - {kind}:
            with pytest.raises(cobeam.InputError, match="would be lost"):
                check_output(copy, other)


def test_a_comparison_never_replaces_a_file_that_it_tabulates(folder):
    cobeam.compare(paper_network(2, 2), "mrt", in_process=True).save("c.json")
    with pytest.raises(cobeam.InputError, match="is an input"):
        invoke("compare", "c.json", "--out", "c.json")


@pytest.mark.parametrize("line", ["run --out r.json", "run --out r.csv", "compare --out r.json"])
def test_a_failure_sets_the_good_file_aside(folder, line):
    (folder / "fails.py").write_text(FAILS)
    words, out = [*line.split(), "cells.npz", "--in-process"], folder / line.split()[-1]
    invoke(*words, "--algorithm", "pricing")
    good = out.read_bytes()
    with pytest.raises(cobeam.RunError):
        invoke(*words, "--algorithm", "fails.py:Fails")
    assert [kept.read_bytes() for kept in folder.glob("r-*")] == [good] != [out.read_bytes()]


def test_a_failed_result_is_not_worth_keeping(folder):
    (folder / "fails.py").write_text(FAILS)
    for _ in range(2):
        with pytest.raises(cobeam.RunError):
            invoke("run", "--in-process", "--algorithm", "fails.py:Fails", "--out", "r.json")
    assert [path.name for path in folder.glob("r*")] == ["r.json"]
