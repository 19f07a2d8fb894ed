"""Replays of small traces whose outcome is known."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from channel_files import gaussian
from commands import invoke
from numpy.testing import assert_allclose

import cobeam
from protocol.backhaul.ledger import CONNECTION_BYTES

DATA = {"axes": "station,user,antenna,time,subcarrier", "convention": "transpose"}
DATA |= {"power": 1, "noise": 0.1}
QUICK = DATA | {"window": 2, "solve_cost_ms": 1}
H = gaussian(2, 2, 2, 6, 40) * np.array([[1, 0.3], [0.3, 1]])[..., None, None, None]
FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture
def npy(tmp_path):
    def save(array):
        np.save(tmp_path / "h.npy", array)
        return tmp_path / "h.npy"

    return save


@pytest.mark.parametrize("algorithm", ["sca", "central"])
def test_under_the_sum_utility_a_user_returns_after_a_blockage(npy, algorithm):
    h = gaussian(2, 2, 4, 12, 32)
    h[1, 1] *= 10
    h[1, 1, :, 2:8] *= 1e-3
    found = cobeam.track(npy(h), algorithm, utility="sum", **QUICK)
    known = cobeam.load(npy(h), **DATA, select="time=9:11", loading_db=-30, estimate="plain")
    afresh = cobeam.run(known, algorithm=algorithm, in_process=True)
    promised = found.schemes[0].history["promised"]
    assert min(promised) < afresh.utility / 2
    assert promised[-1] == pytest.approx(afresh.utility, rel=0.2)


def test_fixed_rates_give_what_the_beams_meet_on_the_next_instant(npy):
    found = cobeam.track(npy(H), "mrt", step_db=0, **QUICK)
    assert 0 < found.schemes[0].update_ms < 100 / 40  # so new beams miss one frame
    results, delivered, failed = [], [], []
    for t in range(2, 6):
        known = cobeam.load(
            npy(H), **DATA, select=f"time={t - 2}:{t}", loading_db=-30, estimate="plain"
        )
        results.append(cobeam.run(known, algorithm="mrt", in_process=True))
        for frame in range(40):
            result = results[-2 if frame == 0 and t > 2 else -1]
            power = abs(np.einsum("kja,ka->kj", H[..., t, frame], result.beams)) ** 2
            own = power.diagonal()
            failed.append(np.log2(1 + own / (power.sum(axis=0) - own + 0.1)) < result.rates)
            delivered.append(np.where(failed[-1], 0, result.rates))
    assert found.epochs == 4
    assert_allclose(found.outage, np.mean(failed, axis=0))
    assert_allclose(found.goodput, np.mean(delivered, axis=0))
    assert found.utility == pytest.approx(np.sqrt(found.goodput.prod()))


def test_a_slow_backhaul_is_paid_in_stale_beams(npy):
    """One station's user jumps to the other antenna at instant 1, and the estimate at 2."""
    h = np.zeros((2, 2, 2, 7, 100), complex)
    h[1, 1, 0] = h[0, 0, 0, :1] = h[0, 0, 1, 1:] = 1
    options = QUICK | {"window": 1, "step_db": 0}
    hops = cobeam.run(cobeam.generate(stations=2), algorithm="mrt", in_process=True).hops
    for delay_ms, epochs in ((0, 6), (40, 6), (240, 4)):
        found = cobeam.track(npy(h), "mrt", **options, delay_ms=delay_ms / hops)
        took_ms = found.schemes[0].update_ms
        assert delay_ms < took_ms < delay_ms + 3
        assert found.outage == pytest.approx([(100 + np.ceil(took_ms)) / 600, 0])
        assert found.epochs == epochs


def test_beams_may_be_updated_seldom_or_never(npy):
    found = cobeam.track(npy(H), "mrt,mrt@2,mrt@never", **QUICK)
    assert [scheme.epochs for scheme in found.schemes] == [4, 2, 1]
    # Each update misses one frame of 2.5 ms, which is then as old as the interval.
    ages_ms = np.array([50, 100, 200]) - 2.5 / 2 + np.array([3 * 100, 200, 0]) / 160
    assert_allclose([scheme.age_ms for scheme in found.schemes], ages_ms)
    once = cobeam.track(npy(H), "mrt", update_every="never", **QUICK)
    assert_allclose(once.goodput, found["mrt@never"].goodput)


def test_links_that_stay_up_pay_their_handshakes_once_and_then_signs_of_life(npy):
    def wire_bytes(**options):
        return cobeam.track(npy(H), "mrt", **QUICK | options).traffic["wire_bytes"]

    one = cobeam.run(cobeam.load(npy(H), **DATA), algorithm="mrt", in_process=True).traffic
    assert cobeam.track(npy(H), "mrt", **QUICK).traffic["values"] == 4 * one.values
    first = wire_bytes(update_every="never")
    later = (wire_bytes() - first) / 3
    assert first > one.wire_bytes and later == pytest.approx(first - 4 * CONNECTION_BYTES, rel=0.02)
    idle = wire_bytes(update_every="never", period_ms=2600) - first  # 10.4 s, at two stations
    assert 250 < idle / 20 < 400, "a Status and its answer, in three packets"


def test_an_epoch_goes_on_from_the_last_beams(npy):
    steady = np.repeat(H[:, :, :, :1], 6, axis=3)
    found = cobeam.track(npy(steady), "sca", max_rounds=1, tolerance=0, **QUICK | {"noise": 1e-3})
    promised = found.schemes[0].history["promised"]
    assert promised[-1] > promised[0] * 1.0001


def test_several_users_missing_samples_and_every_kind_of_scheme(npy):
    h = gaussian(2, 3, 2, 4, 30)
    h[..., 7] = h[0, 1, 0, 3, 0] = np.nan
    names = ["hub", "sketch", "central-hub", "sca", "central", "tdma"]
    found = cobeam.track(npy(h), names, serving="0,0,1", max_rounds=2, **QUICK)
    for scheme in found.schemes:
        assert scheme.acknowledgements.tolist() == [58, 57, 58]
        failures = scheme.outage * scheme.acknowledgements
        assert_allclose(failures, 0.1 * scheme.acknowledgements - scheme.offset_db / 0.5)
        assert scheme.utility > 0


def test_frames_drawn_from_covariances_keep_the_promise(npy):
    Q = np.repeat(cobeam.generate(stations=2, antennas=2).Q[None], 3, axis=0)
    options = DATA | {
        "axes": "time,station,user,antenna,antenna",
        "loading_db": -200,
        "frames": 2000,
    }
    found = cobeam.track(npy(Q), "mrt", **options, window=1, step_db=0, in_process=True)
    assert found.outage == pytest.approx(0.1, abs=0.015)


def test_updates_pay_where_users_move():
    city = {"model": "uma", "rings": 0, "antennas": 4, "speed_kmh": 120, "indoor_share": 0}
    options = {"seconds": 4, "period_ms": 500, "in_process": True}
    found = cobeam.track(city, "mrt,mrt@never", **options, window=3)
    assert found["mrt"].utility > found["mrt@never"].utility
    assert found.time_s[-1] == 3.5
    assert any("window was ignored" in text for text in found.warnings)


def test_the_defaults_make_users_walk_and_keep_late_acknowledgements_stable():
    city = {"model": "uma", "rings": 0, "antennas": 2}
    found = cobeam.track(city, "mrt", seconds=0.2, ack_delay=49)
    assert "speed_kmh = 3" in found.source and found.settings["step_db"] == pytest.approx(4 / 49)
    assert "adaptation-overshoots" not in [caveat.code for caveat in found.caveats]
    given = cobeam.track(city, "mrt", seconds=0.2, ack_delay=49, step_db=0.5)
    assert "adaptation-overshoots" in [caveat.code for caveat in given.caveats]


def test_a_replay_starts_no_process(npy, monkeypatch):
    monkeypatch.setattr("subprocess.Popen.__init__", lambda *_, **__: pytest.fail("it did"))
    plain = cobeam.track(npy(H), "hub", **QUICK).to_dict()
    assert plain == cobeam.track(npy(H), "hub", **QUICK, in_process=True).to_dict()


def test_an_update_is_charged_its_measured_time_by_default(npy, monkeypatch):
    ticks = itertools.count()  # so all that is timed takes a second
    monkeypatch.setattr("cobeam.running.memory._processor_s", lambda: next(ticks))
    found = cobeam.track(npy(H), "central-hub", **DATA)
    assert found.schemes[0].update_ms > 1000 and "solve_cost_ms" not in found.settings


def test_a_bandwidth_gives_the_goodput_in_mbit_s(npy):
    found = cobeam.track(npy(H), "mrt@never", bandwidth_mhz=20, **QUICK)
    assert found.rows()[0]["mean, Mbit/s"] == pytest.approx(0.6 * 20 * found.goodput.mean())


def test_an_interrupt_keeps_what_was_played(npy):
    def stop(so_far, known):
        assert known.stations == 2
        if len(so_far.time_s) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        cobeam.track(npy(H), "mrt", progress=stop, **QUICK)
    shorter = cobeam.track(npy(H[:, :, :, :4]), "mrt", **QUICK)
    assert_allclose(caught.value.result.goodput, shorter.goodput)
    assert "only 2 of 4" in caught.value.result.described()


def test_a_bad_instant_is_named_and_loses_nothing(npy):
    h = H.copy()
    h[0, 1, 0, 4, 0] = np.inf
    with pytest.raises(cobeam.RunError, match=r"at 0\.2 s.*station 0 to user 1") as caught:
        cobeam.track(npy(h), "mrt", **QUICK)
    assert caught.value.result.epochs == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 6}, "Lower window"),
        ({"axes": "station,user,antenna,sample,subcarrier"}, "axis named time"),
        ({"algorithms": "mrt@often"}, "unless it is never"),
        ({"algorithms": "mrt,hob"}, "Did you mean hub"),
        ({"hold_out": 0.5}, "drop hold_out"),
        ({"step": 1}, "unknown setting"),
        ({"period_ms": 0}, "period_ms"),
    ],
)
def test_bad_input_is_named(npy, options, message):
    with pytest.raises(cobeam.InputError, match=message):
        cobeam.track(npy(H), **QUICK | options)


def test_the_command_saves_what_it_prints(npy, tmp_path):
    flags = [word for key, value in DATA.items() for word in (f"--{key}", value)]
    line = ["track", npy(H), *flags, "--in-process", "--out", tmp_path / "t.json"]
    printed = json.loads(invoke(*line, "--json"))
    assert printed == cobeam.load_track(tmp_path / "t.json").to_dict()
    assert (printed["epochs"], len(printed["goodput"]), len(printed["outage"])) == (2, 2, 2)
    assert printed["schemes"][0]["name"] == "hub"
    assert (printed["settings"]["utility"], printed["settings"]["loading_db"]) == ("geometric", -30)
    assert "site, kbit/s" in invoke(*line, "--algorithms", "mrt,tdma")


def test_a_track_that_cannot_be_written_is_saved_elsewhere(npy, tmp_path, monkeypatch):
    """The method puts a folder where the file should go."""
    monkeypatch.chdir(tmp_path)
    Path("spoil.py").write_text(
        "import os, cobeam\n"
        "os.makedirs('t.json', exist_ok=True)\n"
        + (FORMATS.parents[1] / "examples" / "leakage.py").read_text()
    )
    flags = [word for key, value in DATA.items() for word in (f"--{key}", value)]
    flags += ["--algorithm", "spoil.py:Leakage", "--max-rounds", 1, "--in-process"]
    with pytest.raises(cobeam.RunError, match="instead"):
        invoke("track", npy(H), *flags, "--out", "t.json")
    assert cobeam.load_track(next(tmp_path.glob("cobeam-result-*.json"))).epochs == 2


def test_numpy_options_and_an_infinite_beta_can_be_saved(npy):
    options = {"seed": np.int64(3), "utility": np.inf, "loading_db": np.int64(-20)}
    settings = cobeam.track(npy(H), "tdma", **options, **QUICK).to_dict()["settings"]
    assert [settings[name] for name in options] == [3, "max-min", -20]


def test_format_1_loses_nothing(tmp_path):
    stored = json.loads((FORMATS / "track-1.json").read_text()) | {"warnings": ["an old one"]}
    (tmp_path / "t.json").write_text(json.dumps(stored))
    opened = cobeam.load_track(tmp_path / "t.json").to_dict()
    stored["settings"] |= {"radio": "shannon", "downlink_share": 1}
    stored["schemes"] = [scheme | {"goodput_mbps": None} for scheme in stored["schemes"]]
    assert {name: opened[name] for name in stored} == stored | {"track_format": 2}


def test_format_2_loses_nothing(tmp_path):
    stored = json.loads((FORMATS / "track-2.json").read_text())
    cobeam.load_track(FORMATS / "track-2.json").save(tmp_path / "t.json")
    assert stored["caveats"] and json.loads((tmp_path / "t.json").read_text()) == stored


def test_a_caveat_of_many_epochs_is_given_once_and_counted(npy, tmp_path):
    found = cobeam.track(npy(H), "sca,sca@2", max_rounds=1, tolerance=0, **QUICK)
    (caveat,) = [one for one in found.caveats if one.code == "not-converged"]
    assert "4 of sca, 2 of sca@2" in caveat.text
    found.save(tmp_path / "t.json")
    assert cobeam.load_track(tmp_path / "t.json").caveats == found.caveats


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"track_format": 99}, "Upgrade cobeam"),
        ({"time_s": [0]}, "wrong length"),
        ({"schemes": [{}]}, r"schemes\[0\]"),
        ({"schemes": "hub"}, "damaged"),
        ({"target": [0.1]}, r"schemes\[0\].goodput"),
    ],
)
def test_a_damaged_track_is_refused(tmp_path, change, message):
    stored = json.loads((FORMATS / "track-1.json").read_text())
    (tmp_path / "t.json").write_text(json.dumps(stored | change))
    with pytest.raises(cobeam.InputError, match=message):
        cobeam.load_track(tmp_path / "t.json")


@pytest.mark.parametrize("damage", ["many", None, {}])
def test_a_damaged_nested_field_is_named_by_its_path(tmp_path, damage):
    stored = json.loads((FORMATS / "track-1.json").read_text())
    stored["schemes"][1]["traffic"]["site_kbps"][0] = damage
    (tmp_path / "t.json").write_text(json.dumps(stored))
    with pytest.raises(cobeam.InputError, match=r"schemes\[1\].traffic.site_kbps\[0\]"):
        cobeam.load_track(tmp_path / "t.json")


def test_the_report_keeps_names_as_text(tmp_path):
    stored = json.loads((FORMATS / "track-1.json").read_text())
    stored["name"] = stored["schemes"][0]["name"] = "<b>$x^"
    (tmp_path / "t.json").write_text(json.dumps(stored))
    page = cobeam.report(tmp_path / "t.json", tmp_path / "t.html").read_text()
    assert (page.count("<figure"), "<b>$x" in page) == (6, False)
    (line,) = cobeam.plot(tmp_path / "t.json", "utility", methods="mrt@never").axes[0].lines
    assert line.get_ydata().tolist() == stored["schemes"][1]["history"]["utility"]
