"""Summaries and comparisons, on cases small enough to work out by hand."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from cobeam.studies import statistics, tables
from cobeam.studies.store import Row


def run(draw, history, values, status="converged", **more):
    cells = {"utility": history[-1], "history": history, "rates": history[-1:]} | more
    return Row(draw, status, values=values[-1], values_history=values, **cells)


def packed(methods, own=()):
    return {name: statistics.runs_of(rows, own) for name, rows in methods.items()}


ROWS = {
    "steps": [
        run(0, [1, 2, 4], [10, 20, 30]),
        Row(1, "failed", error="broke"),
        run(2, [1, 3], [10, 20], "max-rounds"),
        run(3, [1, 5, 6, 7], [10, 20, 30, 40]),
    ],
    "at once": [run(draw, [1, 5], [25, 25]) for draw in range(4)],
}
METHODS = packed(ROWS)


def test_a_run_is_held_in_little_more_memory_than_its_numbers_take():
    """All of a grid point's runs are held at once, so this is how a sweep grows with its draws."""
    draws = 10_000
    rows = (run(n, [n + k / 9 for k in range(8)], [*range(8)]) for n in range(draws))
    tracemalloc.start()
    try:
        methods = packed({"a": rows})
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert len(methods["a"]) == draws and held < 600 * draws


def test_the_interval_is_students():
    samples = np.random.default_rng(0).normal(size=9).tolist()
    expected = stats.ttest_1samp(samples, 0).confidence_interval(0.95)
    found = statistics.estimate("mean", samples)
    assert list(found.values()) == pytest.approx([np.mean(samples), *expected])
    assert math.isnan(statistics.estimate("mean", samples[:1])["ci_low"])


def test_the_summary_leaves_failures_out_and_counts_them():
    row, _ = statistics.summary(METHODS)
    assert (row["draws"], row["failed"], row["unfinished"], row["values"]) == (4, 1, 1, 30)
    assert (row["utility"], row["rate_p5"]) == pytest.approx((14 / 3, 3))


def test_a_method_gains_nothing_by_failing_the_hard_draws():
    worse = [run(0, [8], [1]), Row(1, "failed")]
    methods = {"worse": worse, "better": [run(0, [9], [1]), run(1, [1], [1])], "none": worse[1:]}
    for lines, column in (
        (statistics.summary(packed(methods)), "utility"),
        (statistics.metric(packed(methods), "rate_p50"), "value"),
    ):
        np.testing.assert_array_equal([line[column] for line in lines], [8, 9, math.nan])


def test_an_interval_stays_within_what_is_possible():
    rows = [
        run(draw, [x], [1], true_outage=x, metrics={"met": round(x), "db": x - 0.5})
        for draw, x in enumerate([0.01, 0.9])
    ]
    found = {}
    for name in ("utility", "true_outage", "met", "db"):
        (line,) = statistics.metric(packed({"a": rows}, ["met", "db"]), name)
        found[name] = np.sign(line["ci_low"]), np.sign(line["ci_high"] - 1)
    assert found == {"utility": (0, 1), "true_outage": (0, 0), "met": (0, 0), "db": (-1, 1)}


def test_differences_pair_the_draws_that_both_answered():
    (row,) = statistics.paired(METHODS, None)
    expected = stats.ttest_rel([5, 5, 5], [4, 3, 7]).confidence_interval(0.95)
    assert (row["difference"], row["ci_low"], row["ci_high"]) == pytest.approx((1 / 3, *expected))
    assert (row["baseline"], row["pairs"], row["failed"]) == ("steps", 3, 0)
    assert (row["baseline_failed"], row["baseline_unfinished"]) == (1, 1)


def test_utility_at_equal_budgets():
    rows = list(statistics.at_budgets(METHODS, {"values": [5, 20, 35, 99]}))
    expected = [math.nan, math.nan, 10 / 3, math.nan, 13 / 3, 5, 14 / 3, 5]
    np.testing.assert_allclose([row["utility"] for row in rows], expected)
    assert [row["within"] for row in rows] == [0, 0, 3, 0, 3, 3, 3, 3]
    assert {row["budget"] for row in statistics.at_budgets(METHODS, {"values": None})} == {
        10,
        20,
        50,
    }
    assert not list(statistics.at_budgets(METHODS, {"bytes": None}))


def test_a_budget_that_only_some_draws_meet_gives_no_mean():
    methods = {"a": [run(0, [9], [5]), run(1, [1], [50])]}
    (row,) = statistics.at_budgets(packed(methods), {"values": [10]})
    assert math.isnan(row["utility"]) and row["within"] == 1


def test_the_cost_of_a_common_target():
    steps, once = statistics.to_target(METHODS, 0.6)  # targets: 3, 3, 3 and 4.2
    assert (steps["reached"], steps["values"]) == (3, 25)  # of 30, never, 20 and 20
    assert (once["reached"], once["values"]) == (4, 25)
    steps, once = statistics.to_target(METHODS, 1)
    assert steps["reached"] == 1 and math.isnan(steps["values"])


def test_an_estimate_that_flatters_does_not_reach_the_target():
    flattered = run(0, [1, 9], [1, 2], utility=2, history_is_estimate=True)
    methods = {"a": [flattered], "b": [run(0, [5], [7])]}
    row, _ = statistics.to_target(packed(methods), 0.9)
    assert row["reached"] == 0 and row["estimated"]


@pytest.mark.parametrize("text", ["=A1", "+1", "-1", "@x", "\t=A1", " =A1"])
def test_text_is_never_a_formula(text):
    assert tables.csv_cell(text) == f"'{text}"
    assert tables.csv_cell(-1.5) == "-1.5"


def test_no_control_character_reaches_latex_or_a_terminal():
    name = "a\x00b\x1b[2Jc\x7fd\u202ee\ud800 ε"
    assert tables.latex_text(name) == r"a b {[}2Jc d e $\varepsilon$"
    assert tables.latex([name], [[name]]).replace("\n", "").isprintable()
    assert tables.printable(name).isprintable()


def test_text_is_never_latex():
    text = tables.latex(["a_b", "n"], [["[x]\\input{y}\n$", -2.5e-7], ["", math.nan]])
    assert r"{[}x]\textbackslash{}input\{y\} \$ & $-2.5 \times 10^{-7}$ \\" in text
    assert r"a\_b" in text and r" & -- \\" in text
