"""A continuous deployment's files and processes. Its logic is tested in test_epochs.py."""

import hashlib
import json
import re
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import invoke
from deployments import COBEAM, PATIENCE_S, beams_of_all, rich_network, stay, try_agent, until
from epochs import faded, least_margin
from kernel import ip_bytes, namespace
from networks import city_network
from watching import Metrics, fetch, free_address, scrape

import cobeam
from cobeam.deploy.agent import RowWatch
from cobeam.deploy.role import read_role, row_digest
from cobeam.results.beam_file import BEAM, save_beam_file
from cobeam_base import records
from cobeam_base.files import write_atomic
from cobeam_maths.slots import Transmission
from protocol.runtime import message_log
from scenarios.rows import read_row

FORMATS = Path(__file__).parents[1] / "formats"
WALKERS = {"model": "umi", "rings": 0, "antennas": 4, "speed_kmh": 30}


def published(site, epoch, absent=()):
    """Wait until the stations present have published one epoch from this one on, and check it."""
    give_up_at = time.monotonic() + PATIENCE_S
    rows = {k: site.host / f"station-{k}" / "row.npz" for k in range(3)}
    names = {k: hashlib.sha256(path.read_bytes()).hexdigest()[:16] for k, path in rows.items()}
    while True:
        assert time.monotonic() < give_up_at, site.roles["coordinator"].output
        time.sleep(0.02)
        if not all(path.with_name("beam.json").exists() for path in rows.values()):
            continue
        files = {k: site.beam_file(k) for k in range(3)}
        found = {
            (files[k]["epoch"], *files[k]["absent"], files[k]["row"] == names[k])
            for k in files
            if k not in absent
        }
        if found == {(max(files[0]["epoch"], epoch), *absent, True)}:
            break
    sent = {k: records.from_data(BEAM, data, k).transmissions for k, data in files.items()}
    rows = {k: read_row(path) for k, path in rows.items()}
    assert least_margin(site.scenario, rows, sent, absent) > -1e-9 and files[0]["rate"] > 0
    return files[0]["epoch"]


@pytest.mark.system
def test_roles_follow_their_rows_through_kills_until_they_are_stopped(site):
    options = {"algorithm": "pricing", "utility": "geometric", "max_rounds": 2, "deadline": 2}
    site.deploy("--continuous", trace="trace.jsonl", **options)
    coordinator = site.start_all()
    first = published(site, 1)
    (site.host / "station-1" / "row.npz").write_bytes(b"PK\x03\x04 half written")
    site.roles["station-1"].expect("station 1 keeps its last good row")
    cobeam.feed(site.host, cobeam.generate(stations=3, antennas=4, seed=2))
    epoch = published(site, first + 1)

    site.roles["station-2"].kill()
    coordinator.kill()
    site.start("coordinator").expect("going on from epoch")
    cobeam.feed(site.host / "station-0", site.scenario.Q[0])
    epoch = published(site, epoch + 1, absent=[2])
    site.start("station-2")
    epoch = published(site, epoch + 1)

    for process in site.roles.values():
        process.signal(signal.SIGTERM)
    for process in site.roles.values():
        process.ends_with(0)
    summary = json.loads((site.host / "coordinator" / "epoch.json").read_text())
    assert summary["epoch"] >= epoch
    lines = (site.host / "station-2" / "messages.jsonl").read_text().splitlines()
    with_values = {line["attempt"] for line in map(json.loads, lines) if line["values"]}
    assert len(with_values) > 1 and summary["attempt"] in with_values
    assert summary.keys() >= json.loads((FORMATS / "epoch-1.json").read_text()).keys()
    coordinator.ends_with(-signal.SIGKILL)
    logged = rf"^\d{{4}}-\S+Z epoch {first}: 3 of 3 stations, utility"
    assert re.search(logged, coordinator.output, re.M)
    assert site.beam_file(0).keys() >= json.loads((FORMATS / "role-2.beam.json").read_text()).keys()


def test_a_bad_row_is_reported_and_the_last_good_one_outlives_a_restart(site):
    site.use(rich_network())
    site.deploy("--continuous", algorithm="hub")
    folder, notices = site.host / "station-1", []
    path, row = folder / "row.npz", site.scenario.row(1)

    def watch():
        return RowWatch(path, folder / "copy.npz", read_role(folder), notices.append)

    watching = watch()
    name = watching.first().name
    good = faded(row, np.random.default_rng(0))
    path.write_bytes(good.to_bytes())
    assert watching.changed().name != name and watching.changed() is None
    bad = {
        "row.npz": good.to_bytes()[:900],
        "is for station 2": site.scenario.row(2).to_bytes(),
        "4 links and 2 antennas": replace(row, Q=row.Q[:, :2, :2], mean=None).to_bytes(),
        "a noise of 0.2 W": replace(row, noise=2 * row.noise).to_bytes(),
        "user 9": replace(row, users=np.array([0, 1, 2, 9])).to_bytes(),
        "NaN": replace(row, Q=row.Q * np.nan).to_bytes(),
    }
    for reason, content in bad.items():
        path.write_bytes(content)
        assert watching.changed() is None and reason in notices.pop().text
    path.unlink()
    assert watching.changed() is None and "is missing" in notices.pop().text
    assert watching.rejected == len(bad) + 1
    np.testing.assert_allclose(watch().first().row.Q, good.Q, atol=1e-12)


def test_feed_takes_a_row_or_a_scenario_and_refuses_what_does_not_fit(site):
    site.deploy()
    with pytest.raises(cobeam.InputError, match="no station of a continuous deployment"):
        cobeam.feed(site.host, site.scenario)
    site.deploy("--continuous")
    later = cobeam.generate(stations=3, antennas=4, seed=2)
    (site.folder / "row.npz").write_bytes(later.row(2).to_bytes())
    assert invoke("feed", site.host, site.folder / "row.npz").startswith("fed station 2\n")
    for reason, source in {
        "Only covariances may change": cobeam.generate(stations=4, antennas=4),
        "a noise of": replace(later, noise=[0.1, 0.1, 0.3]),
        "outage target for user 1 is 0.05": replace(later, outage=[0.1, 0.05, 0.1]),
        "weight for user 0": replace(later, weights=[2, 1, 1]),
        "Name that station's folder": later.Q[0],
    }.items():
        with pytest.raises(cobeam.InputError, match=reason):
            cobeam.feed(site.host, source)
    for k, scenario in enumerate([site.scenario, site.scenario, later]):
        path = site.host / f"station-{k}" / "row.npz"
        np.testing.assert_allclose(read_row(path).Q, scenario.Q[k], atol=1e-12)
        assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("algorithm", ["central", "sketch"])
def test_rows_that_may_be_replaced_are_shipped_only_by_consent(site, algorithm):
    assert f"--algorithm {algorithm}" in site.deploy("--continuous", algorithm=algorithm)
    with pytest.raises(cobeam.InputError, match=f"If you agree, add: --algorithm {algorithm}"):
        try_agent(site.host / "station-0")


@pytest.mark.parametrize("flaw", ["cut short", "another station's"])
def test_an_array_can_follow_a_bad_row(site, flaw):
    site.deploy("--continuous")
    folder, Q = site.host / "station-0", 2 * site.scenario.Q[0]
    good = (folder / "row.npz").read_bytes()
    bad = good[:100] if flaw == "cut short" else site.scenario.row(1).to_bytes()
    (folder / "row.npz").write_bytes(bad)
    with pytest.raises(cobeam.InputError, match="Feed a scenario or a row file first"):
        cobeam.feed(folder, Q)
    (folder / "state").mkdir(exist_ok=True)
    (folder / "state" / "row.npz").write_bytes(good)
    assert cobeam.feed(folder, Q) == [0]
    np.testing.assert_allclose(read_row(folder / "row.npz").Q, Q, atol=1e-12)


def test_a_trace_without_end_keeps_its_newest_lines(site, monkeypatch):
    with pytest.raises(cobeam.InputError, match=r"such as trace\.jsonl"):
        site.deploy("--continuous", trace="trace.csv")
    monkeypatch.setattr(message_log, "ROLLING_BYTES", 100)
    log = message_log.rolling_log(site.folder / "log.jsonl")
    for number in range(100, 150):
        log({"round": number})  # 15 bytes, so a file has room for 6 lines
    text = (site.folder / "log.jsonl.1").read_text() + (site.folder / "log.jsonl").read_text()
    assert [json.loads(line)["round"] for line in text.splitlines()] == list(range(142, 150))


def walkers(time_s=0.0, **more):
    return cobeam.generate(**WALKERS, time_s=time_s, **more)


def test_a_sparse_deployment_takes_its_users_whichever_links_have_become_strongest(site):
    site.use(walkers(keep_links=2))
    site.deploy("--continuous", algorithm="hub")
    whole, listed = walkers(20), site.scenario.network
    later = whole.keep_links(2)
    assert later.link_user.tolist() != listed.link_user.tolist()
    beams = np.random.default_rng(0).normal(size=(200, 3, 8)).view(complex)
    beams *= (np.sqrt(whole.power) / np.linalg.norm(beams, axis=-1))[..., None]
    true = np.einsum("bka,kjac,bkc->bj", beams.conj(), whole.Q, beams).real
    for source in (whole, later):
        assert cobeam.feed(site.host, source) == [0, 1, 2]
        allowed = np.zeros_like(true)
        for k in range(3):
            row = read_row(site.host / f"station-{k}" / "row.npz")
            assert row.users.tolist() == listed.link_user[listed.links_from(k)].tolist()
            gains = np.einsum("ba,jac,bc->bj", beams[:, k].conj(), row.Q, beams[:, k]).real
            allowed[:, row.users] += gains + row.rest * (row.users == k)
        assert (allowed >= true * (1 - 1e-9)).all()


def test_feed_tells_what_a_running_station_made_of_its_row(site, monkeypatch):
    site.deploy("--continuous")
    folder = site.host / "station-0"
    watch = RowWatch(folder / "row.npz", folder / "copy.npz", read_role(folder), print)
    watch.first()
    monkeypatch.setattr(time, "sleep", lambda _: watch.changed())
    assert "accepted by 1 of 3" in invoke("feed", site.host, site.scenario_file)

    def unreadable(path, read=Path.read_bytes):
        if path.name == "row.npz":
            raise PermissionError(13, "Permission denied")
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", unreadable)
    with pytest.raises(cobeam.InputError, match=r"station 0 has rejected .*denied.* cobeam feed"):
        cobeam.feed(folder, site.scenario)
    with pytest.raises(cobeam.RunError, match="no valid beams"):
        cobeam.wait_for_beams(site.host, timeout=0)


def test_beams_are_not_those_of_a_row_that_the_station_has_yet_to_see(site):
    site.deploy("--continuous")
    folder = site.host / "station-0"
    role = read_role(folder)
    watch = RowWatch(folder / "row.npz", folder / "copy.npz", role, print)

    def publish(epoch, fed):
        sent, origin = [Transmission(1.0, 0, np.ones(4, complex), 1.0)], {"epoch": epoch}
        origin["row"] = row_digest(fed.name)
        save_beam_file(folder / "beam.json", role.job, 0, sent, "", origin, time.time() + 600)

    publish(1, watch.first())
    assert cobeam.wait_for_beams(folder, timeout=0).epoch == 1
    later = cobeam.generate(stations=3, antennas=4, seed=2)
    write_atomic(folder / "row.npz", later.row(0).to_bytes())
    with pytest.raises(cobeam.RunError, match="no valid beams"):
        cobeam.wait_for_beams(folder, timeout=0)
    publish(2, watch.changed())
    assert cobeam.wait_for_beams(folder, timeout=0).epoch == 2


def overstated(scenario, files):
    """By station: whether its rate is above the true one, with every file's beam on the air."""
    beams = [records.from_data(BEAM, data, "").slots[0].beam for data in files]
    true = cobeam.evaluate(scenario, np.array(beams)).rates
    return [data["rate"] > rate * (1 + 1e-9) for data, rate in zip(files, true, strict=True)]


@pytest.mark.system
def test_two_deadlines_after_a_freeze_no_valid_promise_is_overstated(site):
    """On a ring of four, only user 0 hears station 1, which is frozen and then heard better."""
    site.use(city_network([0, 1, 2, 3]))
    site.deploy("--continuous", algorithm="hub", slots=1, utility="geometric", deadline=3)
    address = free_address()
    for k in range(4):
        site.start(f"station-{k}")
    site.start("coordinator", "--monitor", address).expect("4 of 4 stations")
    first = beams_of_all(site.host)
    assert all(slot.promised for slots in first.slots.values() for slot in slots)

    site.roles["station-1"].signal(signal.SIGSTOP)
    frozen_at, before = time.time(), site.scenario
    scale = np.where(before.network.is_direct, 0.5, np.where(before.link_station == 1, 20, 1))
    later = replace(before, Q=before.link_Q * scale[:, None, None], rest=3 * before.rest)
    cobeam.feed(site.host, later)
    stay(frozen_at + 6 - time.time())

    def promises():
        now, files = time.time(), [site.beam_file(k) for k in range(4)]
        held = [one["valid_until"] > now and one["slots"][0]["promised"] for one in files]
        return held, overstated(later, files)

    held, too_high = promises()
    assert not any(np.logical_and(held, too_high))
    second = cobeam.wait_for_beams(site.host, after=first.epoch)
    assert (second.absent, list(second.slots)) == ([1], [0, 2, 3])
    assert promises() == ([False, False, True, True], [True, True, False, False])

    row = site.host / "station-2" / "row.npz"
    stay(row.stat().st_mtime + 6 - time.time())
    write_atomic(row, b"junk")
    site.roles["station-2"].expect("keeps its last good row")
    until(lambda: scrape(address).one("rows_rejected_total", node="2"))
    metrics = scrape(address)
    assert metrics.one("unpromised_users") == 2 and metrics.one("epoch_seconds") > 0
    assert metrics.one("row_age_seconds", node="2") > 5
    present, frozen = (metrics.one("beam_age_seconds", node=k) for k in "01")
    assert frozen > present + 2
    assert "1 row rejected" in fetch(address, "/")[1]

    site.roles["station-1"].signal(signal.SIGCONT)
    assert cobeam.wait_for_beams(site.host, after=second.epoch).absent == []
    assert promises() == ([True] * 4, [False] * 4)


def metrics_within(inside, address):
    script = "import http.client as h, sys; c = h.HTTPConnection(sys.argv[1]); "
    script += "c.request('GET', '/metrics'); print(c.getresponse().read().decode())"
    return Metrics(
        subprocess.check_output([*inside, sys.executable, "-c", script, address], text=True)
    )


@pytest.mark.system
@pytest.mark.parametrize(("algorithm", "period_s"), [("hub", 0.5), ("pricing", 2.5)])
def test_track_and_the_metrics_count_what_the_interface_carries(site, algorithm, period_s):
    epochs, options = round(5 / period_s), {"utility": "geometric", "max_rounds": 2}
    scenarios = [walkers(n * period_s) for n in range(epochs + 1)]
    site.use(scenarios[0])
    site.deploy("--continuous", algorithm=algorithm, **options)
    with namespace() as inside:
        coordinator = site.spawn(
            [*inside, *COBEAM, "coordinator", "coordinator", "--monitor=127.0.0.1:8400"]
        )
        coordinator.expect("listens")
        for k in range(3):
            site.spawn([*inside, *COBEAM, "agent", f"station-{k}"])
        first = beams_of_all(site.host)
        stay(1.5)  # until each station has told of its first epoch's bytes
        counted = -metrics_within(inside, "127.0.0.1:8400").one("sent_bytes_total")
        carried, began = -ip_bytes(inside), time.monotonic()
        for number, scenario in enumerate(scenarios[1:], 1):
            cobeam.feed(site.host, scenario)
            last = cobeam.wait_for_beams(site.host)
            stay(began + number * period_s - time.monotonic())
        carried += ip_bytes(inside)
        # On a busy machine, the feeds fall behind, and the rows of one may begin two epochs.
        epochs = last.epoch - first.epoch
        period_s = (time.monotonic() - began) / epochs
        counted += metrics_within(inside, "127.0.0.1:8400").one("sent_bytes_total")

    def tracked(instants):
        replay = {"seconds": instants * period_s, "period_ms": 1e3 * period_s}
        return cobeam.track(WALKERS, algorithm, **replay, **options).traffic["wire_bytes"]

    predicted = tracked(epochs + 1) - tracked(1)
    print(f"interface {carried}, metrics {counted / carried:.3f}, track {predicted / carried:.3f}")
    assert (counted, predicted) == pytest.approx((carried, carried), rel=0.2)
