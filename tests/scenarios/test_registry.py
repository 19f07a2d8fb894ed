import sys
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

import cobeam
from cobeam_base.options import Options, option
from scenarios.generators.registry import MODELS, Model


@dataclass(frozen=True)
class Corridor(Options):
    cells: int = option(2, "In a row.")
    gain: float = option(1, "Own.", within=(0, 9))


def corridor(given, seed):
    return cobeam.Scenario(given.gain * np.eye(given.cells)[:, :, None, None])


def test_one_entry_gives_a_model_its_keywords_and_keys(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "corridor", SimpleNamespace(corridor=corridor))
    monkeypatch.setitem(MODELS, "corridor", Model("corridor:corridor", "in a row", Corridor))
    with pytest.raises(cobeam.InputError, match="gain must be from 0 to 9"):
        cobeam.generate("corridor", gain=10)
    assert cobeam.generate("corridor", cells=3, noise=0.5).noise.tolist() == [0.5] * 3
    (tmp_path / "s.toml").write_text('model = "corridor"\ngain = 4')
    assert cobeam.load(tmp_path / "s.toml").Q.max() == 4
    study = {"scenario": {"model": "corridor"}, "grid": {"gain": [1, 3]}}
    cobeam.sweep(study, tmp_path / "out", algorithms=["mrt"], draws=1, workers=1)
    assert list((tmp_path / "out").glob("*.csv"))
    with pytest.raises(cobeam.InputError, match="Give model='corridor'"):
        cobeam.generate("hex", gain=2)
