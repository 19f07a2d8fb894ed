"""The machines of a continuous deployment, in memory. `Epochs` checks every published promise."""

import os
import time
from dataclasses import replace

import numpy as np
import pytest
from deployments import rich_network
from epochs import Epochs, least_margin

import cobeam
from protocol import messages as m
from protocol.nodes import COORDINATOR, Origin

QUICK = {"utility": "geometric", "max_rounds": 2, "deadline": 1}


def plain():
    links = [{"between": [1, 2], "delay_ms": 1}, {"between": [0, 2], "delay_ms": 2}]
    return replace(cobeam.generate(stations=3, antennas=2, seed=1), links=links)


@pytest.mark.parametrize("algorithm", ["hub", "sketch", "sca"])
def test_an_epoch_is_a_run_that_is_warm_after_the_first(algorithm):
    site = Epochs(plain(), algorithm, **QUICK)
    first = cobeam.run(site.scenario, algorithm=algorithm, in_process=True, **QUICK)
    assert site.run(1).rates == pytest.approx(first.rates, rel=1e-12)
    assert site.run(5).epoch == 1, "nothing has changed"

    site.feed(1)
    Q = np.array([site.rows[site.newest[k]].Q for k in range(3)])
    changed = replace(site.scenario, Q=Q)
    second = cobeam.run(changed, algorithm=algorithm, start=first, in_process=True, **QUICK)
    assert site.run(1).rates == pytest.approx(second.rates, rel=1e-6)
    assert [one.epoch for one in site.published.values()] == [2] * 3


def test_under_the_sum_utility_a_user_returns_after_a_blockage():
    def network(direct_gain):
        return cobeam.Scenario(np.reshape([2, 2, 2, direct_gain], (2, 2, 1, 1)), noise=0.1)

    site = Epochs(network(200), "sca", deadline=1)
    before = site.run(3).rates
    site.feed(1, network(1e-4).row(1))
    assert site.run(3).rates[1] < 1e-3 < before[1]
    site.feed(1, network(200).row(1))
    assert sum(site.run(3).rates) == pytest.approx(sum(before), rel=0.02)


def test_a_trace_names_stations_as_the_deployment_does():
    site = Epochs(plain(), "pricing", trace=True, **QUICK)
    site.run(1)
    site.kill(0)
    last = site.run(3)
    lines = [line for line in site.logs[2] if line["attempt"] == last.attempt and line["values"]]
    assert last.absent == [0]
    assert {(line["sender"], line["receiver"]) for line in lines} == {(2, 1)}


def test_updates_that_outrun_the_epochs_are_merged():
    site = Epochs(plain(), "pricing", **QUICK)
    site.run(1)
    for _ in range(20):
        site.feed(0)
        site.run(1e-3)
    assert site.run(1).epoch <= 4 and site.published[0].row == site.newest[0]


@pytest.mark.parametrize(
    ("network", "algorithm"),
    [
        (plain, "sca"),
        (plain, "central-hub"),
        *((rich_network, name) for name in ("hub", "sketch", "pricing", "tdma")),
    ],
)
def test_a_lost_station_is_allowed_for_and_rejoins(network, algorithm):
    site = Epochs(network(), algorithm, **QUICK)
    site.run(1)
    site.kill(1)
    site.feed(0)
    site.run(0.5)
    site.kill(COORDINATOR)  # what it knows of the lost station must outlive it
    site.boot(COORDINATOR)
    without = site.run(3)
    assert (without.epoch, without.absent) == (2, [1])
    assert (np.array(without.rates) > 0).tolist() == (site.scenario.serving != 1).tolist()

    site.boot(1)
    again = site.run(1)
    assert (again.epoch, again.absent) == (3, []) and min(again.rates) > 0


def test_the_check_fails_if_a_lost_station_is_ignored():
    site = Epochs(plain(), "pricing", **QUICK)
    site.kill(1)  # it never sends, so the others allow nothing for it
    site.cut.add(1)
    assert site.run(3).absent == [1]
    sent = {k: one.transmissions for k, one in site.published.items()}
    rows = {k: site.scenario.row(k) for k in range(3)}
    assert least_margin(site.scenario, rows, sent, [1]) == pytest.approx(0, abs=1e-9)
    assert least_margin(site.scenario, rows, sent | {1: sent[0]}, [1]) < -1e-3


def test_a_station_that_a_peer_cannot_hear_is_left_out_for_a_while():
    site = Epochs(plain(), "pricing", **QUICK)
    site.cut.add((2, 0))
    assert site.run(4).absent == [2]
    site.cut.clear()
    assert site.run(10).absent == []


def test_a_station_whose_method_fails_is_left_out_until_its_next_row():
    class Fussy(cobeam.Method):
        def schedule(self, stations):
            return cobeam.Schedule(opening=[cobeam.Phase(self.move)])

        def move(self, turn):
            assert np.abs(turn.row).max() < 1e4
            return cobeam.Move()

    site = Epochs(plain(), Fussy, deadline=1)
    site.run(1)
    site.kill(0)
    site.run(3)
    site.feed(2, replace(site.scenario.row(2), power=1e6))
    assert site.run(1).absent == [0, 2] and "Fussy failed at station 2" in site.notices[-1]
    site.feed(2)
    assert site.run(0.5).absent == [0]


def assert_waits_for_station_0(site, away_s, said):
    site.run(1)
    site.kill(0)
    assert site.run(away_s).epoch == 1 and any(said in text for text in site.notices)
    site.boot(0)
    site.feed(1)
    assert site.run(2).epoch == 2


def test_a_method_that_needs_every_station_waits_for_them():
    class Fixed(cobeam.Method):
        def schedule(self, stations):
            return cobeam.Schedule(opening=[cobeam.Phase(lambda _: cobeam.Move(), movers=[2])])

    assert_waits_for_station_0(Epochs(plain(), Fixed, deadline=1), 4, "cannot begin")


def test_a_schedule_that_hangs_in_one_epoch_does_not_hold_its_station_for_ever():
    class Stubborn(cobeam.Method):
        def schedule(self, stations):
            while stations < 3:
                time.sleep(0.01)
            return cobeam.Schedule()

    assert_waits_for_station_0(Epochs(plain(), Stubborn, deadline=0.5), 1, "Stubborn spent over")


def test_a_station_that_dies_in_every_epoch_does_not_stop_the_others():
    site = Epochs(plain(), "pricing", **QUICK | {"max_rounds": 50, "tolerance": 0})
    for restarts in range(1, 5):
        site.run(0.01)
        site.kill(1)
        site.boot(1)
        while sum("station 1 has" in text for text in site.notices) <= restarts:
            site.run(0.01)
    assert "station 1 is left out for now: station 1 keeps restarting" in site.notices
    assert any(one.absent == [1] for one in [site.run(2), *site.summaries])


def test_a_user_whose_link_returns_is_served_again():
    for algorithm in ("sca", "pricing", "hub", "sketch"):
        site = Epochs(plain(), algorithm, utility="geometric")
        row = site.scenario.row(0)
        site.feed(0, replace(row, Q=row.Q * np.array([0, 1, 1])[:, None, None]))
        assert site.run(4).rates[0] == 0
        site.feed(0, row)
        assert site.run(4).rates[0] > 0.01, algorithm


@pytest.mark.parametrize("seed", range(int(os.environ.get("COBEAM_TEST_SCHEDULES", 5))))
def test_under_random_faults_promises_hold_and_all_end_on_the_newest_rows(seed):
    algorithm = ["hub", "pricing", "parallel-pricing", "central-pricing", "sketch"][seed % 5]
    site = Epochs(rich_network() if seed % 3 == 1 else plain(), algorithm, seed, loss=0.02, **QUICK)
    nodes, draw = [COORDINATOR, *site.job.agents], site.random
    for _ in range(25):
        node, fault = draw.choice(nodes), draw.random()
        if node not in site.machines:
            site.boot(node)
        elif node in site.cut:
            site.cut.remove(node)
        elif fault < 0.2:
            site.kill(node)
        elif fault < 0.3:
            site.cut.add(node)
        site.feed(draw.randrange(site.job.stations))
        site.run(draw.choice([0.005, 0.02, 0.05, 1.5]))
    site.cut.clear()
    site.loss = 0
    for node in nodes:
        if node not in site.machines:
            site.boot(node)
    last = site.run(10)
    assert last.absent == [] and last.rows == site.newest
    assert {one.epoch for one in site.published.values()} == {last.epoch}
    assert [one.epoch for one in site.summaries] == list(range(1, last.epoch + 1))


def valid(site):
    return [k for k, one in sorted(site.published.items()) if one.valid_until > site.now]


def test_promises_are_renewed_only_while_every_station_of_their_epoch_is_in_touch():
    class Fixed(cobeam.Method):  # no epoch can do without station 2
        def schedule(self, stations):
            return cobeam.Schedule(opening=[cobeam.Phase(lambda _: cobeam.Move(), movers=[2])])

    for algorithm, survivors in (("hub", [0, 2]), (Fixed, [])):
        site = Epochs(plain(), algorithm, deadline=1)
        site.run(20)
        assert valid(site) == [0, 1, 2] and site.published[0].valid_until <= site.now + 1
        site.kill(1)
        site.run(2.1)
        assert valid(site) == survivors
        site.kill(COORDINATOR)
        site.run(1.1)
        assert valid(site) == []


def test_an_order_that_waited_in_a_frozen_station_renews_nothing():
    site = Epochs(plain(), "hub", **QUICK)
    last = site.run(1)
    station, order = site.machines[1], m.Publish(last.attempt, last.epoch, last.stop, site.now)
    station.receive(site.now + 60, Origin(COORDINATOR, 0), m.encode(order))
    assert station.published.valid_until == pytest.approx(site.now + 1, abs=0.2)


@pytest.mark.parametrize("algorithm", ["hub", "pricing", "sca", "central-hub", "exchange"])
def test_the_rest_follows_the_rows_even_when_they_outrun_the_epochs(algorithm):
    site = Epochs(rich_network(), algorithm, **QUICK)
    usual = site.run(1).utility
    for scale in (*np.linspace(2, 50, 40), 100):
        row = site.scenario.row(site.random.randrange(4))
        site.feed(row.station, replace(row, rest=scale * row.rest))
        site.run(2e-3)
    for scale, low, high in ((100, 0, 0.8), (0.01, 1, 2)):
        for k in range(4):
            site.feed(k, replace(site.scenario.row(k), rest=scale * site.scenario.row(k).rest))
        last = site.run(1)
        assert last.rows == site.newest and low < last.utility / usual < high


def test_rows_that_come_a_little_apart_cost_one_epoch():
    site = Epochs(plain(), "hub", **QUICK | {"deadline": 10})
    site.run(3)
    for station in range(3):
        site.feed(station)
        site.run(0.02)
    assert site.run(1).epoch == 2
