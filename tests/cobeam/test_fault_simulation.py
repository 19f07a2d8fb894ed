"""The quick share of the seeded fault schedules. benchmarks/faults.py runs 10,000."""

import chaos
import pytest

from bs_agent.station import Mailbox, Station
from protocol.messages import BlockKind
from protocol.runtime.effects import Save


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_no_schedule_hangs_changes_a_beam_or_overstates_a_rate(first):
    networks = [chaos.check(seed)[1] for seed in range(first, first + 50)]
    assert sum(network.restarts for network in networks) > 20


def test_a_power_cut_with_a_report_in_flight():
    assert chaos.check(22100)[0] == "late"


def test_promises_hold_for_a_living_station_that_is_out_of_reach_at_the_end():
    _, network = chaos.check(3372)
    assert network.coordinator.record.finishes.keys() & network.survivors.keys()


def test_the_cases_reach_every_stage_and_an_undone_round():
    results = [chaos.undisturbed(case)[0] for case in range(len(chaos.CASES))]
    stages = {row["stage"] for result in results for row in result.traffic.by_round}
    assert stages >= {kind.name.lower() for kind in BlockKind}
    pricing = [r for r in results if r.algorithm == "pricing"]
    assert any((r.history[1:] == r.history[:-1]).any() for r in pricing)


def first_catch():
    for seed in range(200):
        try:
            chaos.check(seed)
        except AssertionError as error:
            return str(error)
    return None


@pytest.fixture
def calm_runs_first():
    for case in range(len(chaos.CASES)):
        chaos.undisturbed(case)


@pytest.mark.usefixtures("calm_runs_first")
def test_it_catches_a_grant_that_overtakes_a_broadcast(monkeypatch):
    # The planted bug: a station obeys the next grant at once, without the data still on its way.
    monkeypatch.setattr(Station, "preempts", lambda self, order: True)
    assert first_catch()


@pytest.mark.usefixtures("calm_runs_first")
def test_it_catches_a_station_that_moves_without_the_last_broadcast(monkeypatch):
    take = Mailbox.take

    def impatient(self, run, place, sender):
        # The planted bug: if a later message has overtaken it, that one stands in for it.
        later = [data for key, data in self.early.items() if key[1] > place and data.gains]
        return take(self, run, place, sender) or next(iter(later), None)

    monkeypatch.setattr(Mailbox, "take", impatient)
    assert "differ" in first_catch()


@pytest.mark.usefixtures("calm_runs_first")
def test_it_catches_sending_before_saving(monkeypatch):
    monkeypatch.setattr("bs_agent.station.saving", lambda effects: [*effects, Save()])
    monkeypatch.setattr("coordinator.machine.saving", lambda effects: [*effects, Save()])
    assert first_catch()
