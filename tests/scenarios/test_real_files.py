"""Files written by MATLAB, Octave and Sionna themselves, against the values stated with them."""

import numpy as np
import pytest
from channel_files import load_plain
from numpy.testing import assert_allclose

from cobeam.checking.scoring import baseline_rates
from cobeam_base.errors import InputError
from scenarios.importing.beams import read_array
from scenarios.summary import summarise


def mrt_rates(scenario):
    return baseline_rates(scenario)[0][0]


def test_munich(shared_data):
    path = shared_data / "munich_sionna_rt.npy"
    scenario = load_plain(path, preset="sionna-rt", power_dbm=30, noise_dbm=-92)
    summary = summarise(scenario)
    assert [round(user["snr_db"]) for user in summary["users"]] == [46, 55, 29, 61]
    assert (summary["absent_links"], summary["warnings"]) == (3, [])
    assert_allclose(mrt_rates(scenario), [0.2743, 1.7438, 0.1823, 16.0764], atol=1e-4)


def test_the_book(shared_data):
    path = shared_data / "book_16_cells.mat"
    found = mrt_rates(load_plain(path, preset="mimo-book", power_dbm=20, noise_dbm=-94))
    assert_allclose([*found[:3], found.mean()], [0.4262, 0.3265, 0.5312, 0.9982], atol=1e-4)


def test_two_cells(shared_data):
    path = shared_data / "two_cell_miso_simulated.mat"
    options = {"axes": "rx-antenna,antenna,user,station", "convention": "transpose"}
    with pytest.raises(InputError, match="2 stations and 4 users"):
        load_plain(path, **options)
    traces = np.einsum("kjaa->kj", load_plain(path, **options, users="0,2").Q)
    assert_allclose(traces, [[19.064, 5.740], [7.746, 48.364]], atol=1e-3)
    whole = load_plain(path, **options, serving="strongest")
    assert whole.digest == load_plain(path, **options, serving="0,0,1,1").digest
    expected = [[19.064, 26.623, 5.740, 8.095], [7.746, 7.462, 48.364, 39.606]]
    assert_allclose(np.einsum("kjaa->kj", whole.Q), expected, atol=1e-3)


def test_wifi(shared_data):
    path = shared_data / "wifi_4x4_measured.mat"
    scenario = load_plain(
        path, axes="time,subcarrier,antenna,user", convention="transpose", users=2
    )
    assert_allclose(np.linalg.eigvalsh(scenario.Q[0, 0]), [0.046, 0.339, 0.750, 4.268], atol=1e-3)
    assert "dropped 220 of 2560" in scenario.warnings[0]


@pytest.mark.parametrize("version", ["v7", "v73"])
def test_matlab_types(shared_data, version):
    path = shared_data / f"matlab_types_{version}.mat"
    assert read_array(path, "complex_array").tolist() == [[1 + 2j], [2 + 4j], [4 + 8j]]
    assert read_array(path, "double_array").tolist() == [[1.1, 2.2, 3.3], [4.4, 5.5, 6.6]]
    with pytest.raises(InputError, match="sparse matrices"):
        read_array(path, "sparse_complex")
    with pytest.raises(InputError, match=r"cell_array\{1,1\} is no plain array"):
        read_array(path, "cell_array")
    with pytest.raises(InputError, match="with variable"):
        load_plain(path)
