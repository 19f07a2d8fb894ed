import numpy as np
import pytest
from random_networks import networks

from cobeam_maths import baselines
from cobeam_maths.outage.rayleigh import gains

pytestmark = pytest.mark.filterwarnings("error")


def test_zero_forcing_is_the_projection_of_a_rank_one_channel():
    h = np.random.default_rng(0).standard_normal((3, 8)).view(complex)
    h[2] *= 1e-6  # a weak link must be nulled too
    row = h[:, :, None] * h[:, None].conj()
    beam, exists = baselines.zf(row, 0)
    projected = h[0] - h[1:].T @ np.linalg.lstsq(h[1:].T, h[0])[0]
    assert exists
    assert abs(np.vdot(projected, beam)) == pytest.approx(np.linalg.norm(projected))


def test_padding_is_no_null_space():
    row = np.pad(networks(1, 2, 3)[0, 0], ((0, 0), (0, 2), (0, 2)))
    beam, exists = baselines.zf(row, 0)
    assert not exists and not beam.any()


def test_mrt_reaches_the_top_eigenvalue():
    row = networks(5, 2, 3)[:, 1]
    assert gains(row, baselines.mrt(row, 1)[..., None])[:, 1] == pytest.approx(10)


def test_tdma():
    _, rate = baselines.alone(np.diag([30.0, 2.0]), None, np.array(0.1), np.array(0.0))
    assert rate == pytest.approx(np.log2(1 - 30 * np.log(0.9)))


def test_starts_differ_are_feasible_and_ignore_the_batch():
    rows = np.pad(networks(3, 2, 3)[:, 0], ((0, 0), (0, 0), (0, 1), (0, 1)))
    beams = np.array([baselines.start_beam(rows, 0, start, 7, 0, 2) for start in range(6)])
    alone = np.array([baselines.start_beam(rows[1], 0, start, 7, 0, 2) for start in range(6)])
    assert beams[:, 1] == pytest.approx(alone)
    assert np.linalg.norm(alone, axis=-1) ** 2 == pytest.approx([1, 1, 1e-3, 1, 1, 1])
    assert not beams[..., -1].any()
    assert len(set(gains(rows[1], alone[..., None])[:, 0].round(6))) == 5  # MRT comes twice
