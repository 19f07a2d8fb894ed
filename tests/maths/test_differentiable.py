"""`cobeam.outage_rates`: the rates of `evaluate`, batched, and with a gradient."""

import numpy as np
import pytest

import cobeam


def networks(count, **options):
    scenarios = [
        cobeam.generate(stations=3, antennas=2, seed=seed, **options) for seed in range(count)
    ]
    beams = np.random.default_rng(0).normal(size=(count, 3, 2, 2)).view(complex)[..., 0]
    beams /= np.linalg.norm(beams, axis=-1, keepdims=True)
    return scenarios, np.stack([one.Q for one in scenarios]), beams


@pytest.mark.parametrize("snr_db", [-20, 10, 70])
@pytest.mark.parametrize("outage", [1e-6, 0.1, [0.01, 0.62, 0.3], 0.86, 0.999999])
def test_the_rates_are_those_of_evaluate(snr_db, outage):
    scenarios, Q, beams = networks(4, snr_db=snr_db, outage=outage)
    beams[0, 1] = 0
    expected = [cobeam.evaluate(*one).rates for one in zip(scenarios, beams, strict=True)]
    found = cobeam.outage_rates(Q, beams, scenarios[0].noise, outage)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=0)


def test_leading_axes_broadcast_and_each_user_has_its_noise():
    _, Q, beams = networks(4)
    noise = np.random.default_rng(1).uniform(0.1, 1, (4, 3))
    found = cobeam.outage_rates(Q, beams[:2, None], noise)
    expected = cobeam.evaluate(cobeam.Scenario(Q[3], noise[3]), beams[1]).rates
    assert found.shape == (2, 4, 3) and found[1, 3] == pytest.approx(expected, rel=1e-9)


def test_the_gradient_under_jax_agrees_with_finite_differences():
    import jax

    _, Q, beams = networks(2)
    parts, step = np.stack([beams.real, beams.imag]), 1e-6

    def total(parts):
        return cobeam.outage_rates(Q, parts[0] + 1j * parts[1], 0.1, [0.1, 0.5, 0.01]).sum()

    with jax.enable_x64():
        value, gradient = jax.jit(jax.value_and_grad(total))(parts)
    nudges = step * np.eye(parts.size).reshape(-1, *parts.shape)
    expected = [(total(parts + nudge) - total(parts - nudge)) / (2 * step) for nudge in nudges]
    assert float(value) == pytest.approx(total(parts), rel=1e-12)
    np.testing.assert_allclose(np.ravel(gradient), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beams": np.ones((2, 3))}, r"\(…, K, Nt\)"),
        ({"beams": np.ones((2, 3, 2)), "noise": np.ones((4, 3))}, "do not broadcast"),
        ({"outage": [0.1, 0.2]}, "do not broadcast"),
        ({"outage": 10}, "give 0.1"),
        ({"noise": -90}, "not dBm"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    _, Q, beams = networks(1)
    with pytest.raises(cobeam.InputError, match=message):
        cobeam.outage_rates(**{"Q": Q, "beams": beams} | change)
