"""Rician outage rates, against closed forms, quadrature and channels drawn at random."""

import tracemalloc

import numpy as np
import pytest
from scipy import integrate, stats

from cobeam_maths.outage import rayleigh, rician

GAINS = np.array([100.0, 3.0, 1.0, 0.3])
DRAWS = 100_000


def split(gains, factor):
    return gains * factor / (1 + factor), gains / (1 + factor)


def sinr(*args, **options):
    return np.expm1(rician.rates(*args, **options) * np.log(2))


def drawn(a, b, rng):
    """The power on each link, (DRAWS, n)."""
    scatter = rng.standard_normal((DRAWS, 2 * len(a))).view(complex)
    return abs(np.sqrt(a) + scatter * np.sqrt(b / 2)) ** 2


@pytest.mark.parametrize(
    ("outage", "expected"),
    [(0.1, [2.02559, 9.0274, 17.6335]), (1e-5, [1.88681e-4, 0.219723, 15.0003])],
)
def test_values_of_an_independent_implementation(outage, expected):
    a, b = split(GAINS, np.array([[0.0], [10.0], [1000.0]]))
    assert sinr(a, b, outage) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("outage", [1e-6, 0.1, 0.9])
def test_without_rays_it_is_the_rayleigh_rate_from_below(outage):
    gains = 10 ** np.random.default_rng(0).uniform(-8, 10, (50, 20))
    ratio = rician.rates(0 * gains, gains, outage) / rayleigh.user_rate(gains, 0, outage)
    assert 1 - 1e-4 < ratio.min() <= ratio.max() <= 1


@pytest.mark.parametrize("factor", [0.1, 1, 29, 31, 1e3, 1e5])
@pytest.mark.parametrize("outage", [1e-5, 0.1, 0.5])
def test_the_outage_by_quadrature_is_just_under_the_target(factor, outage):
    (a,), (b,) = split(np.array([50.0]), factor)
    threshold = sinr([a, 0.0], [b, 2.0], outage)

    def density(x):  # of failing while the one Rayleigh interferer has the power 2x
        return np.exp(-x) * stats.ncx2.cdf(2 * threshold * (1 + 2 * x) / b, 2, 2 * factor)

    edge = np.clip((a / threshold - 1) / 2, 0.01, 39)
    found = integrate.quad(density, 0, 40, points=[edge], epsabs=0, epsrel=1e-8, limit=200)[0]
    assert outage * (1 - 1e-5) < found <= outage


@pytest.mark.parametrize("factor_db", [0, 10, 20, 30])
def test_promises_fail_on_a_tenth_of_the_draws(factor_db):
    a, b = split(np.r_[GAINS, np.full(8, 0.2)], 10 ** (factor_db / 10))
    power = drawn(a, b, np.random.default_rng(factor_db))
    failed = np.mean(power[:, 0] < sinr(a, b, 0.1) * (1 + power[:, 1:].sum(1)))
    assert failed == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / DRAWS))


@pytest.mark.parametrize("factor_db", [0, 15, 30])
@pytest.mark.parametrize(("links", "their_factor"), [(1, 0), (2, 0), (6, 0), (1, 3), (3, 100)])
def test_promises_hold_whatever_the_rest_is_made_of(factor_db, links, their_factor):
    rng = np.random.default_rng(links)
    a, b = split(GAINS[[0, 3]], 10 ** (factor_db / 10))
    rest = drawn(*split(np.full(links, 0.8 / links), their_factor), rng).sum(1)
    own, other = drawn(a, b, rng).T
    failed = np.mean(own < sinr(a, b, 0.1, rest_share=0.8) * (0.2 + rest + other))
    assert failed < 0.1 + 4 * np.sqrt(0.09 / DRAWS)


@pytest.mark.parametrize(
    ("outage", "own_factor", "their_factor"), [(0.2, 2, 4), (0.3, 10, 4), (0.37, 1000, 20)]
)
def test_large_outages_hold_against_a_rest_with_a_ray(outage, own_factor, their_factor):
    """Such a rest does more harm than either noise or a Rayleigh link."""
    threshold = sinr(*split(GAINS[:1], own_factor), outage, rest_share=0.99)
    quantiles = (np.arange(500) + 0.5) / 500
    rest = 0.99 * stats.ncx2.ppf(quantiles, 2, 2 * their_factor) / (2 * their_factor + 2)
    needed = threshold * (0.01 + rest) / GAINS[0]
    failed = stats.ncx2.cdf(needed * (2 * own_factor + 2), 2, 2 * own_factor).mean()
    assert outage - 0.05 < failed <= outage


def test_a_fading_rest_costs_a_steady_signal_more_than_noise_does():
    a, b = split(GAINS[:1], 1000)
    as_a_link = sinr(np.r_[a, 0] / 0.2, np.r_[b, 0.8] / 0.2, 0.1)
    assert sinr(a, b, 0.1, rest_share=0.8) == pytest.approx(as_a_link, rel=1e-6)
    assert as_a_link < 0.6 * sinr(a, b, 0.1)


def test_the_cautious_rayleigh_rate_holds_on_any_rays():
    rng = np.random.default_rng(1)
    gains = 10 ** rng.uniform(-2, 4, (300, 3))
    a, b = split(gains, 10 ** rng.uniform(-2, 3, (300, 3)))
    cautious = rayleigh.user_rate(gains, 0, rician.cautious_outage(0.1))
    assert (rician.rates(a, b, 0.1) > cautious).all()


@pytest.mark.parametrize("outage", [1e-15, 0.1, 0.9])
def test_edge_cases_keep_their_promise(outage):
    a = np.array([[0.0, 5.0], [8.0, 0.0], [8.0, 0.0]])
    b = np.array([[0.0, 1.0], [0.0, 0.0], [1e-30, 0.0]])
    silent, *steady = sinr(a, b, outage)
    assert silent == 0
    assert all((7.9 if outage > 1e-9 else 0) < each < 8 for each in steady)


def test_padding_and_company_change_no_rate():
    rng = np.random.default_rng(2)
    a, b = split(10 ** rng.uniform(-1, 2, (2, 9, 6)), 10 ** rng.uniform(-1, 3, (2, 9, 6)))
    padding = [(0, 0), (0, 0), (0, 10)]
    together = rician.rates(np.pad(a, padding), np.pad(b, padding), [[0.1], [0.01]])
    alone = [rician.rates(a[1, user], b[1, user], 0.01) for user in range(9)]
    assert together[1] == pytest.approx(alone, rel=1e-6)


def test_memory_does_not_grow_with_the_points_of_all_users():
    a, b = split(np.tile(GAINS[:2], (200, 1)), 1e5)
    tracemalloc.start()
    rician.rates(a, b, 0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6  # one array of every user's 1,900 points would take 6 MB


def test_ray_gains_split_the_whole_gain():
    mean, scatter, beam = np.random.default_rng(3).standard_normal((3, 5, 8)).view(complex)
    Q = sum(each[:, :, None] * each[:, None, :].conj() for each in (mean, scatter))
    a, b = rician.ray_gains(Q, mean, beam)
    assert a == pytest.approx(abs((mean.conj() * beam).sum(1)) ** 2)
    assert b == pytest.approx(abs((scatter.conj() * beam).sum(1)) ** 2)
