"""What the simulated clock charges, and what a comparison makes of times and backhauls."""

import re
import time
from dataclasses import replace

import pytest
from commands import invoke
from networks import paper_network

import cobeam
from cobeam.comparing.comparison import Comparison, decision_of, load_comparison

K = 3
LINKS = ("fibre", "dsl")
FIXED = {"in_process": True, "solve_cost_ms": 100, "tolerance": 0, "max_rounds": 4}


def steps(algorithm):
    seconds = cobeam.run(paper_network(K), algorithm=algorithm, **FIXED).seconds
    return round(seconds.computing / 0.1)


def test_waiting_for_the_processor_is_not_charged():
    class Waits(cobeam.Method):
        def schedule(self, stations):
            return cobeam.Schedule(opening=[cobeam.Phase(self.wait, movers=[0])])

        def wait(self, turn):
            time.sleep(0.3)
            return cobeam.Move()

    assert cobeam.run(paper_network(2), algorithm=Waits, in_process=True).seconds.computing < 0.3


@pytest.mark.parametrize("algorithm", ["central", "central-pricing", "exchange"])
def test_a_centre_pays_for_each_step_of_each_station(algorithm):
    shipping = 2 if algorithm == "exchange" else 3  # to start, to upload and to adopt
    assert 4 * K < steps(algorithm) <= 4 * K + shipping


def test_a_hub_pays_for_each_station_and_its_centre_for_the_stations_too():
    rounds = 1 + 4  # with the opening
    assert steps("hub") == rounds * (1 + K)
    assert steps("sketch") == 1 + 2 * K * rounds
    assert 2 * K * rounds < steps("central-hub") <= 2 * K * rounds + 3


def test_times_within_a_quarter_are_a_tie_which_bytes_decide():
    """On links that lose segments, the pick goes by measured time."""
    network = paper_network(4, 8)
    heavy, light = cobeam.compare(
        network, "pricing,central-pricing", in_process=True, utility="geometric", loss=1e-9
    ).results
    assert light.traffic.wire_bytes < heavy.traffic.wire_bytes

    def pick(light_s):
        timed = [
            replace(result, seconds=replace(result.seconds, coordination=seconds))
            for result, seconds in ((heavy, 1.0), (light, light_s))
        ]
        answer = Comparison(timed).answer()
        return answer.partition(".")[0], "close call" in answer

    assert pick(0.5) == pick(1.1) == ("Pick central-pricing", False)
    assert pick(1.24) == ("Pick central-pricing", True)
    assert [pick(1.26), pick(1.5)] == [("Pick pricing", True), ("Pick pricing", False)]


def test_each_backhaul_gets_its_own_pick_on_one_page(tmp_path):
    schemes = ("--algorithms", "mrt,pricing", "--in-process", "--solve-cost-ms", 1)
    files = ("--out", tmp_path / "c.json", "--trace", tmp_path / "t.csv")
    printed = invoke("compare", *schemes, "--link", "fibre, DSL", *files)
    assert re.match(r"Pick pricing on fibre \(.*\), and pricing on dsl \(", printed)
    fibre, dsl = (load_comparison(tmp_path / "c.json").schemes[f"mrt, {on}"] for on in LINKS)
    assert dsl.seconds.coordination > fibre.seconds.coordination + 0.024 * dsl.hops
    assert len([*tmp_path.glob("t-*-fibre.csv"), *tmp_path.glob("t-*-dsl.csv")]) == 4
    page = cobeam.report(tmp_path / "c.json", tmp_path / "c.html").read_text()
    assert "fibre (5 ms one way, 100 Mbit/s) and dsl (30 ms one way, 10 Mbit/s)" in page


def test_a_misspelt_backhaul_stops_a_comparison_before_it_runs():
    with pytest.raises(cobeam.InputError, match="Did you mean dsl"):
        cobeam.compare(link=["fibre", "dls"], progress=lambda *_: pytest.fail("a scheme ran"))


def test_the_real_delay_adds_to_the_emulated_one():
    ran = cobeam.compare(paper_network(), "mrt,pricing", in_process=True, link="fibre").results

    def decision(*delays_ms):
        results = [
            replace(result, traffic=replace(result.traffic, measured_delay_ms=delay_ms))
            for result, delay_ms in zip(ran, delays_ms, strict=True)
        ]
        return decision_of(Comparison(results))

    assert [one.delay_ms for one in decision(30, 30.4).by_backhaul] == [35]
    assert "over a real network (30 ms one way" in " ".join(decision(30, 30.4).footnotes())
    assert len(decision(30, 0.02).by_backhaul) == 2


def test_the_pick_is_the_same_whatever_the_clock_measured():
    ran = cobeam.compare(algorithms="sketch,central-hub,hub", in_process=True).results

    def answer(*times_s, **machine):
        timed = [
            replace(result, seconds=replace(result.seconds, coordination=seconds), **machine)
            for result, seconds in zip(ran, times_s, strict=True)
        ]
        return Comparison(timed).answer()

    answers = [answer(1, 1, 1), answer(1.3, 1, 2), answer(9, 9, 1), answer(9, 1, 9, cores=1)]
    assert len({text.partition(".")[0] for text in answers}) == 1
    assert all("by counted time" in text and "close call" not in text for text in answers)


@pytest.mark.parametrize(
    "algorithm",
    ["sca", "parallel-pricing", "hub", "sketch", "central", "central-pricing", "central-hub"],
)
def test_the_counted_time_is_near_that_of_the_clock_at_the_same_cost_a_step(algorithm):
    options = {"in_process": True, "link": "fibre", "tolerance": 0, "max_rounds": 4}
    counted, fixed = (
        cobeam.compare(paper_network(K), algorithm, **options, solve_cost_ms=cost).rows()[0]
        for cost in (None, 0.5)
    )
    assert fixed["counted_seconds"] is None
    on_hops_s = 1e-3 * counted["hops"]
    assert counted["counted_seconds"] - on_hops_s == pytest.approx(fixed["seconds"], rel=0.15)
