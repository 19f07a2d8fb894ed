"""What the monitor says is true, and watching changes nothing."""

import shutil
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest
from deployments import rich_network
from epochs import Epochs
from watching import NAME, Metrics, fetch, free_address, scrape

import cobeam
from cobeam.monitor import metrics, page, server
from cobeam.monitor.hooks import MOST_POINTS, monitored
from cobeam.monitor.snapshot import SchemeFigures, Snapshot
from cobeam.results.summary import summarise
from cobeam.running.memory import MemoryNetwork
from cobeam.running.run import prepare
from cobeam_maths.network import Network
from coordinator.roster import Presence
from protocol.backhaul.ledger import Totals
from protocol.nodes import COORDINATOR
from protocol.runtime.effects import Notice, Progress
from scenarios.layout import Layout

CELLS = cobeam.generate(stations=3, antennas=3, seed=1)
CASES = [
    (CELLS, "sca", {"bits": 6}),
    (CELLS, "central", {}),
    (rich_network(), "pricing", {}),
    (rich_network(), "hub", {}),
    (rich_network(), "tdma", {}),
]


@pytest.fixture(autouse=True)
def _no_cache(monkeypatch):
    monkeypatch.setattr(server, "CACHE_S", 0)


@pytest.mark.parametrize(("scenario", "algorithm", "options"), CASES)
def test_a_watched_run_is_the_same_run_and_its_last_figures_are_the_results(
    scenario, algorithm, options
):
    options = options | {"max_rounds": 2, "link": "dsl", "solve_cost_ms": 1, "trace": True}
    job, rows, _ = prepare(scenario, algorithm, None, options)
    plain = summarise(MemoryNetwork(job, rows).run().record)
    address = free_address()
    with monitored(address, job, lambda _: None, scenario) as (show, watch):
        machine = MemoryNetwork(job, rows, show=show, watch=watch).run()
        while not (seen := scrape(address)).all("phase", phase=plain.stop):
            time.sleep(0.05)  # snapshots are rationed
            watch(machine)
        assert fetch(address, "/")[0] == 200
    watched = summarise(machine.record)

    np.testing.assert_array_equal(*([slot.beams for slot in one.slots] for one in (watched, plain)))
    assert watched.seconds.coordination == plain.seconds.coordination
    assert replace(watched.traffic, apart={}) == replace(plain.traffic, apart={})
    assert watched.traffic.apart["shipping"]["bytes"] > plain.traffic.apart["shipping"]["bytes"]
    assert seen.all("user_rate", rates="promised") == plain.rates.tolist()
    assert seen.one("utility") == plain.utility
    for count in Totals._fields:
        assert seen.one(f"sent_{count}_total") == getattr(plain.traffic, count)
    assert all(one.name.startswith("cobeam_") and one.documentation for one in seen.families)


@pytest.mark.parametrize("algorithm", ["sca", "hub"])
def test_mid_run_it_knows_the_stations_traffic_and_what_stopping_would_promise(algorithm):
    job, rows, _ = prepare(CELLS, algorithm, None, {"tolerance": 0, "max_rounds": 4})
    seen = []

    def show(event):
        if isinstance(event, Progress) and event.round == 2:
            seen.append(network.coordinator.status())

    network = MemoryNetwork(job, rows, show=show, watch=lambda _: None)
    network.run()
    shorter = cobeam.run(CELLS, algorithm=algorithm, tolerance=0, max_rounds=2, in_process=True)
    (status,) = seen
    np.testing.assert_allclose(status.promises.rates, shorter.rates, rtol=1e-9)
    links = shorter.traffic.links
    sent = np.array([[node == k for node in links["sender"]] for k in range(3)]) @ links["values"]
    assert [status.sent[k].values for k in range(3)] == sent[:3].tolist() and sent[0] > 0


def test_a_continuous_deployment_shows_a_station_late_then_lost_then_back():
    epochs = Epochs(CELLS, "pricing", utility="geometric", max_rounds=2, deadline=10)
    machine = epochs.machines[COORDINATOR]
    assert set(machine.status().presence.values()) == {Presence.AWAITED}
    epochs.run(3)
    first = machine.status()
    one_run = cobeam.run(
        CELLS, algorithm="pricing", utility="geometric", max_rounds=2, in_process=True
    )
    assert (first.epoch, first.phase) == (1, "idle")
    assert sum(one.values for one in first.sent.values()) == one_run.traffic.values

    epochs.kill(1)
    epochs.run(5)
    assert list(machine.status().presence.values()) == ["present", "late", "present"]
    summary = epochs.run(10)
    lost = machine.status()
    assert list(lost.presence.values()) == ["present", "lost", "present"]
    assert lost.promises.rates.tolist() == summary.rates and summary.rates[1] == 0
    assert (
        lost.sent[1].values == first.sent[1].values and lost.sent[2].values > first.sent[2].values
    )
    epochs.boot(1)
    epochs.run(5)
    assert set(machine.status().presence.values()) == {"present"}


def test_a_track_shows_what_each_scheme_has_delivered():
    address, seen = free_address(), []
    city = {"model": "umi", "rings": 0, "antennas": 2, "speed_kmh": 30}

    def progress(*_):
        seen.append(scrape(address))
        assert "mrt@never" in fetch(address, "/")[1]

    options = {"seconds": 0.2, "in_process": True, "monitor": address, "progress": progress}
    found = cobeam.track(city, "mrt,mrt@never", **options)
    assert [one.one("instant") for one in seen] == [1, 2]
    for scheme in found.schemes:
        name = {"scheme": scheme.name}
        assert seen[-1].all("user_rate", rates="delivered", **name) == scheme.goodput.tolist()
        assert seen[-1].all("user_outage_ratio", **name) == scheme.outage.tolist()
        assert seen[-1].one("sent_bytes_total", **name) == scheme.traffic["bytes"]
        kbps = 8e-3 * seen[-1].one("site_bytes_per_second", **name)
        assert kbps == pytest.approx(np.mean(scheme.traffic["site_kbps"]))


@pytest.mark.system
def test_promtool_finds_no_fault_in_a_run_or_a_track():
    promtool = shutil.which("promtool") or pytest.skip("promtool is not installed")
    address, texts = free_address(), []
    options = {"in_process": True, "monitor": address}
    options["progress"] = lambda *_: texts.append(fetch(address, "/metrics")[1])
    cobeam.run(CELLS, max_rounds=1, **options)
    city = {"model": "umi", "rings": 0, "antennas": 2, "speed_kmh": 30}
    cobeam.track(city, "mrt,mrt@never", seconds=0.2, **options)
    assert "cobeam_agent_state" in texts[0] and "cobeam_site_bytes_per_second" in texts[-1]
    for text in texts:
        subprocess.run([promtool, "check", "metrics"], input=text, text=True, check=True)


def test_names_stay_text_and_no_notice_is_served():
    job, _, _ = prepare(CELLS, "sca", None, {})
    address, passed_on = free_address(), []
    named = cobeam.Scenario(CELLS.Q, noise=1, name=NAME + "\udcff")
    with monitored(address, job, passed_on.append, named) as hooks:
        hooks.show(Notice("the method raised: Q = [[0.123456]]"))
        html = fetch(address, "/")[1]
        assert scrape(address).one("info", scenario=NAME + "?") == 1
    assert html.count("<script") == 1 and "<img" not in html and "0.123456" not in html
    assert len(passed_on) == 1


def test_a_long_run_keeps_only_its_newest_points():
    job, rows, _ = prepare(CELLS, "mrt", None, {})
    machine, address = MemoryNetwork(job, rows).run(), free_address()
    with monitored(address, job, lambda _: None) as (show, watch):
        for number in range(3 * MOST_POINTS):
            show(Progress(0, number, float(number)))
        watch(machine)
        line = fetch(address, "/")[1].split('class="line"')[1].split(' d="M')[1].split('"')[0]
    assert len(line.split()) == 2 * MOST_POINTS


@pytest.mark.parametrize("is_placed", [True, False])
def test_ten_thousand_cells_make_a_small_page_that_names_the_lost(is_placed):
    cells, rng = np.arange(10_000), np.random.default_rng(0)
    xy = rng.uniform(0, 3e4, (len(cells), 2))
    now = Snapshot(
        kind="run",
        name="",
        utility="sum",
        network=Network(len(cells), cells, cells, cells),
        phase="solving",
        schemes=[SchemeFigures("hub", rates=rng.uniform(0, 5, len(cells)), utility=2.5)],
        taken_at=time.monotonic(),
        layout=Layout(xy, np.zeros(len(cells)), xy) if is_placed else None,
        presence=dict.fromkeys(cells.tolist(), Presence.PRESENT) | {7777: Presence.LOST},
    )
    html, text = page.render("page.html", now, 0).decode(), metrics.render(now, 0).decode()
    assert len(html) < 50_000 and len(text) < 5_000
    assert "station 7777: lost" in html and "<td>7777" in html and "9,999 of 10,000" in html
    assert Metrics(text).one("agent_state", node="7777", state="lost") == 1


def test_the_page_calls_unsettled_rates_estimates():
    scenario = replace(CELLS, sample_count=50, spread=0.5)
    job, rows, _ = prepare(scenario, "mrt", None, {})
    address = free_address()
    with monitored(address, job, lambda _: None) as (show, watch):
        machine = MemoryNetwork(job, rows, show=show, watch=watch).run()
        while not scrape(address).all("phase", phase="converged"):
            time.sleep(0.05)
            watch(machine)
        assert "estimates, not promises; cobeam track" in str(fetch(address, "/"))
