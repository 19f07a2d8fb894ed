"""Users' methods that hang, overshoot, or change behind a sweep's back."""

import pickle
import sys
import threading
import time
import types

import numpy as np
import pytest
from studies import small, swept, until

import cobeam
from bs_agent.user_methods import Carried
from cobeam.studies import tasks


class Hangs(cobeam.Method):
    def schedule(self, stations):
        return cobeam.Schedule(round=[cobeam.Phase(self.act, gains="column")])

    def act(self, turn):
        while turn.seed == 1:
            pass
        return cobeam.Move(beam=turn.beam)


def test_a_hung_draw_fails_and_its_loop_is_ended(tmp_path):
    before = set(threading.enumerate())
    study = small(["mrt"], 3, run={"solve_deadline": 1})
    table = swept(study, tmp_path, algorithms=[Hangs]).table
    assert table.status.tolist()[3:] == ["converged", "failed", "converged"]
    assert "solve_deadline" in table.error[4]
    assert table.bytes[:3].isna().all()  # the built-in method stays batched
    until(lambda: set(threading.enumerate()) <= before, 10)


def hangs_on_draw_1(seed):
    while seed == 1:
        pass
    return cobeam.generate(stations=2, antennas=2, seed=seed)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"scenarios": hangs_on_draw_1}, "scenarios gave no draw 1"),
        (
            {"metrics": {"mine": lambda *_: threading.Event().wait()}},
            "mine failed on draw 0",
        ),
    ],
    ids=["networks", "metric"],
)
def test_a_function_that_hangs_ends_the_sweep(tmp_path, own, message, workers):
    study = {"draws": 3, "run": {"solve_deadline": 2}, "grid": {"algorithm": ["mrt", "tdma"]}}
    with pytest.raises(cobeam.RunError, match=f"{message}.* within 2 s.*raise solve_deadline"):
        swept(study, tmp_path, workers=workers, **own)


class Slow(Hangs):
    def act(self, turn):
        time.sleep(0.03)
        return cobeam.Move(beam=turn.beam)


def test_a_method_that_keeps_hanging_is_given_up_and_tried_again_with_more_time(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("cobeam.studies.study.DEADLINE_S", 0.02)
    monkeypatch.setattr(tasks, "DRIVEN_TURNS", 12)
    study = small([Slow, "mrt"], 6)
    table = swept(study, tmp_path).table
    assert ["no round ended" in text for text in table.error[:6]] == [True] * 3 + [False] * 3
    assert table.status.tolist() == ["failed"] * 6 + ["converged"] * 6
    assert not swept(study | {"run": {"solve_deadline": 60}}, tmp_path).warnings


def test_a_sweep_leaves_a_notebooks_class_as_it_was(tmp_path, monkeypatch):
    notebook = types.ModuleType("notebook_of_a_test")
    monkeypatch.setitem(sys.modules, notebook.__name__, notebook)
    cell = METHOD.replace("import helper_of_a_sweep", "").replace("helper_of_a_sweep.", "")
    exec(cell, vars(notebook))
    for scale in (1.0, 0.5):
        notebook.SCALE = scale
        study = small([notebook.Mine], 1, run={"max_rounds": 1})
        assert swept(study, tmp_path / str(scale)).table.total_power[0] == pytest.approx(
            3 * scale**2
        )
        pickle.loads(pickle.dumps(carried := Carried(notebook.Mine))).here()  # as Dask's threads do
        assert carried.here().act.__globals__ is vars(notebook)


class Overshoots(cobeam.Method):
    """It halves its power each round, which helps at a high SNR, and then hurts."""

    def __init__(self, guard="none"):
        self.guard = guard

    def schedule(self, stations):
        return cobeam.Schedule(round=[cobeam.Phase(self.act, gains="column")], guard=self.guard)

    def act(self, turn):
        return cobeam.Move(beam=turn.beam * (np.sqrt(0.5) if turn.station else 1))


@pytest.mark.parametrize(("guard", "falls"), [("none", True), ("damp", False)])
def test_a_method_that_peaks_and_falls_is_told_of_the_guard(tmp_path, guard, falls):
    run = {"utility": "geometric", "max_rounds": 6, "parameters": {"guard": guard}}
    sweep = swept(small(["mrt"], 2, run=run), tmp_path, algorithms=[Overshoots])
    told = [text for text in sweep.warnings if "peaked and then fell in 2 of 2" in text]
    assert ['guard="damp"' in text for text in told] == ([True] if falls else [])


METHOD = """
import cobeam
import helper_of_a_sweep

class Mine(cobeam.Method):
    def schedule(self, stations):
        return cobeam.Schedule(round=[cobeam.Phase(self.act, gains="column")])

    def act(self, turn):
        return cobeam.Move(beam=turn.beam * helper_of_a_sweep.SCALE)
"""


def test_a_change_in_a_module_that_the_method_imports_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(METHOD)
    (tmp_path / "helper_of_a_sweep.py").write_text("SCALE = 1.0")
    options = {"algorithms": [f"{tmp_path / 'mine.py'}:Mine"]}
    swept(small(["mrt"], 1), tmp_path / "out", **options)
    assert swept(small(["mrt"], 2), tmp_path / "out", **options).complete
    (tmp_path / "helper_of_a_sweep.py").write_text("SCALE = 0.5")
    with pytest.raises(cobeam.InputError, match="a module which it imports"):
        swept(small(["mrt"], 2), tmp_path / "out", **options)
