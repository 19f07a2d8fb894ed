"""Mbit/s, worked out by hand for links whose rates have a closed form."""

import json
from pathlib import Path

import numpy as np
import pytest
from commands import invoke
from networks import city_network
from numpy.testing import assert_allclose

import cobeam
from cobeam.comparing.comparison import load_comparison
from cobeam.results.result import from_dict
from cobeam_maths.slots import Slot
from scenarios.opening import demo

BUDGET = -np.log(0.9)
FORMATS = Path(__file__).parents[1] / "formats"


def apart(*rates):
    """Cells of one antenna that do not hear each other, with these rates, on 10 MHz."""
    gains = (2.0 ** np.array(rates) - 1) / BUDGET
    return cobeam.Scenario(np.diag(gains)[..., None, None], bandwidth_hz=10e6)


def run(scenario, algorithm="mrt", **options):
    return cobeam.run(scenario, algorithm=algorithm, in_process=True, **options)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [12, 54.57]),
        ({"downlink_share": 0.75}, [9, 0.75 * 54.57]),
        ({"radio": "shannon", "bandwidth_mhz": 5}, [10, 70]),
    ],
)
def test_a_link_carries_a_share_of_shannons_rate_up_to_its_peak(options, expected):
    scenario = apart(2, 14)
    for result in run(scenario, **options), cobeam.evaluate(scenario, [[1], [1]], **options):
        assert_allclose(result.rates, [2, 14])
        assert_allclose([result.rates_mbps, result.mrt_mbps], [expected, expected])
        assert result.to_dict()["utility_mbps"] == pytest.approx(np.mean(expected))


def test_the_peak_cuts_each_slot_and_not_their_average():
    scenario = apart(2, 14)
    assert_allclose(run(scenario, "tdma").rates_mbps, [6, 54.57 / 2])
    assert_allclose(run(scenario).tdma_mbps, [6, 54.57 / 2])

    # User 0 has a rate of 14 in one of MRT's slots, and is drowned in the other.
    Q = np.array([[(2**14 - 1) / BUDGET, 0, 0], [1e12, 0, 1]])[..., None, None]
    uneven = cobeam.Scenario(Q, serving=[0, 1, 1], bandwidth_hz=10e6)
    saved = from_dict(run(uneven, "tdma").to_dict(), "saved")
    assert saved.mrt_rates[0] == pytest.approx(7) and saved.mrt_mbps[0] == pytest.approx(54.57 / 2)


def test_without_a_bandwidth_there_are_no_mbit_s():
    result = run(city_network([0, 1]))
    assert (result.rates_mbps, result.utility_mbps, result.mrt_mbps) == (None, None, None)


def test_compare_ranks_by_what_the_radio_carries(tmp_path):
    scenario, users = apart(1, 20), np.arange(2)
    sent = {"strong": [0, 1], "both": [1, 2**-5]}  # 0 and 20 bit/s/Hz; or 1 and 10
    for name, amplitudes in sent.items():
        slot = Slot(1.0, users, np.array(amplitudes, complex)[:, None], np.zeros(2))
        cobeam.evaluate(scenario, [slot]).save(tmp_path / f"{name}.json")
    files = [tmp_path / f"{name}.json" for name in sent]
    assert [row["rank"] for row in load_comparison(*files).rows()] == [2, 1]
    shannon = json.loads(invoke("compare", *files, "--radio", "shannon", "--json"))
    assert [entry["row"]["rank"] for entry in shannon] == [1, 2]


def test_what_is_delivered_is_the_mbit_s_of_each_slot_less_its_failures():
    scenario = apart(2, 14)
    h = np.zeros((2, 2, 100, 1))
    h[0, 0, 25:] = h[1, 1, 50:] = 1e6
    reading = {"convention": "hermitian"}
    expected = np.array([0.75 * 12, 0.5 * 54.57]) / 2
    check = cobeam.verify(scenario, run(scenario, "tdma"), samples=h, **reading)
    assert_allclose(check.delivered_mbps, expected)
    (row,) = cobeam.compare(scenario, "tdma", in_process=True, samples=h, reading=reading).rows()
    assert row["delivered_mean_rate_mbps"] == pytest.approx(expected.mean())


def test_a_result_of_version_1_keeps_shannons_mbit_s():
    stored = json.loads((FORMATS / "result-2.json").read_text())
    stored["settings"]["bandwidth_mhz"] = 20
    old = from_dict(stored, "old")
    assert old.settings["radio"] == "shannon"
    assert_allclose(old.rates_mbps, 20 * np.array(stored["rates"]))


def test_a_track_takes_the_bandwidth_of_its_generator():
    source = {"model": "uma", "rings": 0, "antennas": 2}
    found = cobeam.track(source, "mrt@never", seconds=0.2, frames=20)
    halved = cobeam.track(source, "mrt@never", seconds=0.2, frames=20, downlink_share=0.5)
    mbps = found["mrt@never"].goodput_mbps
    assert mbps.any() and (mbps <= 0.6 * 20 * found.goodput * (1 + 1e-9)).all()
    assert_allclose(halved["mrt@never"].goodput_mbps, mbps / 2)
    assert "one NR layer on 20 MHz" in found.described()


@pytest.mark.parametrize(
    ("rings", "expected"),
    [(0, {"sca": 73.1, "tdma": 31.0, "mrt": 27.5}), (1, {"hub": 23.6, "mrt": 11.4})],
)
def test_urban_cells_give_the_mbit_s_of_an_independent_prototype(rings, expected):
    scenario = cobeam.generate("uma", rings=1) if rings else demo()
    found = {name: run(scenario, name, utility="geometric").utility_mbps for name in expected}
    assert found == pytest.approx(expected, rel=0.02)


def test_a_sweep_gives_the_mbit_s_of_a_run(tmp_path):
    network = {"model": "uma", "rings": 0, "antennas": 8, "rayleigh": True}
    study = {"scenario": network, "run": {"utility": "geometric", "algorithm": "hub"}}
    batched, driven = (
        cobeam.sweep(study | {"count_traffic": on}, tmp_path / str(on), draws=2, workers=1).table
        for on in (False, True)
    )
    assert_allclose(batched.utility_mbps, driven.utility_mbps, rtol=1e-4)
    assert (batched.utility_mbps <= 0.6 * 20 * batched.utility * (1 + 1e-9)).all()
