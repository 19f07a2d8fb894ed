"""Beams must be drawn where they really point, so these read the figures back."""

from dataclasses import replace

import numpy as np
import pytest

import cobeam
from cobeam.checking.scoring import mrt_beams
from cobeam.reporting import beam_plots
from cobeam.reporting.beam_plots import pattern_w
from cobeam_maths.slots import Slot
from scenarios.layout import Layout


def line_of_sight(azimuths_deg, angles_deg, antennas=16, spacing=0.5):
    """Stations 1 km apart, each with a user at a known angle and no cross links."""
    count = len(angles_deg)
    stations = np.column_stack([1000.0 * np.arange(count), np.zeros(count)])
    bearings = np.radians(np.add(azimuths_deg, angles_deg))
    users = stations + 200 * np.column_stack([np.cos(bearings), np.sin(bearings)])
    Q = np.zeros((count, count, antennas, antennas), complex)
    for k, angle in enumerate(np.radians(angles_deg)):
        h = np.exp(2j * np.pi * spacing * np.arange(antennas) * np.sin(angle))
        Q[k, k] = np.outer(h, h.conj())
    return cobeam.Scenario(Q, layout=Layout(stations, azimuths_deg, users, spacing))


def pointing_errors_deg(scenario):
    """Between the tip of each MRT lobe on the map, and the station's user."""
    figure = cobeam.plot(cobeam.evaluate(scenario, mrt_beams(scenario)), "map", scenario)
    layout, errors = scenario.layout, []
    lobes = figure.axes[0].collections[0].get_paths()
    for lobe, station, user in zip(lobes, layout.station_xy_m, layout.user_xy_m, strict=True):
        outline = (lobe.vertices - station) @ [1, 1j]
        tip = outline[np.abs(outline).argmax()]
        errors.append(np.angle(tip / ((user - station) @ [1, 1j]), deg=True))
    return np.abs(errors)


@pytest.mark.parametrize("spacing", [0.5, 0.35])
def test_a_lobe_on_the_map_points_at_its_user(spacing):
    scenario = line_of_sight([30, 150, 270, -10], [40, -25, 10, -50], spacing=spacing)
    assert pointing_errors_deg(scenario).max() < 3  # the element's gain pulls a little


def test_lobes_point_at_the_users_of_the_hex_model():
    # Scattering widens these beams, and the element's gain pulls them towards broadside.
    errors = pointing_errors_deg(cobeam.generate("hex", rings=1))
    assert np.median(errors) < 5
    assert errors.max() < 15


def test_the_pattern_is_the_power_that_a_user_in_that_direction_receives():
    scenario = line_of_sight([0], [33], antennas=5)
    beam = np.random.default_rng(0).normal(size=(1, 10)).view(complex)
    received = (beam.conj() @ scenario.Q[0, 0] @ beam.T).real
    assert pattern_w(beam, np.array([33.0]), 0.5) == pytest.approx(received)


def test_a_panel_peaks_at_its_marked_user_with_the_gain_of_the_array():
    scenario = line_of_sight([30, 150], [40, -25])
    figure = cobeam.plot(cobeam.evaluate(scenario, mrt_beams(scenario)), "beams", scenario)
    for axes, angle in zip(figure.axes, [40, -25], strict=True):
        angles, levels_db = axes.lines[0].get_data()
        assert angles[levels_db.argmax()] == pytest.approx(angle, abs=0.5)
        assert levels_db.max() == pytest.approx(10 * np.log10(16), abs=0.05)
        assert axes.lines[-1].get_xdata() == pytest.approx([angle])


@pytest.mark.parametrize("count", [12, 60])
def test_each_row_of_a_large_network_peaks_at_its_marked_user(count):
    angles = np.random.default_rng(0).uniform(-55, 55, count)
    scenario = line_of_sight(np.zeros(count), angles, antennas=4)
    axes = cobeam.plot(cobeam.evaluate(scenario, mrt_beams(scenario)), "beams", scenario).axes[0]
    rows, marked = axes.images[0].get_array(), np.array(axes.collections[0].get_offsets()[:, 0])
    peaks = np.linspace(-90, 90, rows.shape[1])[rows.argmax(axis=1)]
    assert peaks == pytest.approx(marked, abs=1)
    assert np.sort(marked) == pytest.approx(np.sort(angles))


def test_the_map_colours_users_by_rate_and_tells_quiet_and_missing_beams():
    scenario = line_of_sight([0, 0, 0], [10, 20, 30])
    result = cobeam.evaluate(scenario, mrt_beams(scenario) * [[1], [0.01], [1]])
    result = replace(
        result, slots=[result.slots[0]._replace(beams=result.beams * [[1], [1], [np.nan]])]
    )
    lobes, _, _, users, _ = cobeam.plot(result, "map", scenario).axes[0].collections
    assert np.array_equal(users.get_array(), result.rates)
    assert np.array_equal(users.get_offsets(), scenario.layout.user_xy_m)
    assert lobes.get_facecolor()[0, 3] > 0 == lobes.get_facecolor()[1, 3]
    assert not np.ptp(lobes.get_paths()[2].vertices, axis=0).any()


def test_the_map_of_another_network_is_refused_but_rounding_is_not():
    scenario = cobeam.generate("hex", rings=0)
    result = cobeam.evaluate(scenario, mrt_beams(scenario))
    for other in (cobeam.generate("hex", rings=0, seed=1), cobeam.generate("hex", rings=1)):
        with pytest.raises(cobeam.InputError, match="not computed on this scenario"):
            cobeam.plot(result, "map", other)
    rounded = replace(scenario, Q=scenario.Q * (1 + 1e-14))
    assert rounded.digest != scenario.digest
    assert cobeam.plot(result, "map", rounded).axes[0].get_xlabel() == "x (m)"


def test_the_schedule_shows_who_sends_when():
    scenario = line_of_sight([0, 0, 0], [10, 20, 30])
    tdma = cobeam.run(scenario, algorithm="tdma", in_process=True)
    beams = mrt_beams(scenario)
    slots = [Slot(0.25, np.arange(3), beams * [[0], [0], [1]], np.zeros(3))]
    slots.append(Slot(0.75, np.arange(3), beams * [[1], [1], [0]], np.zeros(3)))
    wanted = {
        tdma: [(0, 100 / 3, 0), (100 / 3, 200 / 3, 1), (200 / 3, 100, 2)],
        cobeam.evaluate(scenario, slots): [(0, 75, 0), (0, 75, 1), (75, 100, 2)],
    }
    for result, blocks in wanted.items():
        (drawn,) = cobeam.plot(result, "schedule").axes[0].collections
        boxes = [path.get_extents() for path in drawn.get_paths()]
        assert np.allclose([(box.x0, box.x1, box.y0 + 0.5) for box in boxes], blocks)
        assert np.allclose(drawn.get_array(), np.log2(1 - 16 * np.log(0.9)))


def test_on_the_horizon_rows_add_in_phase_and_slants_in_power():
    beam = np.ones((2, 3, 4))
    beam[1] *= -1
    power = beam_plots.pattern_w(beam.reshape(1, -1), np.array([0.0, 30.0]), 0.5, (2, 3, 4))
    assert np.allclose(power, [[2 * 12**2, 0]])


def test_the_report_of_a_city_stays_small(tmp_path):
    count = 2000
    rng, each = np.random.default_rng(0), np.arange(count)
    places = rng.uniform(0, 1e4, (count, 2))
    scenario = cobeam.Scenario(
        rng.uniform(1, 100, (count, 1, 1)) * np.eye(2),
        weights=rng.uniform(1, 2, count),
        link_station=each,
        link_user=each,
        layout=Layout(places, np.zeros(count), places + 50),
    )
    cobeam.report(
        cobeam.evaluate(scenario, mrt_beams(scenario)), tmp_path / "r.html", scenario=scenario
    )
    page = (tmp_path / "r.html").read_text()
    assert 'id="map"' in page and "median" in page
    assert page.count("<tr>") < 40 and len(page) < 1e6
