"""The figures at a few draws, and the verdicts on made-up sweeps whose answer is known."""

import json
import re
from contextlib import nullcontext

import numpy as np
import pytest
from commands import command
from studies import small, swept

import cobeam
from cobeam.paper import claims, figures, reproduction
from cobeam.studies.store import Row, writing
from cobeam.studies.study import read_study
from cobeam.studies.tasks import Workload


def made_up(folder, name, utility):
    """A figure's study, with `utility(algorithm, **point)` in place of any run."""
    manifest = Workload(read_study(reproduction.study_file(name), [], None, draws=2), {}).manifest
    with writing(folder, manifest) as store:
        for point, labels in enumerate(manifest.points):
            for algorithm in manifest.methods:
                value = utility(algorithm, **dict(zip(manifest.axes, labels, strict=True)))
                store.save(point, algorithm, [Row(n, utility=value, rates=[value]) for n in (0, 1)])
    return cobeam.load_sweep(folder)


@pytest.mark.parametrize(("gap", "verdict"), [(0.019, "holds"), (0.021, "fails")])
def test_one_point_decides_the_claim_of_two_percent(tmp_path, gap, verdict):
    def utility(algorithm, objective, snr_db, eta):
        return 1 - gap * ((algorithm, objective, snr_db, eta) == ("central", "sum", 20, 0.6))

    low, high, harmonic, *_ = figures.judge_1({"1": made_up(tmp_path, "1", utility)})
    assert (low.verdict, high.verdict, harmonic.verdict) == ("holds", verdict, "holds")
    assert f"{gap:.2%} at 20 dB, η = 0.6" in high.measured


def test_beating_needs_every_chosen_point(tmp_path):
    sweep = made_up(tmp_path, "3a", lambda name, eta, snr_db: snr_db + 1 if name != "mrt" else 9)
    assert claims.beats("", "", sweep, "central", "mrt", "snr_db > 5").holds
    assert not claims.beats("", "", sweep, "central", "mrt").holds


def test_depth_inside_a_quarter_circle():
    angles = np.linspace(0, np.pi / 2, 20_000)
    boundary = np.stack([np.cos(angles), np.sin(angles)], 1)
    found = figures.inside(np.array([[0.3, 0.4], [0.8, 0.6]]), boundary)
    np.testing.assert_allclose(found, [0.5, 0], atol=1e-3)


def test_the_search_in_a_sweep_is_never_beaten(tmp_path):
    study = small(["pricing", "exhaustive"], 4, {"snr_db": [20], "stations": [2]})
    pricing, search = swept(study, tmp_path).table.utility.to_numpy().reshape(2, -1)
    assert (search >= pricing * (1 - 1e-5)).all() and (search < 1.5 * pricing).all()


def test_an_unknown_figure_is_refused_before_any_work(tmp_path):
    with pytest.raises(cobeam.InputError, match=r"figure '6'.*1, 2, 3, 4, 5"):
        next(reproduction.reproduce(["1", "6"], tmp_path, nullcontext))
    assert not any(tmp_path.iterdir())


def test_all_five_figures_on_thinner_grids(tmp_path, monkeypatch):
    for source in reproduction.study_file("1").parent.glob("*.toml"):
        text = re.sub(r"(?m)^eta = \[.*", "eta = [1.0]", source.read_text())
        text = text.replace("[0, 5, 10, 15, 20,", "[0,").replace("[0, 10, 20]", "[0, 20]")
        (tmp_path / source.name).write_text(text.replace("max_rounds = 300", "max_rounds = 9"))
    monkeypatch.setattr(reproduction, "study_file", lambda name: tmp_path / f"figure-{name}.toml")
    out = tmp_path / "out"
    each = reproduction.reproduce([], out, lambda _: nullcontext(), draws=2, workers=1)
    judged = {one.panel for findings in each for one in findings if one.holds is not None}
    assert judged >= {number + panel for number in "12345" for panel in "ab"}
    for number in "12345":
        assert (out / f"figure-{number}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"figure-{number}.pdf").read_bytes().startswith(b"%PDF")


def test_the_command_leaves_a_study_that_users_can_run(tmp_path):
    done = command("reproduce", 2, "--draws", 2, "--workers", 1, "--json", cwd=tmp_path)
    assert {row["figure"] for row in json.loads(done.stdout)} == {"2a", "2b"}
    out = tmp_path / "reproduction"
    copy = swept(out / "figure-2/study.toml", tmp_path / "copy", draws=2)
    assert copy.summary().equals(cobeam.load_sweep(out / "figure-2").summary())
    _, *rows = figures.points_of_2({"2": copy})
    end = [row[3:] for row in rows if row[:3] == ("path", "2:1", "harmonic")][-1]
    chosen = "priorities == '2:1' and objective == 'harmonic' and algorithm == 'central'"
    np.testing.assert_allclose(end, copy.table.query(chosen).rates.iloc[0], rtol=1e-6)
