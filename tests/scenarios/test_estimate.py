"""The cautious estimate: against its formula, what it guarantees, and the outages that follow."""

from pathlib import Path

import numpy as np
import pytest
from channel_files import gaussian
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

import cobeam
from cobeam_base.errors import InputError
from scenarios.estimate import estimate_links
from scenarios.spec import build_row

READING = {"axes": "station,user,time,antenna", "convention": "hermitian", "power": 1, "noise": 0.1}


def outer_mean(h):
    return h.T @ h.conj() / len(h)


def by_the_formula(h):
    """The direct and the cross estimate, and the spread, of one link's samples (N, n)."""
    Q, identity = outer_mean(h), np.eye(h.shape[1])
    t, runs = np.trace(Q).real / len(Q), np.array_split(h, min(4, len(h)))
    S, root = np.linalg.inv(sqrtm(Q + 1e-6 * t * identity)), sqrtm(Q)
    errors = [S @ (outer_mean(run) - Q) @ S for run in runs]
    W = sum(len(run) / len(h) * E @ E for run, E in zip(runs, errors, strict=True))
    W /= len(runs) - 1
    v = np.trace(Q @ W).real / np.trace(Q).real
    cross = root @ (identity + 2 * W) @ root + min(0.1, 0.01 * v / (1 - v)) * t * identity
    return root @ np.linalg.inv(identity + 2 * W) @ root, cross, v


@pytest.fixture
def load(tmp_path):
    def read(h, **options):
        np.save(tmp_path / "h.npy", h)
        return cobeam.load(tmp_path / "h.npy", **READING | options)

    return read


@pytest.mark.parametrize(("count", "antennas"), [(3, 2), (14, 3), (201, 5)])
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_the_formula_and_its_order(count, antennas, scale):
    h = scale * gaussian(count, antennas) @ gaussian(antennas, antennas, seed=1)
    direct, cross, spread = by_the_formula(h)
    found = estimate_links(np.stack([h, h])[:, :, None], [True, False])
    assert_allclose(found.cautious, [direct, cross], rtol=1e-7)
    assert_allclose(found.spread, spread)
    for larger, smaller in ((found.cautious[1], found.plain[1]), (found.plain[0], direct)):
        assert np.linalg.eigvalsh(larger - smaller).min() > 0


def test_missing_samples_dead_antennas_and_zero_links_change_nothing():
    h = gaussian(30, 3)
    padded = np.zeros((3, 33, 1, 4), complex)
    padded[0, :, 0, :3] = np.insert(h, [0, 0, 5], np.nan, axis=0)
    padded[1, :, 0, :3] = np.insert(h, [20, 30, 30], np.nan, axis=0)
    found = estimate_links(padded, [True, False, False])
    assert_allclose(found.cautious[:2, :3, :3], by_the_formula(h)[:2], rtol=1e-7)
    assert not found.cautious[:, 3].any()
    assert not found.cautious[2].any()
    assert (found.sample_count.tolist(), found.spread[2]) == ([30, 30, 33], 0)


@pytest.mark.parametrize("held", [{}, {"hold_out": 0.25, "hold_out_axis": "subcarrier"}])
def test_an_import_is_cautious_and_lets_time_run_slowest(load, held):
    h = gaussian(2, 2, 3, 8, 6)  # station, user, antenna, subcarrier, time
    read = load(h, axes="station,user,antenna,subcarrier,time", serving="1,0", **held)
    fitted = h[:, :, :, : 6 if held else 8].transpose(0, 1, 4, 3, 2).reshape(2, 2, -1, 3)
    for k, j in np.ndindex(2, 2):
        assert_allclose(read.Q[k, j], by_the_formula(fitted[k, j])[k == j], rtol=1e-7)
    assert_allclose(read.spread, [by_the_formula(fitted[1 - j, j])[2] for j in range(2)])
    assert (read.basis, read.sample_count.tolist()) == ("samples", [len(fitted[0, 0])] * 2)


def test_too_few_samples_are_refused_unless_the_plain_mean_is_asked_for(load):
    h = gaussian(1, 1, 3, 4)
    for few in (h, h[:, :, :1, :1]):
        with pytest.raises(InputError, match=r"too few.*estimate='plain'"):
            load(few)
        assert load(few, estimate="plain").basis == "unsettled"
    assert load(h * [1, 1, 1, 0]).sample_count == 3


def test_paths_at_one_instant_are_left_as_they_are(load):
    h = gaussian(1, 1, 3, 4)
    read = load(h, axes="station,user,path,antenna")
    assert_allclose(read.Q[0, 0], 3 * outer_mean(h[0, 0]))
    assert read.basis == "model"


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_direct_path_that_comes_and_goes_is_unsettled_in_files_and_rows(load, tmp_path, suffix):
    h = gaussian(2, 2, 400, 2)
    h[1, 1, 100:] *= 0.05
    cobeam.save_scenario(load(h), tmp_path / f"s.{suffix}")
    read = cobeam.load(tmp_path / f"s.{suffix}")
    assert (read.basis, read.sample_count.tolist()) == ("unsettled", [400, 400])
    assert ["cobeam track" in text for text in read.warnings] == [True]
    part = cobeam.load(tmp_path / f"s.{suffix}", stations=0)
    assert (part.basis, part.warnings) == ("samples", ())
    for station, basis in enumerate(["samples", "unsettled"]):
        row, caveats = build_row({"file": tmp_path / "h.npy", **READING}, Path(), station)
        assert (row.basis, len(caveats)) == (basis, station)
        assert_allclose(row.Q, read.Q[station])


def rayleigh_trial(load, seed, count, estimate):
    """The worst user's true outage, and the delivered rate, from `count` independent samples."""
    truth = cobeam.generate("random", stations=3, seed=seed)
    h = gaussian(3, 3, count, 8, seed=seed) @ np.linalg.cholesky(truth.Q).mT / np.sqrt(2)
    result = cobeam.run(load(h, estimate=estimate), utility="geometric", in_process=True)
    check = cobeam.verify(truth, result, draws=40_000)
    return check.outage.max(), np.exp(np.log(check.delivered).mean())


@pytest.mark.parametrize("count", [16, 80])
def test_promises_on_few_independent_samples_hold(load, count):
    assert all(rayleigh_trial(load, seed, count, "cautious")[0] <= 0.12 for seed in range(3))
    assert any(rayleigh_trial(load, seed, count, "plain")[0] > 0.12 for seed in range(3))


def test_caution_costs_little_on_many_samples(load):
    cautious, plain = (rayleigh_trial(load, 0, 800, how)[1] for how in ("cautious", "plain"))
    assert cautious > 0.96 * plain


@pytest.mark.parametrize(
    ("name", "serving", "basis", "outage", "delivered"),
    [
        ("munich_sionna_rt.npy", None, "samples", 0.057, 4.55),
        ("san_francisco_4x16_2users.npy", "0,0,1,1,2,2,3,3", "unsettled", 0.052, 2.38),
        ("florence_5x8_walk.npy", None, "unsettled", 0.953, 2.62),
    ],
)
def test_the_first_half_of_a_city_predicts_the_second(
    shared_data, name, serving, basis, outage, delivered
):
    reading = {"preset": "sionna-rt", "serving": serving, "hold_out": 0.5}
    scenario = cobeam.load(shared_data / name, power_dbm=30, noise_dbm=-92, **reading)
    result = cobeam.run(scenario, utility="geometric", in_process=True)
    check = cobeam.verify(scenario, result, samples=shared_data / name, **reading)
    assert scenario.basis == basis
    assert check.outage.max() == pytest.approx(outage, abs=0.01)
    assert np.exp(np.log(check.delivered).mean()) == pytest.approx(delivered, rel=0.03)
