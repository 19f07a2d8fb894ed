"""Figures and tables for a paper: choosing what they show, and how methods look."""

import itertools
import re
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from commands import invoke
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text
from studies import EXAMPLES, small, swept

import cobeam
from cobeam.comparing.comparison import Comparison
from cobeam.reporting.style import look_of, looks
from cobeam.studies import statistics
from cobeam.studies.store import Row
from cobeam_maths.methods.registry import METHODS


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def seen(line):
    return line.get_color(), line.get_marker()


def test_no_two_methods_look_alike():
    own = [f"Mine{number}" for number in range(30)]
    found = looks([*METHODS, "exhaustive", "bound", "bound-with-slots", *own])
    for a, b in itertools.combinations(found.values(), 2):
        distance = np.linalg.norm(np.subtract(to_rgb(a["color"]), to_rgb(b["color"])))
        assert a["marker"] != b["marker"] or distance > 0.15
    assert look_of("folder/file.py:Mine") == look_of("Mine") == looks(["sca", "Mine"])["Mine"]


@pytest.mark.parametrize("own", [["Mine"], ["Unfolded", "GNN", "Proposed", "pricing, plain"]])
def test_no_two_lines_look_alike_without_their_markers(own):
    found = looks([*METHODS, *own])
    for a, b in itertools.combinations(found.values(), 2):
        distance = np.linalg.norm(np.subtract(to_rgb(a["color"]), to_rgb(b["color"])))
        assert a["linestyle"] != b["linestyle"] or distance > 0.33, (a, b)
    assert len({found[name]["color"] for name in own}) == len(own)


def test_a_plot_goes_on_the_users_axes(sweep, comparison):
    figure = Figure()
    left, right, spare = figure.subplots(1, 3)
    options = {"panel": {"eta": 0.9}, "labels": {"mrt": "MRT"}}
    assert cobeam.plot(sweep, "snr_db", ax=left, **options) is figure
    alone = cobeam.plot(sweep, "snr_db", **options).axes[0]
    np.testing.assert_array_equal(left.lines[1].get_xydata(), alone.lines[1].get_xydata())
    assert left.get_ylabel() == alone.get_ylabel() and "zf" in left.get_title("right")
    cobeam.plot(comparison, "rates", labels={"tdma": "TDMA"}, ax=right)
    for axes, name in ((left, "MRT"), (right, "TDMA")):
        assert name in [text.get_text() for text in axes.get_legend().get_texts()] and axes.lines
    with pytest.raises(cobeam.InputError, match="one panel"):
        cobeam.plot(sweep, "snr_db", ax=spare)
    assert not spare.lines and len(figure.axes) == 3


def test_a_colour_bar_goes_beside_the_users_axes(traced):
    figure = Figure()
    cobeam.plot(traced, "traffic", ax=figure.add_subplot())
    assert [axes.get_ylabel() for axes in figure.axes] == ["Sender", "Traffic (bytes)"]


def test_values_that_span_decades_in_a_plot_and_in_a_table(tmp_path):
    metrics = {"leak": lambda scenario, result: scenario.power[0] ** -4 * (1 + result.utility)}
    sweep = swept(small(["mrt", "tdma"], 3, {"power": [1, 4, 16]}), tmp_path, metrics=metrics)
    (axes,) = cobeam.plot(sweep, "power", metric="leak").axes
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert cobeam.plot(sweep, "power").axes[0].get_yscale() == "linear"
    rows = sweep.metric("leak").query("algorithm == 'mrt'")
    first, *_, last = rows.itertuples()
    ours = cells(sweep.latex("leak", methods="mrt", intervals=True), "mrt")
    assert rf"{first.value:.2f}\,$\pm$\,{first.ci_high - first.value:.2f}" in ours[0]
    assert f"({last.value * 1e5:.2f}" in ours[2] and "10^{-5}" in ours[2]
    most, least = (cells(sweep.latex("leak", least=names), "mrt")[0] for names in ([], ["leak"]))
    assert ("textbf" in most) != ("textbf" in least)


def test_a_method_keeps_the_look_that_papers_have_printed():
    printed = {"sca": ("#0072b2", "o"), "hub": ("#aa4499", "D"), "mrt": ("#777777", "o")}
    assert {name: (look_of(name)["color"], look_of(name)["marker"]) for name in printed} == printed
    assert not any(look["marker"] in "*PXp" for look in looks(METHODS).values())  # users' markers


def test_a_method_looks_the_same_in_every_plot(sweep, comparison, traced):
    figures = (
        cobeam.plot(sweep, "eta"),
        cobeam.plot(sweep, "rates", methods=["pricing"]),
        cobeam.plot(comparison, "convergence", methods=["tdma", "pricing"]),
        cobeam.plot(traced, "convergence"),
    )
    lines = [line for one in figures for line in one.axes[0].lines if line.get_label() == "pricing"]
    assert len(lines) == 4 and len(set(map(seen, lines))) == 1


def test_the_metric_methods_panel_labels_bands_and_width_are_chosen(sweep):
    figure = cobeam.plot(
        sweep,
        "snr_db",
        metric="rate_p5",
        methods=["pricing", "mrt"],
        panel={"eta": 0.9},
        labels={"pricing": "Ours", "snr_db": "P/σ² (dB)"},
        bands=False,
        width="88mm",
    )
    (axes,) = figure.axes
    assert legend(figure) == ["Ours", "mrt"] and not axes.collections and not figure.notes
    assert axes.get_xlabel() == "P/σ² (dB)" and "5th" in axes.get_ylabel()
    assert figure.get_figwidth() == pytest.approx(88 / 25.4)
    rows = sweep.table.query("eta == 0.9 and algorithm == 'pricing'").groupby("snr_db").rates
    expected = [
        [snr, np.percentile(np.concatenate(list(rates)), 5, method="inverted_cdf")]
        for snr, rates in rows
    ]
    np.testing.assert_allclose(axes.lines[0].get_xydata(), expected)


def test_a_comparison_takes_methods_labels_and_a_width(comparison):
    options = {"methods": ["tdma", "pricing"], "labels": {"tdma": "TDMA"}, "width": "page"}
    figure = cobeam.plot(comparison, "rates", **options)
    assert legend(figure) == ["TDMA", "pricing"] and figure.get_figwidth() == 7.16
    rows = cobeam.plot(comparison, "summary", **options).axes[0].get_yticklabels()
    assert {row.get_text() for row in rows} == {"TDMA", "pricing"}
    assert not figure.notes and "did not run: zf" in cobeam.plot(comparison).get_suptitle()


def test_a_comparison_refuses_one_label_for_two_methods(comparison):
    with pytest.raises(cobeam.InputError, match="same label"):
        cobeam.plot(comparison, "rates", labels={"tdma": "pricing"})


def test_the_summary_fits_one_column(comparison):
    figure = cobeam.plot(comparison, "summary", width="column", labels={"tdma": "TDMA"})
    figure.draw_without_rendering()
    titles = [axes.get_title("left") for axes in figure.axes]
    texts = [text for text in figure.findobj(Text) if text.get_text() in titles]
    boxes = [text.get_window_extent() for text in texts]
    assert len(boxes) == 4 and max(box.x1 for box in boxes) <= figure.bbox.x1
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_the_plot_of_delays_names_the_schemes_that_it_leaves_out(comparison):
    pricing, _, tdma = comparison.results
    cut_short = replace(pricing, algorithm="sca", stop="interrupted")
    figure = cobeam.plot(Comparison([pricing, cut_short, *[tdma] * 5]), "delay")
    assert "tdma (4)" in legend(figure) and not {"tdma (5)", "sca"} & {*legend(figure)}
    assert [note.rpartition(": ")[2] for note in figure.notes] == ["tdma (5).", "sca."]


def test_a_method_with_nothing_to_draw_is_named_and_not_in_the_legend(sweep):
    figure = cobeam.plot(sweep, "snr_db")  # zero forcing never exists on these draws
    assert legend(figure) == ["mrt", "pricing"]
    assert figure.get_suptitle() == "Left out, as no draw gives this metric: zf."
    assert figure.get_suptitle() in figure.caption


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "rate_5"}, "Did you mean rate_p5"),
        ({"metric": "hops"}, "count_traffic"),
        ({"methods": ["prcing"]}, "Did you mean pricing"),
        ({"methods": []}, "no method is chosen"),
        ({"methods": "zf"}, "No draw has an answer"),
        ({"panel": {"eta": 0.5}}, "0.2, 0.9"),
        ({"panel": {"etta": 0.2}}, "Did you mean eta"),
        ({"panel": 1}, "must be a dict"),
        ({"labels": {"sca": "x"}}, "name to label"),
        ({"labels": {"mrt": "pricing"}}, "same label"),
        ({"width": "wide"}, "88mm"),
        ({"width": 88}, "inches"),
        ({"kind": "rates", "metric": "rate_p5"}, "along an axis: snr_db, eta"),
    ],
)
def test_a_bad_choice_names_the_good_ones(sweep, options, message):
    with pytest.raises(cobeam.InputError, match=message):
        cobeam.plot(sweep, **{"kind": "snr_db"} | options)


def test_the_interval_of_a_percentile_covers_it_though_a_draws_users_are_alike():
    generator, covered = np.random.default_rng(0), 0
    for _ in range(200):
        rates = generator.normal(size=(150, 1)) + generator.normal(size=(150, 8))
        rows = [Row(n, utility=1, rates=one) for n, one in enumerate(rates.tolist())]
        (row,) = statistics.metric({"a": statistics.runs_of(rows)}, "rate_p5")
        covered += row["ci_low"] < -1.6449 * np.sqrt(2) < row["ci_high"]
    assert 0.9 <= covered / 200 < 1


def cells(text, name):
    (line,) = (line for line in text.splitlines() if line.startswith(f"{name} &"))
    return line.removesuffix(r" \\").split(" & ")[1:]


def test_the_table_has_a_column_for_each_setting_and_the_best_in_bold(sweep):
    text = sweep.latex(["utility", "values"], panel={"eta": 0.9}, labels={"mrt": "M_RT"})
    means = sweep.summary().query("eta == 0.9 and algorithm == 'pricing'").utility
    ours, mrt = cells(text, "pricing"), cells(text, r"M\_RT")
    assert cells(text, "SNR (dB)") == ["20", "0"] * 2 and cells(text, "zf") == ["--"] * 4
    assert ["textbf" in cell for cell in ours] == [True, True, False, False]
    assert ["textbf" in cell for cell in mrt] == [False, False, True, True]  # a cost: the least
    shown = [float(re.sub(r"[^\d.]", "", cell)) for cell in ours[:2]]
    np.testing.assert_allclose(shown, means, atol=5e-4)


def test_a_reference_goes_last_and_does_not_compete(tmp_path):
    study = small(["exhaustive", "mrt"], 1, {"stations": [2]})
    *_, mrt, rule, search, _, _ = swept(study, tmp_path).latex().splitlines()
    assert "textbf" in mrt and rule == r"\hline" and "textbf" not in search


def test_the_commands_write_what_python_gives(sweep, tmp_path):
    choice = ["--methods", "pricing,mrt", "--panel", "eta=0.9", "--label", "mrt=MRT"]
    options = {"methods": ["pricing", "mrt"], "panel": {"eta": 0.9}, "labels": {"mrt": "MRT"}}
    assert invoke("table", sweep.folder, *choice) == sweep.latex(**options)
    drawing = ["--metric", "rate_p5", "--no-bands", "--width", "252pt", "--out", tmp_path / "f.pdf"]
    invoke("plot", sweep.folder, *choice, *drawing)
    figure = cobeam.plot(sweep, "snr_db", metric="rate_p5", bands=False, width="252pt", **options)
    assert (tmp_path / "f.pdf").read_bytes() == figure.encoded("pdf")


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """What the worked example writes, at a small size."""
    folder = tmp_path_factory.mktemp("paper")
    script = [sys.executable, EXAMPLES / "paper_figure.py", folder, "--small"]
    subprocess.run(script, check=True, timeout=250)
    return folder


def test_the_worked_example_gives_a_figure_and_a_table(paper):
    assert (paper / "figure.pdf").read_bytes().startswith(b"%PDF")
    table = (paper / "table.tex").read_text()
    assert r"\textbf" in table and "--" not in table and cells(table, "Proposed")


@pytest.mark.system
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_all_our_latex_compiles_with_no_package(paper, tmp_path):
    odd = {"name": "[a] \x01ε_1 & 50% {~^\\} <x>", "algorithm": "sca"}
    sweep = swept(small([odd, "zf"], 2, {"eta": [0.1, 1]}), tmp_path / "sweep")
    kinds = "summary", "paired", "budgets", "target"
    texts = [
        sweep.latex(["utility", "jain"], intervals=True),
        *(sweep.latex(kind=kind) for kind in kinds),
    ]
    body = "\n\n".join([*texts, (paper / "table.tex").read_text()])
    (tmp_path / "t.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}\n"
    )
    line = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "t.tex"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, timeout=100)
    assert done.returncode == 0, done.stdout[-1000:]
