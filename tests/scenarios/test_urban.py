import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cobeam_base.errors import InputError
from scenarios import spec
from scenarios.generators.tr38901 import INDOOR, LOS, NLOS, UMa, UMi, element_gain_db
from scenarios.generators.urban.antennas import PortArray
from scenarios.generators.urban.city import City
from scenarios.generators.urban.paths import Fields
from scenarios.generators.urban.sites import Lattice
from scenarios.opening import generate, load, save_scenario
from scenarios.scenario import link_power

ROOT = Path(__file__).parents[2]


def heard_in_a_city(array, users, indoor_share=0.3, model=None):
    rng = np.random.default_rng(0)
    city = City(model or UMa(3.5, 25), Lattice(1, 500), array, rng)
    dropped = city.scatter(rng.integers(7, size=users), indoor_share, rng)
    return dropped, city.heard(dropped)


def test_umi_path_loss_and_walls_at_points_worked_by_hand():
    model = UMi(3.5, 10)
    ground_m = np.sqrt(100**2 - 8.5**2)  # 32.4 + 42 + 10.88, and 22.4 + 70.6 + 11.59
    assert_allclose(model.path_loss_db(ground_m, 1.5, [True, False]), [85.28, 104.59], atol=0.01)
    before, after = model.path_loss_db(np.array([210.1, 210.2]), 1.5, True)  # the breakpoint
    assert after - before == pytest.approx(0, abs=0.01)
    assert_allclose(model.wall_loss_db(np.array([False, True]), 0), [12.70, 26.85], atol=0.01)


def test_only_high_floors_have_high_clutter():
    uniform = np.linspace(0, 1, 10001)
    assert set(UMa(3.5, 25).clutter_height_m(300, 10.5, uniform)) == {1}
    heights, counts = np.unique(
        UMa(3.5, 25).clutter_height_m(300, 22.5, uniform), return_counts=True
    )
    high = 1.25 * 0.95**1.5 * 27 * np.exp(-2)
    assert heights.tolist() == [1, 12, 15, 18, 21]
    assert_allclose(
        counts / 10001, np.array([4, high, high, high, high]) / 4 / (1 + high), atol=1e-3
    )


@pytest.mark.parametrize("rings", [0, 2, 6])
def test_a_user_hears_the_nearest_image_of_each_near_site_once(rings):
    lattice, rng = Lattice(rings, 500), np.random.default_rng(0)
    places = lattice.scatter(rng.integers(len(lattice.places), size=200), rng)
    sites = lattice.heard_at(places)
    assert all(len(set(row)) == min(61, len(lattice.places)) for row in sites.tolist())
    turn = np.exp(1j * np.pi / 3)
    shift = 500 * np.exp(1j * np.pi / 6) * (rings + 1 + rings * turn)
    images = (shift * (np.arange(-2, 3)[:, None] + np.arange(-2, 3) * turn)).ravel()
    distance = np.abs(places[:, None, None] - lattice.places[sites][..., None] - images).min(axis=2)
    assert_allclose(np.abs(lattice.offsets(places, sites)), distance)
    assert_allclose(lattice.nearest_m(places), distance.min(axis=1))
    assert distance.max() < 500 * (4 + 0.58)


def test_sectors_point_at_neighbouring_sites():
    lattice = Lattice(1, 500)
    ahead = 500 * np.exp(1j * np.radians(lattice.azimuth_deg[:3]))
    assert_allclose(lattice.nearest_m(ahead), 0, atol=1e-9)


def test_fields_are_unit_normal_with_an_exponential_correlation():
    rng = np.random.default_rng(0)
    fields, sites = Fields(100, 40, rng), np.repeat(np.arange(100), 4)
    start, distances = 1e4 * rng.random(400), np.full((400, 40), 20.0)
    here = fields.at(sites, start + 0j, distances)
    for step_m in (0, 5, 20, 60):
        there = fields.at(sites, start + step_m * np.exp(1j), distances)
        assert np.mean(here * there) == pytest.approx(np.exp(-step_m / 20), abs=0.03)
    assert np.mean(np.abs(here) > 1.96) == pytest.approx(0.05, abs=0.01)


def test_only_outdoor_links_in_sight_have_a_ray():
    users, heard = heard_in_a_city(PortArray((1, 1, 1), 1, 0), 2000, indoor_share=0.5)
    paths = heard.paths
    assert_array_equal(paths.state == INDOOR, np.repeat(users.indoor, 7))
    assert_array_equal(paths.k_factor > 0, paths.state == LOS)
    k_db = 10 * np.log10(paths.k_factor[paths.state == LOS])
    assert (k_db.mean(), k_db.std()) == pytest.approx((9, 3.5), abs=0.6)


@pytest.mark.parametrize("state", [LOS, NLOS, INDOOR])
def test_a_covariance_is_the_mean_over_rays_at_the_elements(state):
    array = PortArray((2, 2, 3), subarray=2, tilt_deg=9)
    _, heard = heard_in_a_city(array, 40)
    in_state = heard.paths.state[heard.path] == state
    link = np.argmax(np.where(in_state, np.cos(heard.factors.azimuth - 0.5), -2))
    path = {name: value[..., heard.path[link]] for name, value in vars(heard.paths).items()}
    azimuth = heard.factors.azimuth[link]

    def ports(phi, theta):
        """Elements in 4 rows and 3 columns; each pair of rows is one tilted port."""
        row, column = np.mgrid[:4, :3][..., None]
        a = np.exp(1j * np.pi * (row * np.cos(theta) + column * np.sin(theta) * np.sin(phi)))
        a *= 10 ** (element_gain_db(np.degrees(phi), np.degrees(theta) - 90) / 20)
        w = np.exp(1j * np.pi * np.arange(2) * np.cos(np.radians(99))) / np.sqrt(2)
        return np.einsum("i,picn->pcn", w.conj(), a.reshape(2, 2, 3, -1)).reshape(6, -1)

    rng, count = np.random.default_rng(1), 40_000
    phi = (
        azimuth
        + np.tile(path["lobe_offsets"], count // 8)
        + rng.normal(0, path["lobe_width"], count)
    )
    a = ports(phi, rng.laplace(path["diffuse_zenith"], path["zenith_spread"] / 2**0.5, count))
    x, diffuse = path["leakage"], path["gain"] / (path["k_factor"] + 1)
    R = diffuse * np.kron([[1 + x, 1 - x], [1 - x, 1 + x]], a @ a.conj().T / count) / 2
    m = np.sqrt(diffuse * path["k_factor"] / 2) * np.tile(ports(azimuth, path["zenith"])[:, 0], 2)
    (Q,), (mean,) = array.covariances(heard.factors[[link]])
    ray = np.outer(m, m.conj())
    assert_allclose(np.outer(mean, mean.conj()), ray, rtol=1e-9)
    assert np.linalg.norm(Q - ray - R) < 0.04 * np.linalg.norm(R)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 8), (2, 3, 2)])
def test_traces_and_bounds_need_no_matrix(shape):
    array = PortArray(shape, subarray=3, tilt_deg=6)
    links = heard_in_a_city(array, 30)[1].factors
    levels = np.linalg.eigvalsh(array.covariances(links)[0])
    assert_allclose(array.trace(links), levels.sum(axis=1), rtol=5e-3)
    assert (array.top_bound(links) >= levels[:, -1] * (1 - 1e-12)).all()


def test_a_few_drops_lie_near_the_calibration():
    calibration = runpy.run_path(str(ROOT / "benchmarks" / "calibration.py"))
    for name, section in [("UMa", "7.8.1"), ("UMi", "7.8.2/1")]:
        levels = calibration["curves"](name, section, drops=3)
        for quantity in ("loss", "SIR"):
            points, tolerance = calibration["CURVES"][name, section, quantity]
            quartiles = np.percentile(levels[quantity], [25, 50, 75])
            # With so few users, chance adds up to 1 dB.
            assert_allclose(quartiles, points[2:5], atol=tolerance + 1)
    shares = calibration["shares"]("UMa", (1, 1, 8), drops=8)
    for state, expected in calibration["SHARES"]["UMa", (1, 1, 8)].items():
        assert_allclose(shares[state], expected, atol=0.08)


def test_the_defaults():
    scenario = generate("uma")
    assert (scenario.Q.shape, scenario.warnings) == ((21, 21, 8, 8), ())
    assert_allclose(10 * np.log10([scenario.power[0], scenario.noise[0]]), [19, -122], atol=0.02)
    assert (scenario.bandwidth_hz, scenario.link_mean.any()) == (20e6, True)
    rayleigh = generate("uma", rayleigh=True)
    assert rayleigh.mean is None
    assert_array_equal(rayleigh.Q, scenario.Q)
    assert generate("uma", seed=1).digest != scenario.digest == generate("uma", seed=0).digest
    assert load(ROOT / "examples" / "uma-57.toml", antennas=1).users == 228


def test_a_sparse_city_is_the_full_one_with_its_weak_links_bounded():
    settings = {"rings": 3, "antennas": 2, "power_dbm": 55, "seed": 3}
    sparse, full = generate("umi", **settings), generate("umi", keep_links=999, **settings)
    assert set(np.bincount(sparse.link_user)) == {64}
    assert set(np.bincount(full.link_user)) == {111}
    assert not full.rest.any()
    assert_allclose(sparse.link_Q, full.Q[sparse.link_station, sparse.link_user], rtol=1e-9)
    needed = full.keep_links(64).rest
    assert (sparse.rest >= needed * (1 - 1e-3)).all()  # near ties may be broken the other way
    dropped = np.linalg.eigvalsh(full.Q - sparse.Q)[..., -1]
    assert (sparse.rest >= full.power @ dropped).all()
    assert (sparse.rest < 1.05 * needed).all()


def test_each_cell_has_its_users_and_is_their_strongest(tmp_path):
    scenario = generate("uma", users_per_cell=3, antennas="2x2x2", subarray=4, tilt_deg=8)
    assert_array_equal(scenario.serving, np.repeat(np.arange(21), 3))
    assert_array_equal(link_power(scenario).reshape(21, 63).argmax(axis=0), scenario.serving)
    save_scenario(scenario, tmp_path / "s.mat")
    read = load(tmp_path / "s.mat")
    assert (read.digest, read.layout.array_shape) == (scenario.digest, (2, 2, 2))


def test_own_sites_and_users():
    sites = [[0, 0, 90], [0, 0, 270], [900, 0, 180]]
    assert generate("uma", sites=sites, users_per_cell=2).serving.tolist() == [0, 0, 1, 1, 2, 2]
    users = [[0, -40], [860, 0], [-20, 40], [-20, 40.01]]
    scenario = generate("uma", sites=sites, users=users, indoor_share=0)
    assert scenario.serving.tolist() == [1, 2, 0, 0]
    assert_allclose(scenario.layout.user_xy_m, users)
    near, nearby = scenario.Q[0, 2:]
    assert np.linalg.norm(near - nearby) < 0.1 * np.linalg.norm(near)
    left = np.exp(1j * np.pi * np.arange(8) * 20 / np.linalg.norm([20, 40, 23.5]))
    assert_allclose(scenario.mean[0, 2] / scenario.mean[0, 2, 0], left)
    twins = generate("uma", sites=[[0, 0, 0], [0, 0, 0]])
    assert (twins.stations, twins.users) == (2, 1)
    assert "station 1: fewer users" in twins.warnings[0]


def test_moving_users_keep_their_links_and_a_rest_that_bounds_every_instant():
    table = {"model": "uma", "antennas": 2, "speed_kmh": 36, "track_m": 30, "lobes": "drifting"}
    times_s = [0, 1, 3, 6]
    sparse = spec.moving_scenario(table | {"keep_links": 4}, Path(), times_s)
    full = spec.moving_scenario(table, Path())
    start = sparse(0)
    for time_s in times_s:
        now = sparse(time_s)
        assert_array_equal([now.link_station, now.link_user], [start.link_station, start.link_user])
        assert_array_equal(now.rest, start.rest)
        assert (now.rest >= now.power @ np.linalg.eigvalsh(full(time_s).Q - now.Q)[..., -1]).all()
    walked_m = np.linalg.norm(full(1).layout.user_xy_m - start.layout.user_xy_m, axis=1)
    assert np.median(walked_m) == pytest.approx(10)
    assert full(0).digest == full(6).digest == generate("uma", antennas=2).digest
    assert full(1).digest == generate(**table, time_s=1).digest
    with pytest.raises(InputError, match="not bounded"):
        spec.moving_scenario(table | {"keep_links": 4}, Path())(2)


def test_frozen_lobes_hold_a_beam_over_a_few_metres():
    losses_db = {}
    for lobes in ("frozen", "drifting"):
        table = {"model": "uma", "users_per_cell": 5, "speed_kmh": 3.6, "lobes": lobes}
        at = spec.moving_scenario(table, Path())
        before, after = (s.link_Q[s.network.direct_link] for s in (at(0), at(3)))
        beams = np.linalg.eigh(before)[1][..., -1]
        gains = np.einsum("ja,jab,jb->j", beams.conj(), after, beams).real
        losses_db[lobes] = np.percentile(
            10 * np.log10(np.linalg.eigvalsh(after)[:, -1] / gains), 90
        )
    assert losses_db["frozen"] < 0.5 < 3 < losses_db["drifting"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"height_m": 40}, "25 m high"),
        ({"tilt_deg": 6}, "subarray=4"),
        ({"site_distance_m": 50_000}, "over 5 km"),
        ({"carrier_ghz": 0.7, "bandwidth_mhz": 100}, "tenth of the carrier"),
        ({"users": [[1, 1]]}, "under 10 m"),
        ({"time_s": 5}, "speed_kmh"),
    ],
)
def test_settings_outside_the_model_are_warned_of(settings, message):
    assert any(message in text for text in generate("uma", rings=0, **settings).warnings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"antennas": "4x"}, "such as 4x8"),
        ({"antennas": "4x8x3"}, "such as 4x8"),
        ({"antennas": "4,8"}, "such as 4x8"),
        ({"antennas": "64x64"}, "too large"),
        ({"subarray": 10**9}, "too large"),
        ({"rings": 10**5}, "stations are too many"),
        ({"rings": 20, "antennas": "8x8"}, "Lower keep_links"),
        ({"users_per_cell": 10**9}, "users are too many"),
        ({"rings": 1, "sites": [[0, 0]]}, "not both"),
        ({"users": [[50, 0]], "users_per_cell": 2}, "drop users_per_cell"),
        ({"lobes": "fixed"}, "frozen"),
        ({"eta": 1}, "model='random'"),
    ],
)
def test_bad_settings_are_refused_before_any_work(settings, message):
    with pytest.raises(InputError, match=message):
        generate("uma", **settings)


@pytest.mark.parametrize("count", [1, 2, 7, 22])
def test_any_number_of_cells_stand_on_the_nearest_sites_without_wrap_around(count):
    scenario = generate("umi", stations=count, antennas=2)
    assert scenario.stations == scenario.users == count
    assert "no-wrap-around" in [caveat.code for caveat in scenario.caveats]
    distance_m = np.linalg.norm(scenario.layout.station_xy_m, axis=1)
    nearest = [0] * 3 + [200] * 18 + [200 * 3**0.5]
    assert distance_m == pytest.approx(nearest[:count], abs=1e-6)
    sectors = np.column_stack([scenario.layout.station_xy_m, scenario.layout.azimuth_deg])
    assert len(np.unique(sectors, axis=0)) == count


@pytest.mark.parametrize(("count", "rings"), [(3, 0), (21, 1)])
def test_the_number_of_cells_of_whole_rings_gives_those_rings(count, rings):
    counted = generate("uma", stations=count, antennas=2)
    assert counted.digest == generate("uma", rings=rings, antennas=2).digest
    assert not counted.caveats
    with pytest.raises(InputError, match="only one of"):
        generate("uma", stations=count, rings=rings)
