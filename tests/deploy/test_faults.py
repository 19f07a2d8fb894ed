"""Real processes that are killed, stopped and interrupted."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest
from deployments import COBEAM, assert_undisturbed, rich_network, stay, until

import cobeam
from protocol.nodes import label

pytestmark = pytest.mark.system  # they wait out real deadlines

LONG = {"tolerance": 0, "max_rounds": 40, "delay_ms": 30, "deadline": 60}
FIRST_BEAM_FILE = Path(__file__).parents[1] / "formats" / "role-1.beam.json"
MID_RUN = r"round [1-9]"


def test_a_killed_station_and_a_killed_coordinator_resume(site):
    site.deploy(**LONG)
    coordinator = site.start_all()
    coordinator.expect(MID_RUN)
    site.roles["station-1"].kill()
    site.start("station-1")
    coordinator.expect("station 1 has rejoined")
    coordinator.expect(MID_RUN, times=2)
    coordinator.kill()
    site.start("coordinator").expect("resuming")

    result = site.finish()
    assert_undisturbed(result, site.scenario, **LONG)
    assert result.traffic.apart["repeats"]["messages"] > 0
    for station in range(3):
        saved = site.beam_file(station)
        assert (saved["stop"], saved["rate"]) == ("max-rounds", result.rates[station])
        assert saved.keys() >= json.loads(FIRST_BEAM_FILE.read_text()).keys()
        beam = saved["beam"]["re"] + 1j * np.array(saved["beam"]["im"])
        np.testing.assert_array_equal(beam, result.beams[station])


def test_a_stopped_station_and_a_stopped_coordinator_cost_only_time(site):
    options = LONG | {"algorithm": "parallel-pricing", "bits": 8, "delay_ms": 60}
    site.deploy(**options)
    coordinator = site.start_all()
    for role in ("station-0", "coordinator"):
        coordinator.expect(MID_RUN)
        site.roles[role].signal(signal.SIGSTOP)
        stay(2.5)  # twice as long as a node waits before it asks again
        site.roles[role].signal(signal.SIGCONT)

    result = site.finish()
    assert_undisturbed(result, site.scenario, **options)
    assert result.traffic.apart["repeats"]["messages"] > 0


def test_the_centre_survives_a_kill_and_a_stop(site):
    site.deploy(algorithm="central", deadline=60, trace="trace.csv")
    coordinator = site.start("coordinator")
    for role in ("station-0", "centre", "station-1"):
        site.start(role)
    coordinator.expect("has joined", times=3)
    site.roles["station-0"].signal(signal.SIGSTOP)  # so the centre cannot finish
    site.start("station-2")

    def asks_only_station_0():
        lines = (site.host / "centre" / "messages.jsonl").read_text().split("\n")[:-1]
        asked = [line["receiver"] for line in map(json.loads, lines) if line["kind"] == "ask"]
        return asked[-2:] == [label(0)] * 2

    until(asks_only_station_0)  # so the other two rows have reached it
    site.roles["centre"].kill()
    centre = site.start("centre")
    site.roles["station-0"].signal(signal.SIGCONT)
    centre.expect("listens")
    centre.signal(signal.SIGSTOP)
    stay(1.0)
    centre.signal(signal.SIGCONT)

    result = site.finish()
    assert "the control centre has rejoined" in coordinator.output
    assert_undisturbed(result, site.scenario, algorithm="central")
    assert result.traffic.apart["repeats"]["values"] > 0


def test_a_slow_solve_is_no_death_but_a_kill_is(site):
    same = site.deploy_gated(deadline=2)
    coordinator = site.start_all()
    site.roles["station-1"].expect("at the gate")
    stay(4.5)  # past the stations' patience too, which is twice the deadline
    assert all(process.child.poll() is None for process in site.roles.values())
    assert not (site.host / "coordinator" / "result.json").exists()
    site.roles.pop("station-1").kill()

    coordinator.ends_with(1, "error: station 1 has been silent for 2 s")
    site.roles["station-0"].ends_with(1, "the run failed (station-lost)")
    result, earlier = site.result(), cobeam.run(site.scenario, **_until_round_2(same))
    assert (result.stop, result.rounds) == ("station-lost", 2)
    assert np.isnan(result.beams[1]).all()
    assert (site.beam_file(0)["stop"], site.beam_file(0)["rate"]) == (
        "station-lost",
        result.rates[0],
    )
    np.testing.assert_array_equal(result.beams[[0, 2]], earlier.beams[[0, 2]])
    np.testing.assert_array_equal(result.rates, earlier.rates)


def test_the_others_go_on_with_a_lost_beam_held(site):
    same = site.deploy_gated(deadline=2, on_loss="hold")
    coordinator = site.start_all()
    site.roles["station-1"].expect("at the gate")
    site.roles.pop("station-1").signal(signal.SIGSTOP)
    coordinator.expect("station 1 has been silent .* the others go on")

    result = site.finish()
    assert result.rounds == 5
    for stored in map(site.beam_file, (0, 2)):
        assert stored["absent"] == [1] and not stored["slots"][0]["promised"]
    assert [station["lost"] for station in result.stations] == [False, True, False]
    beams = result.beams.copy()
    beams[1] = cobeam.run(site.scenario, **_until_round_2(same)).beams[1]
    np.testing.assert_allclose(result.power[[0, 2]], 0.81**5)
    np.testing.assert_allclose(result.rates, cobeam.evaluate(site.scenario, beams).rates, 1e-9)


@pytest.mark.parametrize("everyone", [False, True], ids=["ctrl-c", "sigterm to all"])
def test_a_signal_saves_the_last_consistent_state(site, everyone):
    same = site.deploy_gated()
    coordinator = site.start_all()
    site.roles["station-1"].expect("at the gate")
    for process in site.roles.values() if everyone else [coordinator]:
        process.signal(signal.SIGTERM if everyone else signal.SIGINT)

    site.roles.pop("coordinator").ends_with(1, "error: interrupted")
    for agent in site.roles.values():
        agent.ends_with(1 if everyone else 0)
    assert [site.beam_file(k)["stop"] for k in range(3)] == ["interrupted"] * 3
    result, earlier = site.result(), cobeam.run(site.scenario, **_until_round_2(same))
    assert (result.stop, result.rounds) == ("interrupted", 2)
    np.testing.assert_array_equal(result.beams, earlier.beams)
    np.testing.assert_array_equal(result.rates, earlier.rates)


@pytest.mark.system
def test_a_run_outlives_sigterm_at_its_coordinator_and_then_a_power_cut(site):
    same = site.deploy_gated(deadline=2)
    coordinator = site.start_all()
    site.roles["station-1"].expect("at the gate")
    coordinator.signal(signal.SIGTERM)
    coordinator.ends_with(1, "error: interrupted")
    assert (site.result().stop, site.result().rounds) == ("interrupted", 2)

    for process in site.roles.values():
        process.kill()
    torn = list(site.host.glob("*/state/latest.msgpack"))  # the saves that were not flushed
    for path in torn:
        path.write_bytes(path.read_bytes()[:-9] + bytes(9))
    site.start("coordinator").expect("resuming(?s:.*)listens")
    stay(2.5)  # past the deadline: roles may come back in any order
    site.gate.touch()
    for station in range(3):
        site.start(f"station-{station}")
    assert torn
    assert_undisturbed(site.finish(), site.scenario, **same)


@pytest.mark.system
def test_a_killed_station_and_a_killed_hub_resume(site):
    site.use(rich_network())
    options = LONG | {"algorithm": "hub", "utility": "geometric", "max_rounds": 30}
    site.deploy(**options | {"delay_ms": 80})
    site.start("station-3")
    coordinator = site.start_all()
    coordinator.expect(MID_RUN)
    site.roles["station-1"].kill()
    site.start("station-1")
    coordinator.expect("station 1 has rejoined")
    coordinator.kill()
    site.start("coordinator").expect("resuming")
    assert_undisturbed(site.finish(), site.scenario, **options)


def _until_round_2(options):
    return options | {"max_rounds": 2, "in_process": True}


HANGS_AT_ITS_HOST = """
import os, time
import cobeam

def pass_through(place):
    if os.environ.get("HANG_IN") == place:
        time.sleep(600)

class Hangs(cobeam.Method):
    def __init__(self):
        pass_through("__init__")

    def schedule(self, stations):
        pass_through("schedule")
        return cobeam.Schedule()
"""


@pytest.mark.parametrize("place", ["__init__", "schedule"])
def test_an_agent_whose_method_hangs_before_it_joins_gives_up(site, place):
    (site.folder / "hangs.py").write_text(HANGS_AT_ITS_HOST)
    site.deploy(algorithm=f"{site.folder}/hangs.py:Hangs")
    words = ["station-0", "--algorithm=method/hangs.py:Hangs", "--join-deadline=0.5"]
    agent = site.spawn([*COBEAM, "agent", *words], env={"HANG_IN": place})
    agent.ends_with(1, "Hangs spent over 0.5 s in __init__ or schedule")
