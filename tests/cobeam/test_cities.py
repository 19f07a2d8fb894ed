"""Checking and scoring on listed links, with a bound on the rest, and with direct rays."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from networks import paper_network
from numpy.testing import assert_allclose

import cobeam


def ring(stations, antennas=1):
    """Each user hears its own station and the next one."""
    users = np.tile(np.arange(stations), 2)
    senders = np.r_[np.arange(stations), np.roll(np.arange(stations), 1)]
    Q = np.repeat([20.0, 1.0], stations)[:, None, None] * np.eye(antennas)
    return cobeam.Scenario(Q, link_station=senders, link_user=users, rest=0.5)


def with_rays(k_factor):
    scattered = paper_network(3, 2, seed=4).Q
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (3, 3, 2))
    mean = (
        np.exp(1j * phases)
        * np.sqrt(k_factor * np.einsum("kjaa->kj", scattered).real / 2)[..., None]
    )
    Q = scattered + mean[..., None] * mean[..., None, :].conj()
    return cobeam.Scenario(Q, noise=0.1 * (1 + k_factor), mean=mean)


@pytest.mark.parametrize("k_factor", [1, 30, 1000])
def test_rician_promises_fail_as_often_as_they_may(k_factor):
    scenario = with_rays(k_factor)
    result = cobeam.run(scenario, algorithm="pricing", utility="geometric", in_process=True)
    found = cobeam.verify(scenario, result)
    assert (result.fading, found.channels, found.ok) == ("rician", "rician", True)
    assert_allclose(found.outage, 0.1, atol=0.004)
    assert_allclose(cobeam.evaluate(scenario, result).rates, result.rates, rtol=1e-6)
    mrt = cobeam.run(scenario, algorithm="mrt", in_process=True)
    assert_allclose(result.mrt_rates, mrt.rates, rtol=1e-6)


def test_the_rayleigh_formula_can_be_asked_for_and_is_named():
    scenario = with_rays(30)
    beams = np.full((3, 2), 0.5)
    plain = cobeam.evaluate(scenario, beams, fading="rayleigh")
    assert plain.fading == "rayleigh" and "fading='rayleigh'" in plain.warnings[-1]
    assert_allclose(
        plain.rates, cobeam.evaluate(cobeam.Scenario(scenario.Q, scenario.noise), beams).rates
    )


def test_a_rest_that_fades_breaks_a_promise_that_took_it_for_noise():
    link = {"Q": 100.1 * np.eye(2)[..., None, None], "mean": 10 * np.eye(2)[..., None]}
    bounded, noisy = cobeam.Scenario(**link, rest=9), cobeam.Scenario(**link, noise=10)
    found = cobeam.verify(bounded, cobeam.evaluate(bounded, [[1], [1]]))
    assert found.ok and found.outage[0] == pytest.approx(0.1, abs=0.004)
    assert cobeam.verify(bounded, cobeam.evaluate(noisy, [[1], [1]])).broken == (0, 1)


def test_a_sparse_promise_is_tight_on_its_own_network_and_safe_on_the_full_one():
    full = cobeam.generate("hex", rings=1, antennas=2)
    sparse = full.keep_links(4)
    result = cobeam.run(sparse, algorithm="mrt", in_process=True)
    assert_allclose(cobeam.verify(sparse, result, draws=10_000).outage, 0.1, atol=0.012)
    found = cobeam.verify(full, result, draws=10_000)
    assert found.ok and found.outage.mean() < 0.095
    careless = cobeam.evaluate(replace(sparse, rest=0), result)
    assert not cobeam.verify(full, careless, draws=10_000).ok


def test_thousands_of_users_raise_no_false_alarm_and_need_no_square_table():
    scenario = ring(3000)
    tracemalloc.start()
    result = cobeam.evaluate(scenario, np.ones((3000, 1)))
    result.to_dict()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2, "as much as a byte for each pair of stations"
    found = cobeam.verify(scenario, result, draws=500)
    assert not found.broken and found.outage.max() > 0.135, "some are far out, by chance alone"
    assert found.outage.mean() == pytest.approx(0.1, abs=0.002)


def test_a_dense_method_on_too_many_stations_names_one_that_fits():
    with pytest.raises(cobeam.InputError, match=r"5,000 stations are too many.*hub"):
        cobeam.run(ring(5000), algorithm="sca")


def test_the_bound_refuses_a_city_before_it_builds_a_square_table():
    scenario = ring(5000)
    tracemalloc.start()
    with pytest.raises(cobeam.InputError, match=r"the bound works on every link.*5,000 stations"):
        cobeam.bound(scenario)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2
