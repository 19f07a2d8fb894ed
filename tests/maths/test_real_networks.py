import numpy as np
import pytest
from maths_helpers import assert_monotone, scaled, solve
from scipy.io import loadmat

import cobeam
from scenarios.opening import generate


def test_munich(shared_data):
    h = np.load(shared_data / "munich_sionna_rt.npy").astype(complex).reshape(4, 4, 8, -1)
    Q = scaled(np.einsum("jkas,jkbs->kjab", h.conj(), h) / h.shape[-1], 1, 10**-12.2)[None]
    assert solve(Q, "mrt")[0].rates == pytest.approx([0.2743, 1.7438, 0.1823, 16.0764], abs=1e-4)
    for algorithm in ("sca", "pricing", "parallel-pricing", "central"):
        for beta, known in ((0.0, 9.42), (1.0, 5.87)):
            outcome = solve(Q, algorithm, beta)[0]
            assert outcome.utility >= known and outcome.uncertified == 0


def test_the_books_sixteen_cells(shared_data):
    saved = loadmat(shared_data / "book_16_cells.mat")
    R = saved["R"][:, :, 0] * 10 ** (saved["channelGaindB"][0] / 10)
    Q = scaled(R.transpose(3, 2, 0, 1), 0.1, 10**-12.4)[None]
    assert solve(Q, "mrt")[0].utility == pytest.approx(0.9982, abs=1e-4)
    assert solve(Q, "sca", stop_on="utility")[0].utility == pytest.approx(1.055, abs=1e-3)


@pytest.mark.parametrize(("algorithm", "beta"), [("sca", 0.0), ("parallel-pricing", 1.0)])
def test_57_macro_cells(algorithm, beta):
    city = generate("hex", rings=2)
    outcome = solve(scaled(city.Q, city.power, city.noise)[None], algorithm, beta)[0]
    assert_monotone(outcome.history)
    assert outcome.stop == "converged" and outcome.uncertified < 0.01 * outcome.turns
    assert outcome.utility > 1.4 * outcome.history[0]


UNITS = {"power_dbm": 30, "noise_dbm": -92}
FILES = {
    "munich_sionna_rt.npy": {"preset": "sionna-rt", **UNITS},
    "book_16_cells.mat": {"preset": "mimo-book", "power_dbm": 20, "noise_dbm": -94},
    "two_cell_miso_simulated.mat": {
        "axes": "rx-antenna,antenna,user,station",
        "convention": "transpose",
        "serving": "strongest",
        "estimate": "plain",
        **UNITS,
    },
    "wifi_4x4_measured.mat": {
        "axes": "time,subcarrier,antenna,user",
        "convention": "transpose",
        "serving": "0,0,0,0",
        **UNITS,
    },
    "deepmimo_paths_?.npy": {"preset": "deepmimo-paths", **UNITS},
    "deepmimo_time_?.npy": {"preset": "deepmimo", "subcarriers": 512, **UNITS},
    "sionna_rt_taps.npy": {"preset": "sionna-rt-taps", **UNITS},
    "sionna_rt_cfr_pair.npy": {"preset": "sionna-rt", **UNITS},
    "quadriga_uma.mat": {"preset": "quadriga", **UNITS},
    "quadriga_two_carriers.mat": {
        "preset": "quadriga",
        "users": "0,1",
        "select": {"carrier": 0},
        **UNITS,
    },
}


@pytest.mark.parametrize("name", FILES)
def test_zf_subspace_serves_every_user_of_a_real_network(shared_data, name):
    scenario = cobeam.load(sorted(shared_data.glob(name)), **FILES[name])
    result = cobeam.run(scenario, algorithm="zf-subspace", in_process=True)
    assert (result.rates > 0).all() and np.isfinite(result.rates).all()
