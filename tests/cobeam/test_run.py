"""Whole runs on the in-memory driver, against closed forms and the direct runner."""

from dataclasses import replace

import numpy as np
import pytest
from networks import paper_network, slot_rates, tied_network, true_rates

import cobeam
from cobeam.results.summary import summarise
from cobeam.running.memory import HANDLING_S, MemoryNetwork
from cobeam.running.run import prepare
from cobeam_maths.methods.registry import METHODS

Q0 = np.array([[2, -1j], [1j, 2]])


def run(scenario, **options):
    return cobeam.run(scenario, in_process=True, **options)


def uneven_network():
    """Physical units, and a different antenna count, power, noise, outage and weight for each."""
    Q = np.array(paper_network(3, 4, rank=1, seed=5).Q) * 1e-12
    Q[1, :, 3:], Q[1, :, :, 3:] = 0, 0
    Q[0, 2] = 0
    return cobeam.Scenario(
        Q, [1e-13, 3e-13, 2e-14], [1, 20, 0.5], [0.1, 0.01, 0.3], [1, 2, 3], [4, 3, 4]
    )


@pytest.mark.parametrize("algorithm", METHODS)
def test_promised_rates_are_those_of_the_beams(algorithm):
    scenario = uneven_network()
    utility = "sum" if algorithm == "wmmse" else "geometric"
    result = run(scenario, algorithm=algorithm, utility=utility)
    true = sum(slot.air_time * slot_rates(scenario, slot) for slot in result.slots)
    assert (result.rates <= true * (1 + 1e-10)).all()
    rounding = {"hub": 1e-3, "low-rank": 1e-3, "sketch": 1e-2}  # these send gains in few bits
    within = max([1e-9, *(share for name, share in rounding.items() if name in algorithm)])
    assert result.rates == pytest.approx(true, rel=within)
    mean = (
        result.rates @ scenario.weights
        if utility == "sum"
        else np.prod(result.rates**scenario.weights)
    )
    assert result.utility == pytest.approx(mean)
    for slot in result.slots:
        assert (slot.power <= scenario.power * (1 + 1e-11)).all() and slot.beams[1, 3] == 0
    assert result.stop == "converged" and len(result.history) == result.rounds + 1


def test_tdma_gives_each_user_its_share_of_a_lone_link():
    result = run(paper_network(4, 3), algorithm="tdma")
    assert result.rates == pytest.approx([np.log2(1 - 10 * np.log(0.9)) / 4] * 4)
    assert (result.slots[0].air_time, result.traffic.values) == (0.25, 0)


@pytest.mark.parametrize("algorithm", METHODS)
def test_a_lone_station_takes_its_top_eigenvector(algorithm):
    result = run(cobeam.Scenario(Q0[None, None]), algorithm=algorithm)
    assert result.rates == pytest.approx([np.log2(1 - 3 * np.log(0.9))])


@pytest.mark.parametrize("algorithm", ["sca", "pricing", "parallel-pricing", "central"])
def test_single_antennas_come_down_to_power_control(algorithm):
    Q = np.array([[100.0, 100], [100, 5]]).reshape(2, 2, 1, 1)
    scenario = cobeam.Scenario(Q)
    powers = np.sqrt(np.linspace(0.002, 1, 500))
    grid = [
        true_rates(scenario, np.array([[amplitude], [1]])).prod() ** 0.5 for amplitude in powers
    ]
    result = run(scenario, algorithm=algorithm, utility="geometric", tolerance=1e-7)
    assert result.utility == pytest.approx(max(grid), rel=1e-3)


@pytest.mark.parametrize("utility", ["sum", "geometric", "max-min"])
@pytest.mark.parametrize("algorithm", ["sca", "pricing", "parallel-pricing", "exchange", "zf"])
def test_a_user_with_no_direct_link_is_named_and_left_out(algorithm, utility):
    Q = np.array(paper_network(3, 4, rank=1).Q)
    Q[1, 1] = 0
    result = run(cobeam.Scenario(Q, 0.1), algorithm=algorithm, utility=utility)
    assert result.rates[1] == 0 and not result.beams[1].any()
    assert min(result.rates[[0, 2]]) <= result.utility * (1 + 1e-12) > 0.01
    assert any("user 1: unserved" in text for text in result.warnings)


@pytest.mark.parametrize("algorithm", ["sca", "pricing", "central-low-rank"])
def test_units_change_no_rate(algorithm):
    scenario = paper_network()
    tiny = replace(scenario, Q=scenario.Q * 1e-13, noise=scenario.noise * 1e-13)
    rates = [run(each, algorithm=algorithm).rates for each in (scenario, tiny)]
    assert rates[1] == pytest.approx(rates[0], rel=1e-6, abs=1e-9)


def test_counted_values_follow_the_formulas():
    K, Nt = 4, 3
    scenario = paper_network(K, Nt)
    sca, pricing = run(scenario), run(scenario, algorithm="pricing")
    assert sca.traffic.values == K**2 * (K - 1) * (sca.rounds + 1)
    assert sca.hops == (K + 2) * sca.rounds + 4
    assert pricing.traffic.values == K * (K - 1) * (2 * pricing.rounds + 1)
    assert run(scenario, algorithm="central").traffic.values == K**2 * Nt**2 + K * (2 * Nt + 1)
    assert run(scenario, algorithm="exchange").traffic.values == K**2 * (K - 1) * Nt**2
    low_rank = run(paper_network(K, 8, rank=2), algorithm="central-low-rank")
    assert low_rank.traffic.values == K**2 * (1 + 2 * 8 * 2 - 2**2) + K * (2 * 8 + 1)


def test_a_gain_and_a_price_for_the_same_station_share_a_message():
    result = run(paper_network(4, 3), algorithm="pricing", max_rounds=1)
    assert result.traffic.by_kind["data"]["messages"] == result.traffic.values - 3


def test_extraction_costs_one_more_broadcast_and_keeps_the_promise():
    scenario = tied_network()
    result = run(scenario, utility="geometric", max_rounds=2)
    assert result.traffic.values == 5**2 * 4 * 3 + 5 * 4
    assert result.rates == pytest.approx(true_rates(scenario, result.beams))
    assert result.history_is_estimate and result.stop == "max-rounds"


@pytest.mark.parametrize("algorithm", ["sca", "parallel-pricing", "central"])
def test_every_breakdown_adds_up_to_the_total(algorithm):
    traffic = run(paper_network(), algorithm=algorithm, loss=0.1).traffic
    for name in ("values", "messages", "bytes"):
        total = getattr(traffic, name)
        assert sum(row[name] for row in traffic.by_kind.values()) == total
        assert sum(row[name] for row in traffic.by_round) == total
        assert sum(traffic.links[name]) == total
    assert traffic.value_bytes == 8 * traffic.values
    by_sender = zip(traffic.links["sender"], traffic.links["values"], strict=True)
    assert not any(sent for node, sent in by_sender if node == "coordinator"), "it relays nothing"
    assert traffic.apart["lost"]["bytes"] > 0 == traffic.apart["repeats"]["messages"]


@pytest.mark.parametrize("algorithm", ["sca", "pricing", "parallel-pricing"])
def test_bits_shrink_the_bytes_and_the_closing_exchange_keeps_the_promise(algorithm):
    scenario = paper_network(4, 4)
    exact, packed = (run(scenario, algorithm=algorithm, bits=bits) for bits in (None, 8))
    assert packed.rates == pytest.approx(true_rates(scenario, packed.beams), rel=1e-9)
    assert packed.utility > 0.99 * exact.utility
    assert packed.traffic.value_bytes < 4 * packed.traffic.values
    assert packed.history_is_estimate and not exact.history_is_estimate


@pytest.mark.parametrize("algorithm", ["pricing", "parallel-pricing"])
def test_rounds_use_only_the_strongest_links(algorithm):
    Q = np.array(paper_network(5, 3).Q)
    for k, j in np.ndindex(5, 5):
        Q[k, j] *= 1 if (j - k) % 5 < 2 else 0.01  # station k mostly disturbs user k + 1
    scenario = cobeam.Scenario(Q, 0.1)
    result = run(scenario, algorithm=algorithm, neighbours=1)
    links = result.traffic.links
    ends = zip(links["sender"], links["receiver"], strict=True)
    values = dict(zip(ends, links["values"], strict=True))
    assert values[0, 2] == values[0, 3] == 3  # the survey, the opening and the closing
    assert min(values[0, 1], values[1, 0]) >= 3 + result.rounds
    assert result.rates == pytest.approx(true_rates(scenario, result.beams), rel=1e-9)
    assert result.utility > 0.99 * run(scenario, algorithm=algorithm).utility


def test_the_simulated_clock_charges_hops_and_solves():
    K, delay, cost = 3, 0.030, 0.002
    result = run(paper_network(K), delay_ms=30, solve_cost_ms=2, tolerance=0, max_rounds=5)
    solves = 1 + K * 5
    handling = result.seconds.coordination - (result.hops * delay + solves * cost)
    assert 0 < handling < 2 * K * result.hops * HANDLING_S
    assert result.seconds.computing == pytest.approx(solves * cost, abs=K * HANDLING_S)
    assert result.seconds.simulated and result.rounds == 5


def test_a_round_of_parallel_pricing_takes_two_hops():
    options = {"algorithm": "parallel-pricing", "tolerance": 0, "utility": "geometric"}
    short, long = (run(paper_network(snr_db=0), max_rounds=n, **options) for n in (1, 2))
    assert long.hops - short.hops == 2


def test_timing_changes_no_beam():
    scenario = paper_network()
    for algorithm in ("sca", "parallel-pricing"):
        quick = run(scenario, algorithm=algorithm)
        slow = run(scenario, algorithm=algorithm, link="wireless", loss=0.3)
        assert np.array_equal(quick.beams, slow.beams)
        assert (quick.traffic.bytes, quick.hops) == (slow.traffic.bytes, slow.hops)


def test_a_scenario_sets_one_link():
    scenario = replace(paper_network(), links=({"between": [0, 1], "delay_ms": 100},))
    result = run(scenario, algorithm="mrt", trace=True, solve_cost_ms=0)
    slow = {
        (message["sender"], message["receiver"])
        for message in result.trace["messages"]
        if message["received"] - message["sent"] > 0.09
    }
    assert slow == {(0, 1), (1, 0)}


def test_the_trace_holds_every_counted_message():
    result = run(paper_network(), algorithm="central", link="dsl", trace=True, solve_cost_ms=1)
    messages = result.trace["messages"]
    assert len(messages) == result.traffic.messages
    assert sum(message["bytes"] for message in messages) == result.traffic.bytes
    assert all(0.029 < message["received"] - message["sent"] < 0.04 for message in messages)


@pytest.mark.parametrize("algorithm", ["sca", "pricing", "central", "exchange"])
def test_a_run_begins_from_the_beams_that_it_is_given(algorithm, tmp_path):
    scenario = uneven_network()
    first = run(scenario, algorithm=algorithm, utility="geometric")
    first.save(tmp_path / "first.json")
    again = run(scenario, algorithm=algorithm, utility="geometric", start=tmp_path / "first.json")
    assert again.history[0] == pytest.approx(first.utility)
    assert again.rounds == 1 < first.rounds
    assert again.mrt_rates == pytest.approx(first.mrt_rates)


def test_a_silent_station_in_the_start_can_recover():
    scenario = paper_network()
    beams = run(scenario, algorithm="mrt").beams
    beams[0] = 0
    assert run(scenario, utility="geometric", start=beams).rates[0] > 0.1


def test_as_published_lists_the_two_departures_that_remain():
    scenario = paper_network(2, 2)
    published = run(scenario, as_published=True)
    assert len(published.departures) == 2 and published.settings["solver"] == "clarabel"
    same_rule = run(scenario, tolerance=0.01, stop_on="utility")
    assert published.utility == pytest.approx(same_rule.utility, rel=1e-3)
    pytest.importorskip("ecos")
    assert any("variant" in text for text in run(scenario, solver="ecos").departures)


def test_a_solver_that_always_fails_is_not_taken_for_convergence(monkeypatch):
    import cvxpy

    def fail(*_, **__):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    with pytest.raises(cobeam.RunError, match="solver clarabel stalled or failed") as caught:
        run(paper_network(2, 2), solver="clarabel")
    result = caught.value.result
    assert result.stop == "solver-failed"


class Failing(cobeam.Method):
    def schedule(self, stations):
        return cobeam.Schedule(round=[cobeam.Phase(self.act, gains="table")])

    def act(self, turn):
        raise ZeroDivisionError


def test_the_stop_tells_a_failed_method_from_a_lost_station():
    with pytest.raises(cobeam.RunError) as caught:
        run(paper_network(), algorithm=Failing)
    result = caught.value.result
    assert result.stop == "method-failed"
    assert run(paper_network(), max_rounds=1).stop == "max-rounds"


def test_the_rates_of_a_rows_own_start_are_not_taken_for_those_of_mrt():
    scenario = paper_network()
    job, rows, _ = prepare(scenario, "sca", None, {})
    rows[0] = replace(rows[0], start=run(scenario).beams[0])
    result = summarise(MemoryNetwork(job, rows).run().record)
    assert result.mrt_rates is None and "not from MRT" in " ".join(result.warnings)


def test_solving_a_hubs_stations_in_a_row_changes_no_simulated_time():
    class OneByOne(MemoryNetwork):
        def carry(self, origin, send):
            super().carry(origin, send)
            self._granted_at = -np.inf

    options = {"link": "dsl", "solve_cost_ms": 0.01, "max_rounds": 3}
    job, rows, _ = prepare(paper_network(6), "hub", None, options)
    in_a_row, one_by_one = (each(job, rows).run().record for each in (MemoryNetwork, OneByOne))
    assert in_a_row.marks == one_by_one.marks and in_a_row.times == one_by_one.times


def test_an_ignored_option_is_warned_of_and_not_claimed():
    result = run(paper_network(), algorithm="central", on_loss="hold")
    assert result.settings["on_loss"] == "stop" and "on_loss was ignored" in result.warnings[0]


def test_zero_forcing_with_no_null_space_says_so():
    with pytest.raises(cobeam.InputError, match="zero forcing does not exist"):
        run(paper_network(), algorithm="zf")


def test_evaluate_keeps_the_time_share_of_tdma(tmp_path):
    scenario = uneven_network()
    tdma = run(scenario, algorithm="tdma")
    tdma.save(tmp_path / "tdma.mat")
    for given in (tdma, tmp_path / "tdma.mat"):
        scored = cobeam.evaluate(scenario, given, utility="geometric")
        assert scored.rates == pytest.approx(tdma.rates) and scored.slots[0].air_time == 1 / 3


def test_a_misleading_estimate_is_warned_of():
    scenario = paper_network(3, 4, rank=1, snr_db=70)
    options = {"algorithm": "pricing", "utility": "max-min"}
    coarse, fine = (run(scenario, bits=bits, **options) for bits in (2, 10))
    assert coarse.rates == pytest.approx(true_rates(scenario, coarse.beams), rel=1e-6)
    assert any("Raise bits" in text for text in coarse.warnings) and not fine.warnings


def test_evaluate_scores_beams_and_checks_them(tmp_path):
    scenario = uneven_network()
    beams = run(scenario, algorithm="pricing", utility="harmonic").beams
    np.savez(tmp_path / "beams.npz", beams=beams)
    result = cobeam.evaluate(scenario, tmp_path / "beams.npz")
    assert result.rates == pytest.approx(true_rates(scenario, beams))
    spoilt = beams.copy()
    spoilt[1] = [0, 0, 0, 1]
    for bad, named in [
        (beams * 30, "over its limit"),
        (beams.T, "shape"),
        (beams * np.nan, "not finite"),
        (spoilt, "3 antennas"),
    ]:
        with pytest.raises(cobeam.InputError, match=named):
            cobeam.evaluate(scenario, bad)
