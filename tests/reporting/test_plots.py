"""Each plot holds the numbers of its source."""

import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest

import cobeam
from cobeam.comparing.comparison import Comparison
from cobeam.reporting import traffic_plots
from cobeam.reporting.sweep_report import mean_history


def lines(figure):
    return {line.get_label(): line for line in figure.axes[0].lines}


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_convergence_starts_at_mrt_and_follows_the_history(traced):
    drawn = lines(cobeam.plot(traced, "convergence"))
    assert np.array_equal(drawn["pricing"].get_ydata(), traced.history)
    assert drawn["MRT"].get_ydata()[0] == pytest.approx(traced.mrt_rates.mean())


def test_an_estimated_history_is_not_passed_off_as_the_promise():
    result = cobeam.run(algorithm="pricing", bits=4, in_process=True)
    drawn = lines(cobeam.plot(result, "convergence"))
    assert "pricing, estimate" in drawn
    assert drawn["promised"].get_ydata() == [result.utility]


def test_rates_stand_beside_those_of_the_baselines(traced):
    ours, mrt, tdma = cobeam.plot(traced, "rates").axes[0].containers
    assert np.array_equal(ours.datavalues, traced.rates)
    assert np.array_equal(mrt.datavalues, traced.mrt_rates)
    assert np.array_equal(tdma.datavalues, traced.tdma_rates)


def test_many_rates_become_a_distribution(traced):
    rates = np.random.default_rng(0).permutation(100) + 1.0
    many = cobeam.evaluate(cobeam.Scenario(np.ones((100, 100, 1, 1))), np.ones((100, 1)))
    many = replace(many, rates=rates, mrt_rates=None, tdma_rates=None)
    curve, percentile = cobeam.plot(many, "rates").axes[0].lines
    assert curve.get_xdata()[1:] == pytest.approx(curve.get_ydata()[1:])
    assert percentile.get_xydata().tolist() == [[5, 5]]


def test_traffic_has_senders_down_and_receivers_across(comparison):
    central = comparison.results[1]
    axes = cobeam.plot(central, "traffic").axes[0]
    cells = axes.images[0].get_array().filled(0)
    centre = [label.get_text() for label in axes.get_xticklabels()].index("centre")
    assert cells.sum() == central.traffic.bytes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Receiver", "Sender")
    assert cells[0, centre] > 8 * 4 * 8**2 > cells[centre, 0]  # covariances up, a beam down


def test_the_timeline_draws_every_message_from_sender_to_receiver(traced):
    _, data, solves = cobeam.plot(traced, "timeline").axes[0].collections
    expected = [
        [[m["sent"], m["sender"]], [m["received"], m["receiver"]]]
        for m in traced.trace["messages"]
        if m["kind"] == "data"
    ]
    assert [segment.tolist() for segment in data.get_segments()] == expected
    assert len(solves.get_segments()) == len(traced.trace["solves"])


def test_the_timeline_of_a_hub_shows_its_rounds_as_values():
    result = cobeam.run(None, algorithm="hub", max_rounds=1, trace=True, in_process=True)
    _, data, _ = cobeam.plot(result, "timeline").axes[0].collections
    assert len(data.get_segments()) == 4 * 4  # at each station: two reports, an answer, the choice


def test_a_thinned_timeline_says_so(traced, monkeypatch):
    monkeypatch.setattr(traffic_plots, "MOST_LINES", 50)
    axes = cobeam.plot(traced, "timeline").axes[0]
    assert sum(len(drawn.get_segments()) for drawn in axes.collections[:2]) == 50
    assert "50 of" in axes.get_title("left")


@pytest.mark.parametrize(
    ("kind", "cost", "total"),
    [
        ("values", "values", lambda result: result.traffic.values),
        ("bytes", "bytes", lambda result: result.traffic.bytes),
        ("wire_bytes", "wire_bytes", lambda result: result.traffic.wire_bytes),
        ("time", "seconds", lambda result: result.seconds.coordination),
    ],
)
def test_every_scheme_ends_at_its_whole_cost_within_the_axes(comparison, kind, cost, total):
    figure = cobeam.plot(comparison, kind)
    drawn, (left, right) = lines(figure), figure.axes[0].get_xlim()
    for label, result in zip(comparison.labels, comparison.results, strict=True):
        assert drawn[label].get_xydata()[-1].tolist() == [total(result), result.utility]
        assert left < total(result) < right
    assert drawn["pricing"].get_xdata()[:-1].tolist() == comparison.results[0].costs[cost]
    assert len(drawn["central"].get_xdata()) == len(drawn["tdma"].get_xdata()) == 1
    assert len({line.get_marker() for line in drawn.values()}) == len(drawn)


def test_what_no_backhaul_changes_is_drawn_once():
    both = cobeam.compare(None, "pricing,mrt", link="fibre,dsl", in_process=True, max_rounds=2)
    for kind in ("rates", "convergence", "values", "bytes", "wire_bytes"):
        assert legend(cobeam.plot(both, kind)) == ["pricing", "mrt"], kind
    assert legend(cobeam.plot(both, "time")) == both.labels
    on_fibre, _, on_dsl, _ = both.results
    unlike = Comparison([on_fibre, replace(on_dsl, rates=on_dsl.rates / 2)])
    assert legend(cobeam.plot(unlike, "rates")) == ["pricing, fibre", "pricing, dsl"]
    assert legend(cobeam.plot(Comparison([on_dsl] * 2), "bytes")) == ["pricing", "pricing (2)"]


def test_beams_made_elsewhere_are_not_shown_as_free(traced):
    given = cobeam.evaluate(cobeam.generate(), traced)
    figure = cobeam.plot(Comparison([traced, given]), "values")
    assert list(figure.axes[0].lines[1].get_ydata()) == [given.utility] * 2
    assert "no known cost" in figure.caption


def test_a_sweep_has_means_and_bands_in_a_panel_for_each_other_point(sweep):
    figure, summary = cobeam.plot(sweep, "snr_db"), sweep.summary()
    titles = [axes.get_title("left") for axes in figure.axes]
    assert titles == ["Cross link strength η = 0.2", "Cross link strength η = 0.9"]
    assert figure.axes[1].get_xlabel() == "SNR (dB)"
    rows = sweep.table.query("eta == 0.9 and algorithm == 'pricing'")
    means = rows.groupby("snr_db").utility.mean()
    assert figure.axes[1].lines[1].get_xydata() == pytest.approx(np.c_[means.index, means])
    own = summary.query("eta == 0.9 and algorithm == 'pricing'")
    band = figure.axes[1].collections[1].get_paths()[0].vertices[:, 1]
    assert set(band) == {*own.ci_low, *own.ci_high}


def test_a_sweeps_rates_are_marked_at_the_5th_percentile(sweep):
    line = cobeam.plot(sweep.folder, "rates").axes[0].lines[1]
    rows = sweep.table.query("snr_db == 20 and eta == 0.2 and algorithm == 'pricing'")
    fifth = np.percentile(np.concatenate(list(rows.rates)), 5, method="inverted_cdf")
    assert line.get_xydata()[line.get_markevery()][0] == pytest.approx([fifth, 5])


def test_a_draw_that_has_stopped_keeps_its_last_utility():
    assert mean_history([np.array([1.0, 3.0]), np.array([1.0, 5.0, 7.0])]).tolist() == [1, 4, 5]


@pytest.mark.parametrize("name", [r"$\frac{$", r"a\$b$c$", "_private:Method", "line\nbreak\x00"])
def test_a_name_is_never_read_as_mathtext_or_hidden(traced, name):
    figure = cobeam.plot(replace(traced, algorithm=name), "rates")
    assert figure.encoded("png", 30).startswith(b"\x89PNG")
    shown = legend(figure)[0]
    assert not matplotlib.cbook.is_math_text(shown)
    as_drawn = shown.replace(r"\$", "$").strip()
    assert as_drawn == name.replace("\n", " ").replace("\x00", "")


def test_a_figure_saved_by_its_user_embeds_truetype_fonts(traced, tmp_path):
    before = dict(matplotlib.rcParams)
    cobeam.plot(traced).savefig(tmp_path / "figure.pdf")
    content = (tmp_path / "figure.pdf").read_bytes()
    assert b"/FontFile2" in content
    assert b"/Type3" not in content
    assert dict(matplotlib.rcParams) == before


def test_matplotlib_loads_late_and_pyplot_never(traced, tmp_path):
    traced.save(tmp_path / "r.json")
    script = (
        "import sys, cobeam, cobeam.cli.main; cobeam.plot\n"
        "assert 'matplotlib' not in sys.modules\n"
        "cobeam.plot('r.json').savefig('r.png')\n"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=100)


def test_what_cannot_be_plotted_says_what_can(traced, sweep):
    for source, kind, advice in [
        (traced, "pie", "Choose convergence, rates"),
        (traced, "map", "as scenario"),
        (replace(traced, trace=None), "timeline", "trace=True"),
        (sweep, "bytes", "count_traffic"),
        (Comparison(skipped={"zf": "no null space"}), "values", "no scheme"),
        (traced.rates, "rates", "Give a result"),
    ]:
        with pytest.raises(cobeam.InputError, match=advice):
            cobeam.plot(source, kind)
