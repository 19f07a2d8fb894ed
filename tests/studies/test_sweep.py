"""What a sweep computes, on which draws, and what it keeps."""

import csv
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from commands import command
from maths_helpers import scaled
from studies import EXAMPLES, rates, small, swept

import cobeam
from cobeam.studies import tasks
from cobeam.studies.draws import Draws
from cobeam.studies.study import read_study
from cobeam_maths import batch
from cobeam_maths.methods.registry import METHODS

LEAKAGE = f"{EXAMPLES / 'leakage.py'}:Leakage"


def test_each_row_is_a_run_on_the_draw_of_that_number(tmp_path):
    grid = {"snr_db": [0, 15], "utility": ["sum", "geometric"]}
    sweep = swept(small(draws=2, grid=grid, seed=7), tmp_path)
    assert sweep.axes == ["snr_db", "objective"] and sweep.complete and len(sweep.table) == 16
    for row in sweep.table.itertuples():
        network = cobeam.generate(stations=3, antennas=3, snr_db=row.snr_db, seed=[7, row.draw])
        result = cobeam.run(
            network, algorithm=row.algorithm, utility=row.objective, in_process=True
        )
        np.testing.assert_allclose(row.rates, result.rates, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(row.history, result.history, rtol=1e-6)
        assert row.worst_rate == row.rates.min()


def test_the_quick_random_batch_is_the_checked_scenarios_to_the_bit():
    source = Draws({"model": "random", "stations": 3, "rank": 2, "snr_db": 7}, Path(), 3)
    checked = [scaled(one.Q, one.power, one.noise) for one in map(source.scenario, range(2, 5))]
    np.testing.assert_array_equal(source.scaled_batch(range(2, 5)), checked)


@pytest.mark.parametrize(
    ("names", "run"),
    [
        ([name for name in METHODS if name != "zf"], {"max_rounds": 6}),
        (["sca", "pricing", "central"], {"utility": "harmonic", "starts": 2}),
    ],
)
def test_the_batched_path_equals_the_driver(tmp_path, names, run):
    study = small(names, 2, run=run)
    batched = swept(study, tmp_path / "batched").table
    driven = swept(study | {"count_traffic": True}, tmp_path / "driven").table
    assert batched[["messages", "bytes", "hops", "seconds"]].isna().all().all()
    assert (driven["bytes"] > 0).all() and (driven.status != "failed").all()
    for ours, theirs in zip(batched.itertuples(), driven.itertuples(), strict=True):
        exact = ("algorithm", "status", "rounds", "values", "history_is_estimate")
        assert [getattr(ours, key) for key in exact] == [getattr(theirs, key) for key in exact]
        np.testing.assert_allclose(ours.rates, theirs.rates, rtol=1e-5, atol=1e-8)
        np.testing.assert_allclose(ours.history, theirs.history, rtol=1e-6)
        np.testing.assert_array_equal(ours.values_history, theirs.values_history, ours.algorithm)


def test_links_and_bits_on_the_grid_repeat_and_skip_methods_that_lack_them(tmp_path):
    study = small(["sca", "central"], 2, {"bits": ["none", 4]}, run={"link": "wireless"})
    table = swept(study, tmp_path / "a").table
    swept(study, tmp_path / "b")
    assert (tmp_path / "a/table.csv").read_bytes() == (tmp_path / "b/table.csv").read_bytes()
    exact, coarse = (table[table.bits == bits] for bits in ("none", "4"))
    np.testing.assert_array_equal(rates(exact, "central"), rates(coarse, "central"))
    assert coarse.history_is_estimate.tolist() == [True, True, False, False]
    assert table.seconds[exact.index[2]] != table.seconds[exact.index[3]]  # its own jitter


def test_a_centre_link_of_none_is_a_choice_and_not_the_default(tmp_path):
    study = small(["central"], 1, {"centre_link": ["none", "dsl"]}, run={"link": "dsl"})
    instant, slow = swept(study, tmp_path).table.seconds
    assert instant < slow


def test_a_bad_draw_does_not_fail_its_batch(tmp_path, monkeypatch):
    study = small(["sca"], 7)
    clean = swept(study, tmp_path / "clean").table
    poison, solve = Draws(study["scenario"], Path(), 0).scaled_batch(range(5, 6)), batch.solve

    def fragile(problems, settings):
        if (poison.ravel() == problems.Q.reshape(len(problems.Q), -1)).all(axis=1).any():
            raise np.linalg.LinAlgError("no convergence")
        return solve(problems, settings)

    monkeypatch.setattr(batch, "solve", fragile)
    sweep = swept(study, tmp_path / "poisoned")
    assert sweep.table.error.tolist() == [""] * 5 + ["LinAlgError: no convergence", ""]
    np.testing.assert_allclose(sweep.table.utility.drop(5), clean.utility.drop(5), rtol=1e-7)
    (row,) = sweep.summary().itertuples()
    assert (row.draws, row.failed) == (7, 1)
    assert row.utility == pytest.approx(clean.utility.drop(5).mean())


def test_a_mat_file_of_drops_is_read_once_and_each_drop_is_its_own(tmp_path, monkeypatch):
    from scipy.io import loadmat, savemat

    networks = [cobeam.generate(stations=2, antennas=3, seed=seed) for seed in range(12)]
    savemat(tmp_path / "drops.mat", {"Q": np.stack([network.Q for network in networks])})
    reads = []
    monkeypatch.setattr("scipy.io.loadmat", lambda file: reads.append(file) or loadmat(file))
    axes = "drop,station,user,antenna,antenna"
    scenario = {"file": str(tmp_path / "drops.mat"), "axes": axes, "noise": 0.1}
    scenario |= {"power": 1, "convention": "hermitian"}
    study = {"scenario": scenario, "grid": {"algorithm": ["mrt", "tdma"]}}
    table = cobeam.sweep(study, tmp_path / "out", workers=1).table
    expected = [cobeam.run(one, algorithm="mrt", in_process=True).utility for one in networks]
    np.testing.assert_allclose(table[table.algorithm == "mrt"].utility, expected)
    assert 0 < len(reads) < len(networks) / 2


@pytest.mark.parametrize("counted", [False, True])
def test_the_worst_rate_leaves_out_a_user_with_no_direct_link(tmp_path, counted):
    Q = np.array(cobeam.generate(stations=3, antennas=2).Q)
    Q[1, 1] = 0
    cobeam.save_scenario(cobeam.Scenario(Q), tmp_path / "s.npz")
    study = {"scenario": {"file": str(tmp_path / "s.npz")}, "count_traffic": counted}
    sweep = cobeam.sweep(study, tmp_path / "out", algorithms=["mrt"], workers=1)
    row = sweep.table.iloc[0]
    assert sweep.summary().unserved.tolist() == [1]
    assert row.worst_rate == min(row.rates[0], row.rates[2]) > 0


def test_a_seed_on_the_grid_is_refused_as_it_would_look_like_replicates(tmp_path):
    with pytest.raises(cobeam.InputError, match="same draws"):
        cobeam.sweep({"draws": 2, "grid": {"seed": [1, 2]}}, tmp_path, workers=1)


def test_imported_drops_with_one_that_is_broken(tmp_path):
    Q = np.stack([cobeam.generate(stations=2, antennas=3, seed=n).Q for n in range(4)])
    Q[0, 0, 1] *= -1
    np.save(tmp_path / "drops.npy", Q)
    text = '[scenario]\nfile = "drops.npy"\naxes = "drop,station,user,antenna,antenna"\n'
    text += 'convention = "hermitian"\npower = 1\n'
    (tmp_path / "s.toml").write_text(text + '[grid]\nnoise = [0.1]\nalgorithm = ["mrt"]')
    table = swept(tmp_path / "s.toml", tmp_path / "out").table
    assert table.status.tolist() == ["failed"] + ["converged"] * 3
    assert "semidefinite" in table.error[0]
    expected = cobeam.run(cobeam.Scenario(Q[2], 0.1), algorithm="mrt", in_process=True)
    np.testing.assert_allclose(table.rates[2], expected.rates)
    with pytest.raises(cobeam.InputError, match="holds 4 drop"):
        swept(tmp_path / "s.toml", tmp_path / "more", draws=5)
    Q[3] *= 2
    np.save(tmp_path / "drops.npy", Q)
    with pytest.raises(cobeam.InputError, match="data files have changed"):
        swept(tmp_path / "s.toml", tmp_path / "out")


def test_hexagonal_draws_differ_and_unequal_arrays_are_driven(tmp_path):
    study = {
        "draws": 2,
        "scenario": {"file": EXAMPLES / "own-sites.toml"},
        "run": {"max_rounds": 1},
    }
    table = swept(study, tmp_path).table
    assert table.utility[0] != table.utility[1] and (table.messages > 0).all()


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"draw": 3}, "Did you mean draws"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**8}, "would not fit in memory"),
        ({"tolerance": 0.1}, r"belongs under \[run\]"),
        ({"run": {"tolerence": 0.1}}, "Did you mean tolerance"),
        ({"run": {"Samples": 8, "samples": 16}}, "samples is set twice"),
        ({"scenario": {"seed": 1}}, "Move seed"),
        ({"grid": {"snr_db": 10}}, "must list its values"),
        ({"grid": {"snr": [10]}}, "Did you mean snr_db"),
        ({"grid": {"snr_db": [1, 1.0]}}, "twice"),
        ({"grid": {"eta": [0.1, -1]}}, "eta must be"),
        ({"grid": {"algorithm": ["scaa"]}}, "Did you mean sca"),
        ({"grid": {"algorithm": ["exhaustive"]}}, "needs 2 stations"),
        ({"grid": {"algorithm": [{"algorithm": "sca"}]}}, "needs a name"),
        ({"grid": {"algorithm": [{"name": "a", "algorithm": "sca", "eta": 1}]}}, "same draws"),
        ({"grid": {"algorithm": [{"name": "a", "algorithm": "mrt", "bits": 8}]}}, "not apply"),
        ({"grid": {"status": [{"name": "a"}]}}, "column of results"),
        ({"run": {"parameters": 3}}, "must be a table"),
        ({"run": {"utility": float("inf")}}, "max-min"),
        ({"compare": {"target": 2}}, "target must be"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(tmp_path, study, message):
    with pytest.raises(cobeam.InputError, match=message):
        swept(study, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_command_names_a_bad_key_as_the_file_spells_it(tmp_path):
    (tmp_path / "s.toml").write_text('[run]\nradio = "nr"\ndownlink_share = "75%"')
    assert "downlink_share must be a number" in command("sweep", "s.toml", cwd=tmp_path).stderr


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(cobeam.InputError, match=r"pandas.*\[sweep\]"):
        swept(small(), tmp_path)


def test_a_study_file_never_loads_code_on_its_own_word(tmp_path):
    (tmp_path / "m.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    with pytest.raises(cobeam.InputError, match="only when you ask"):
        swept(small([f"{tmp_path / 'm.py'}:Leakage"]), tmp_path / "out")
    swept(small([f"{tmp_path / 'm.py'}:Leakage"], 1), tmp_path / "out", algorithms=[LEAKAGE])
    assert not (tmp_path / "ran").exists()


def test_a_users_method_with_a_parameter_on_the_grid(tmp_path):
    shutil.copy(EXAMPLES / "leakage.py", tmp_path)
    study, mine = small(["sca"], 2, {"parameters": {"boldness": [0.2, 1]}}), tmp_path / "leakage.py"
    sweep = swept(study, tmp_path / "out", algorithms=[f"{mine}:Leakage"])
    assert sweep.algorithms == ["sca", "Leakage"] and sweep.axes == ["parameters.boldness"]
    rows = sweep.table.query("algorithm == 'Leakage' and draw == 1")
    network = cobeam.generate(stations=3, antennas=3, seed=[0, 1])
    for boldness, found in zip((0.2, 1), rows.rates, strict=True):
        options = {"parameters": {"boldness": boldness}, "in_process": True}
        np.testing.assert_array_equal(
            found, cobeam.run(network, algorithm=LEAKAGE, **options).rates
        )
    mine.write_text(mine.read_text().replace("1e-6", "1e-5"))
    with pytest.raises(cobeam.InputError, match="code of your method has changed"):
        swept(study, tmp_path / "out", algorithms=[f"{mine}:Leakage"])


class Unlucky(cobeam.Method):
    def schedule(self, stations):
        return cobeam.Schedule(round=[cobeam.Phase(self.act, gains="column")])

    def act(self, turn):
        return cobeam.Move(beam=turn.beam * (2 if turn.seed == 1 else 1))


def test_a_users_class_that_fails_on_one_draw(tmp_path):
    table = swept(small(["mrt"], 3), tmp_path, algorithms=[Unlucky]).table
    assert table.status.tolist()[3:] == ["converged", "failed", "converged"]
    assert "Unlucky" in table.error[4] and "power" in table.error[4]


def test_a_worker_of_another_version_is_refused(monkeypatch):
    work = tasks.Workload(read_study(small(["mrt"]), [], None), {})
    task = next(work.tasks(dict.fromkeys(work.cases, (range(1),))))
    monkeypatch.setattr(tasks, "VERSION", "0.0")
    with pytest.raises(cobeam.RunError, match="Install the same"):
        task.perform()


def test_the_command_prints_json_and_writes_safe_tables(tmp_path):
    listed = '["zf", {name = "=1+1 50%_&", algorithm = "sca", max_rounds = 1}]'
    (tmp_path / "s.toml").write_text(f"[grid]\nalgorithm = {listed}")
    done = command("sweep", "s.toml", "--draws", 3, "--workers", 1, "--json", cwd=tmp_path)
    zf, ours = json.loads(done.stdout)
    assert done.returncode == 1 and "zf failed in 3 of 3" in done.stderr
    assert (zf["utility"], zf["failed"], ours["unfinished"]) == (None, 3, 3)
    with (tmp_path / "s-sweep/table.csv").open(encoding="utf-8-sig") as file:
        last = list(csv.DictReader(file))[-1]
    assert last["algorithm"] == "'=1+1 50%_&" and last["bytes"] == ""
    saved = cobeam.load_sweep(tmp_path / "s-sweep").table.iloc[-1]
    assert list(map(float, last["history"].split())) == saved.history.tolist()
    assert not list(tmp_path.glob("s-sweep/*.tex"))
    assert r"=1+1 50\%\_\&" in cobeam.load_sweep(tmp_path / "s-sweep").latex(kind="summary")


def test_each_kind_of_table_as_latex_keeps_the_chosen_rows(tmp_path):
    sweep = swept(small(["mrt", "sca", "pricing"], 2, {"snr_db": [0, 10]}), tmp_path)
    choice = {"methods": ["mrt", "sca"], "panel": {"snr_db": 10}, "labels": {"mrt": "MRT"}}
    for kind, column in {"summary": "p5", "paired": "pairs", "budgets": "within"}.items():
        head, *rows = (x for x in sweep.latex(kind=kind, **choice).splitlines() if " & " in x)
        assert column in head and all(row.startswith("$10$") for row in rows)
        assert "MRT" in "".join(rows) and "pricing" not in "".join(rows)
    with pytest.raises(cobeam.InputError, match="fixed columns"):
        sweep.latex("rounds", kind="target")


def test_warnings_are_chosen_by_method_and_not_by_their_text(tmp_path):
    sweep = swept(small(["zf", {"name": "zf failed", "algorithm": "mrt"}], 1), tmp_path)
    assert [caveat.code for caveat in sweep.caveats] == ["draws-failed"]
    assert sweep.only(["zf"]).warnings == sweep.warnings
    assert not sweep.only(["zf failed"]).warnings
