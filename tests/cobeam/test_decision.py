import numpy as np
import pytest
from commands import invoke
from networks import paper_network

import cobeam
from cobeam.comparing.comparison import Comparison, decision_of, load_comparison

MANY_ANTENNAS = cobeam.generate(stations=3, antennas=24, seed=0)


def compare(scenario, algorithms, **options):
    fixed = {"in_process": True, "solve_cost_ms": 1, "utility": "geometric"}
    return cobeam.compare(scenario, algorithms, **fixed, **options)


def contest(delay_ms):
    """The centre has fewer hops, but must first be sent large covariances."""
    names = "parallel-pricing,central-pricing,tdma"
    return compare(MANY_ANTENNAS, names, delay_ms=delay_ms, rate_mbps=10, bandwidth_mhz=20)


def choice(comparison):
    (on_its_backhaul,) = decision_of(comparison).contests
    return on_its_backhaul


@pytest.fixture(scope="module")
def near():
    return contest(1)


def test_the_pick_changes_at_the_delay_that_the_answer_names(near):
    decision = choice(near)
    ((delay, row),) = decision.changes()
    assert (decision.pick["scheme"], row["scheme"]) == ("parallel-pricing", "central-pricing")
    assert choice(contest(0.95 * delay)).pick["scheme"] == "parallel-pricing"
    far = contest(1.05 * delay)
    assert far.answer().startswith("Pick central-pricing.")
    assert "covariances must stay at their stations, pick parallel-pricing" in far.answer()
    assert choice(far).changes()[0][0] == pytest.approx(delay, rel=0.02)


def test_a_quick_scheme_with_a_poor_rate_is_ranked_last_and_never_picked(near):
    decision = decision_of(near)
    assert min(decision.rows, key=lambda row: row["seconds"]) is decision.rows[-1]
    assert (
        decision.rows[-1]["scheme"] == "tdma" and decision.rows[-1] not in choice(near).contenders
    )


def test_equals_are_ranked_by_wire_bytes_and_not_by_payload():
    pricing, centre = compare(paper_network(4, 8), "pricing,central-pricing").rows()
    assert pricing["bytes"] < centre["bytes"] and pricing["wire_bytes"] > centre["wire_bytes"]
    assert (centre["rank"], pricing["rank"]) == (1, 2)


def test_the_terminal_opens_with_the_answer_in_megabits(near, tmp_path):
    near.save(tmp_path / "c.json")
    printed = invoke("compare", tmp_path / "c.json")
    assert printed.startswith(near.answer()) and "wire bytes" not in printed
    assert f"a mean of {0.6 * 20 * near.results[0].rates.mean():#.3g} Mbit/s" in printed
    wider = invoke(
        "compare", tmp_path / "c.json", "--bandwidth-mhz", "40", "--radio", "shannon", "--details"
    )
    assert f"a mean of {40 * near.results[0].rates.mean():#.3g} Mbit/s" in wider
    assert "wire bytes" in wider


def test_beams_made_elsewhere_are_never_the_pick(near):
    given = cobeam.evaluate(MANY_ANTENNAS, near.results[0], utility="geometric")
    assert Comparison([given, near.results[2]]).answer().startswith("Pick tdma.")
    assert "nothing to pick" in Comparison([given]).answer()


def test_samples_rank_by_what_is_delivered(tmp_path):
    # The model knows no interference. On the samples, it drowns every user who shares the air.
    own = np.eye(2)[:, :, None, None] * np.eye(2)
    scenario = cobeam.Scenario(own, noise=0.01)
    draw = np.random.default_rng(0).standard_normal((2, 2, 2, 2000, 2))
    h = (draw[0] + 1j * draw[1]) / np.sqrt(2) * np.where(np.eye(2), 1, 10)[:, :, None, None]
    assert compare(scenario, "mrt,tdma").answer().startswith("Pick mrt.")

    table = compare(scenario, "mrt,tdma", samples=h, reading={"convention": "hermitian"})
    mrt, tdma = table.rows()
    assert table.answer().startswith("Pick tdma. It delivers") and tdma["rank"] == 1
    assert mrt["worst_outage"] > 0.9 and not mrt["promise_kept"] and tdma["promise_kept"]
    assert tdma["delivered_mean_rate"] == pytest.approx(0.9 * tdma["mean_rate"], rel=0.02)
    table.save(tmp_path / "c.json")
    assert load_comparison(tmp_path / "c.json").rows() == table.rows()

    broken = Comparison(table.results[:1], measured=table.measured[:1])
    assert "beyond its target" in broken.answer()


def test_bad_samples_stop_a_comparison_before_it_runs():
    def never(*_):
        raise AssertionError("a scheme ran")

    with pytest.raises(cobeam.InputError, match="shape"):
        cobeam.compare(samples=np.ones(3), reading={"convention": "hermitian"}, progress=never)
    with pytest.raises(cobeam.InputError, match="none are given"):
        cobeam.compare(reading={"axes": "station,user"}, progress=never)


def test_a_scheme_that_does_not_fit_is_named_and_the_others_run():
    scenario = cobeam.generate(stations=2, antennas=2, users_per_cell=2)
    table = compare(scenario, "hub,wmmse,mrt", slots=1)
    assert table.labels == ["mrt"] and "slots=" in table.skipped["hub"]
    assert "only the sum utility" in table.skipped["wmmse"]


def test_schemes_that_could_take_minutes_run_only_if_they_are_named(monkeypatch):
    quick = {"in_process": True, "max_rounds": 1}
    table = cobeam.compare(paper_network(22, 1), **quick)
    assert list(table.skipped) == ["exchange"] and "algorithms" in table.skipped["exchange"]
    monkeypatch.setattr("cobeam.comparing.comparison.MOST_WORK", 15)
    table = cobeam.compare(paper_network(4, 2), **quick)
    assert list(table.skipped) == ["sca", "central", "exchange"] and "sketch" in table.labels
    assert compare(paper_network(4, 2), "sca", max_rounds=1).labels == ["sca"]


@pytest.mark.parametrize(
    ("in_process", "slow"), [(True, {"exchange"}), (False, {"exchange", "sca"})]
)
def test_at_40_cells_the_messages_of_real_processes_count_too(monkeypatch, in_process, slow):
    def decline(*_, **__):
        raise cobeam.InputError("it was tried")

    monkeypatch.setattr("cobeam.running.run.execute", decline)
    table = cobeam.compare(paper_network(40, 2), in_process=in_process)
    assert {name for name, why in table.skipped.items() if "minutes" in why} == slow
