"""What a command writes never takes the place of what it read, or of its other output."""

import os

import numpy as np
import pytest
from commands import invoke
from networks import paper_network

import cobeam
from cobeam.comparing.comparison import load_comparison


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cobeam.save_scenario(paper_network(2, 2), "cells.npz")
    np.savez("beams.npz", beams=np.eye(2))
    (tmp_path / "cells.toml").write_text('file = "cells.npz"')
    (tmp_path / "one.toml").write_text('file = "one.csv"\npower = 1\nnoise = 1')
    (tmp_path / "one.csv").write_text("station,user,row,column,re,im\n0,0,0,0,1,0\n")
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
