import csv
import json

import pytest
from commands import command, invoke
from networks import paper_network

import cobeam
from cobeam.comparing.comparison import Comparison, load_comparison
from cobeam_maths.methods.baselines import Mrt
from cobeam_maths.methods.registry import METHODS


@pytest.fixture(scope="module")
def comparison():
    options = {"in_process": True, "link": "dsl", "solve_cost_ms": 1, "bits": 8}
    return cobeam.compare(paper_network(3, 4), "all", **options)


def test_the_table_has_a_row_for_every_scheme_and_says_why_one_did_not_run(comparison):
    rows = {row["scheme"]: row for row in comparison.rows()}
    assert {"sca, 8 bits", "pricing, 8 bits", "central", "exchange", "tdma"} < rows.keys()
    assert rows["zf"]["utility"] is None and "zero forcing" in rows["zf"]["note"]
    assert rows["central"]["values"] == rows["central"]["paper_values"] == 9 * 16 + 3 * 9
    assert rows["exchange"]["values"] == rows["exchange"]["paper_values"] == 9 * 2 * 16
    assert (rows["central"]["hops"], rows["central"]["solver"]) == (3, "fast")
    assert rows["central"]["simulated"] and not rows["central"]["crowded"]


def test_there_are_eight_schemes_by_default_and_all_gives_the_rest(comparison):
    main = cobeam.compare(paper_network(2, 2), in_process=True).labels
    assert main == ["sca", "central", "exchange", "mrt", "tdma", "hub", "sketch", "central-hub"]
    assert {one.algorithm for one in comparison.results} | set(comparison.skipped) == set(METHODS)


def test_the_break_even_round_is_where_the_counts_cross(comparison):
    rows = {row["scheme"]: row for row in comparison.rows()}
    crossing = rows["sca, 8 bits"]["break_even_round"]
    long = cobeam.run(paper_network(3, 4), in_process=True, tolerance=0, max_rounds=crossing)
    assert long.costs["values"][-2] < rows["central"]["values"] <= long.costs["values"][-1]


def test_a_saved_comparison_gives_the_same_table(comparison, tmp_path):
    comparison.save(tmp_path / "c.json")
    assert load_comparison(tmp_path / "c.json").rows() == comparison.rows()
    printed = invoke("compare", tmp_path / "c.json", "--out", tmp_path / "c.csv")
    assert "did not run" in printed and "(simulated)" in printed
    with open(tmp_path / "c.csv", newline="") as file:
        assert [row["scheme"] for row in csv.DictReader(file)][:-1] == comparison.labels


def test_json_is_a_list_of_results(tmp_path):
    printed = invoke(
        "compare", "--algorithms", "mrt,zf", "--in-process", "--json", "--trace", tmp_path / "t.csv"
    )
    mrt, zf = json.loads(printed)
    assert len(mrt["rates"]) == 4 and "rates" not in zf and zf["skipped"]
    assert len((tmp_path / "t-mrt.csv").read_text().splitlines()) == mrt["traffic"]["messages"] + 1


def test_saved_results_must_share_a_scenario_and_a_utility(tmp_path):
    def saved(name, seed=0, **options):
        cobeam.run(paper_network(seed=seed), in_process=True, **options).save(tmp_path / name)
        return tmp_path / name

    first = saved("a.json", algorithm="mrt")
    assert load_comparison(first, saved("b.mat", algorithm="mrt")).labels == ["mrt", "mrt (2)"]
    with pytest.raises(cobeam.InputError, match="different scenarios"):
        load_comparison(first, saved("c.json", seed=1, algorithm="mrt"))
    with pytest.raises(cobeam.InputError, match="geometric"):
        load_comparison(first, saved("d.json", algorithm="mrt", utility="geometric"))
    cobeam.save_scenario(paper_network(seed=1), tmp_path / "other.npz")
    with pytest.raises(cobeam.InputError, match="another scenario"):
        invoke("compare", tmp_path / "other.npz", first)


def test_a_name_cannot_become_a_spreadsheet_formula(tmp_path):
    Comparison(skipped={"=1+1": "@x"}).save(tmp_path / "c.csv")
    with open(tmp_path / "c.csv", newline="") as file:
        (row,) = csv.DictReader(file)
    assert (row["scheme"], row["note"]) == ("'=1+1", "'@x")


def test_the_worst_rate_survives_flags_rewritten_as_numbers(tmp_path):
    result = cobeam.run(paper_network(), algorithm="mrt", in_process=True)
    assert result.rates.argmin() != 1, "or flags taken for indices would go unnoticed"
    (tmp_path / "r.json").write_text(json.dumps(result.to_dict()).replace("true", "1"))
    (row,) = load_comparison(tmp_path / "r.json").rows()
    assert row["worst_rate"] == result.rates.min()


def test_a_missing_scenario_stops_all():
    with pytest.raises(cobeam.InputError, match="no such file"):
        cobeam.compare("cells.npz")


def test_one_class_needs_no_list():
    assert cobeam.compare(paper_network(), Mrt, in_process=True).labels == ["Mrt"]


def test_progress_hears_every_round():
    heard = []
    (result,) = cobeam.compare(
        paper_network(), "pricing", in_process=True, progress=lambda *step: heard.append(step)
    ).results
    assert heard == list(enumerate(result.history))


def test_an_option_warns_only_when_no_scheme_takes_it():
    def warnings(algorithms):
        table = cobeam.compare(paper_network(), algorithms, in_process=True, centre_link="dsl")
        return [text for one in table.results for text in one.warnings if "ignored" in text]

    assert warnings("mrt,central-pricing") == []
    assert warnings("mrt") == ["centre_link was ignored: none of these schemes takes it."]


def test_the_papers_formulas_are_left_out_where_a_station_has_several_users():
    scenario = cobeam.generate(stations=2, antennas=2, users_per_cell=2)
    rows = cobeam.compare(scenario, ["sca", "central"], in_process=True, max_rounds=1).rows()
    assert {row[key] for row in rows for key in ("paper_values", "break_even_round")} == {None}


def test_the_command_fails_when_no_scheme_ran(tmp_path):
    done = command("compare", "--algorithms", "zf", "--in-process", cwd=tmp_path)
    assert done.returncode == 1 and "zf did not run" in done.stdout


def test_progress_names_each_scheme_and_shows_only_rounds_that_were_played(tmp_path):
    done = command("compare", "--algorithms", "tdma,pricing", "--in-process", cwd=tmp_path)
    assert done.stderr.startswith("running tdma\nrunning pricing\nround 1: ")
