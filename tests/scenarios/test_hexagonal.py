from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.spatial.distance import pdist
from scipy.stats import norm

from cobeam_base.errors import InputError
from scenarios.generators.hexagonal import LocalScattering, grid
from scenarios.generators.tr38901 import UMa, element_gain_db
from scenarios.opening import generate, load


def loss_db(ground_m, clear):
    return UMa(3.5, 25).path_loss_db(np.array(ground_m), 1.5, np.array(clear))


def test_path_loss_at_known_points():
    ground_m = np.sqrt(200**2 - 23.5**2)
    assert_allclose(loss_db(ground_m, [True, False]), [89.50, 114.35], atol=0.006)
    before, after, far, farther = loss_db([560, 561, 5000, 50000], True)
    assert after - before == pytest.approx(0.025, abs=0.01)
    assert farther - far == pytest.approx(40, abs=0.01)
    assert_allclose(UMa(3.5, 25).clear_probability(np.array([5, 63]), 1.5), [1, 0.5485], 1e-4)
    assert_allclose(element_gain_db(np.array([0, 32.5, 180, 327.5]), 0), [8, 5, -22, 5])


@pytest.mark.parametrize("spread_deg", [14, 26])
@pytest.mark.parametrize("lag", [1, 7, 63])
def test_local_scattering_is_the_integral(spread_deg, lag):
    Q = LocalScattering(64, 0.5, spread_deg).covariances(np.array([40.0]), 64)[0]

    def integrand(x):
        return np.exp(1j * np.pi * lag * np.sin(np.radians(40 + spread_deg * x))) * norm.pdf(x)

    assert Q[lag, 0] == pytest.approx(
        quad(integrand, -8, 8, complex_func=True, limit=999)[0], abs=1e-8
    )
    assert np.trace(Q) == pytest.approx(64)


def test_rings_are_hexagonal():
    distances = pdist(grid(2, 500))
    assert (len(grid(2, 500)), np.isclose(distances, 500).sum()) == (19, 42)
    assert distances.min() == pytest.approx(500)


def test_each_user_lies_in_its_cell_and_hears_its_station_best():
    scenario = generate("hex", rings=2, seed=3)
    layout = scenario.layout
    distance = np.linalg.norm(layout.user_xy_m - layout.station_xy_m[:, None], axis=2)
    assert scenario.stations == 57
    assert_allclose(distance.diagonal(), distance.min(axis=0))
    assert distance.min() >= 35
    assert list(np.einsum("kjaa->kj", scenario.Q).real.argmax(axis=0)) == list(range(57))
    assert_allclose(
        10 * np.log10([scenario.power[0], scenario.noise[0]]) + 30, [49, -92], atol=0.02
    )


def test_gains_and_directions_at_the_users_own_coordinates():
    # Forty masts a metre apart, facing north, see users at 500 m and 30° to the left.
    sites = [[k, 0, 90] for k in range(40)]
    scenario = generate("hex", sites=sites, users=[[-230, 433]] * 40, antennas=4)
    gain_db = 10 * np.log10(scenario.Q[:, :, 0, 0].real)
    element_db = 8 - 12 * (30 / 65) ** 2 - 12 * ((12 - 2.7) / 65) ** 2
    assert np.median(gain_db) == pytest.approx(element_db - loss_db(500, False), abs=1)
    assert np.subtract(*np.percentile(gain_db, [75, 25])) / 1.349 == pytest.approx(6, abs=0.8)
    angles = np.arange(-90, 91)
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.radians(angles)), np.arange(4)))
    pattern = abs(steering.conj() @ np.linalg.eigh(scenario.Q[20, 20])[1][:, -1])
    assert 25 < angles[pattern.argmax()] < 45


def test_coordinates_from_tables(tmp_path):
    (tmp_path / "sites.csv").write_text("Name;Y (m);X (m)\nTower;0,5;10\n")
    scenario = generate("hex", sites=tmp_path / "sites.csv", antennas="2,4,3")
    assert scenario.layout.station_xy_m.tolist() == [[10, 0.5]] * 3
    assert [np.count_nonzero(scenario.Q[k, 0]) for k in range(3)] == [4, 16, 9]
    with pytest.raises(InputError, match="1 rows, but there are 3 stations"):
        generate("hex", sites=tmp_path / "sites.csv", users=[[0, 0]])
    assert "degrees" in generate("hex", sites=[[11.5, 48.1, 0]], users=[[11.6, 48.2]]).warnings[0]


@pytest.mark.parametrize(
    ("name", "stations"), [("random", 4), ("hex-21", 21), ("hex-57", 57), ("own-sites", 3)]
)
def test_the_examples_load_without_warnings(name, stations):
    scenario = load(Path(__file__).parents[2] / "examples" / f"{name}.toml")
    assert (scenario.stations, scenario.warnings) == (stations, ())


def test_a_planar_array_names_the_models_that_have_one():
    with pytest.raises(InputError, match="model uma or umi"):
        generate("hex", antennas="2x4")
