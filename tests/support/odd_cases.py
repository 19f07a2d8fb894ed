"""Seeded networks that are odd but legal, and what must hold of every method's answer on them."""

import warnings

import numpy as np

import cobeam
from cobeam.results.result import from_dict
from cobeam_maths.methods.registry import METHODS
from protocol.settings import applicable

SLACK = 1e-6


def odd_case(seed):
    """A small network, and the options of a run on it."""
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    stations, size = one_of(1, 2, 2, 3, 4), one_of(1, 1, 2, 3, 5)
    serving = np.arange(stations)
    if rng.random() < 0.4:  # some stations get several users, and some none
        serving = rng.integers(stations, size=rng.integers(1, stations + 3))
    users = len(serving)
    antennas = np.maximum(one_of(size, rng.integers(size + 1, size=stations)), [1] * stations)
    antennas[0] = size

    paths = rng.normal(size=(stations, users, size, 2 * one_of(1, 2, size + 1))).view(complex)
    paths *= (np.arange(size) < antennas[:, None])[:, None, :, None]
    level_db = one_of(-30, 0, 20, 60) + one_of(0, 10, 25) * rng.normal(size=(stations, users))
    scale = one_of(1.0, 1e-13)
    paths *= np.sqrt(scale * 10 ** (level_db / 10))[..., None, None]
    paths[rng.random((stations, users)) < one_of(0, 0, 0.3)] = 0
    if rng.random() < 0.1:  # every user is in one place
        paths[:] = paths[:, :1]
    paths[serving[0], 0, 0, 0] += np.sqrt(scale)  # somebody can be served
    weights = one_of(np.ones(users), 10 ** rng.uniform(-3, 0, users), rng.integers(2, size=users))
    weights[0] = 1
    scenario = cobeam.Scenario(
        paths @ paths.conj().mT,
        noise=scale * 10 ** rng.uniform(-1, 1, users),
        power=10 ** rng.uniform(-1, 1, stations),
        outage=one_of(0.1, 1e-7, 0.6, 10 ** rng.uniform(-7, -0.1, users)),
        weights=weights,
        antennas=antennas,
        serving=serving,
        mean=paths[..., 0] if rng.random() < 0.35 else None,
        bandwidth_hz=one_of(None, 20e6),
        per_antenna=one_of(False, False, True, rng.random(stations) < 0.5),
    )
    if rng.random() < 0.3:
        scenario = scenario.keep_links(one_of(1, 2))
    options = {
        "utility": one_of("sum", "sum", "geometric", "geometric", "harmonic", "max-min", 0.5),
        "max_rounds": one_of(1, 2, 3, 5),
    }
    options |= one_of({}, {}, {}, {"bits": 4}, {"slots": 1}, {"starts": 2})
    return scenario, options | {"warm_start": one_of(False, False, True)}


def rayleigh_outage(scenario, slot):
    """By the paper's (4), how often each promise of a slot fails, and the users' targets."""
    gains = np.einsum("ka,kjab,kb->kj", slot.beams.conj(), scenario.Q, slot.beams).real
    shared = not slot.in_turn and np.count_nonzero(slot.power) > 1
    for k in np.flatnonzero(slot.rates):
        j = slot.users[k]
        threshold = np.expm1(np.log(2) * slot.rates[k]) / gains[k, j]
        others = np.maximum(np.delete(gains[:, j], k), 0) * shared
        noise = scenario.noise[j] + shared * scenario.rest[j]
        exponent = threshold * noise + np.log1p(threshold * others).sum()
        yield -np.expm1(-exponent), scenario.outage[j]


def check(scenario, algorithm, options):
    """Run a method, and assert that it overstates nothing. False if it rightly refuses.

    With `warm_start`, the run that counts begins from the method's own answer.
    """
    options = applicable(options, algorithm) | ({"utility": "sum"} if algorithm == "wmmse" else {})
    if scenario.network.most_users > 1:
        options.pop("slots", None)
    is_warm = options.pop("warm_start", False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            result = cobeam.run(scenario, algorithm=algorithm, in_process=True, **options)
        except cobeam.InputError as error:
            limit = "does not exist" if algorithm == "zf" else "hold at most 138 dB"
            assert limit in str(error), error
            return False
        if is_warm:
            start = result
            result = cobeam.run(
                scenario, algorithm=algorithm, in_process=True, start=start, **options
            )
            if METHODS[algorithm].has_hub:
                assert result.utility >= 0.95 * start.utility, (result.utility, start.utility)
        result = from_dict(result.to_dict(), "saved")
    assert np.isfinite([result.utility, *result.rates, *result.history]).all()
    assert np.isclose(result.utility, result.utility_of(result.rates), SLACK, 0), "the utility"
    for slot in result.slots:
        assert (slot.power <= scenario.power * (1 + SLACK)).all(), "the power"
        each = scenario.power / np.where(scenario.per_antenna, scenario.antennas, 1)
        assert (abs(slot.beams.T) ** 2 <= each * (1 + SLACK)).all(), "the power of an antenna"
    if scenario.link_mean is None:
        for slot in result.slots:
            for outage, target in rayleigh_outage(scenario, slot):
                assert outage <= target * (1 + SLACK), f"an outage of {outage} for {target}"
    else:  # the Rician formula is itself held to quadrature, in test_rician.py
        exact = cobeam.evaluate(scenario, result)
        for slot, rated in zip(result.slots, exact.slots, strict=True):
            assert (slot.rates <= rated.rates * (1 + 1e-4)).all(), (slot.rates, rated.rates)
    return True
