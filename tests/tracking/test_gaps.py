"""Recorded channels with holes in them."""

import numpy as np
import pytest
from channel_files import gaussian

import cobeam


def test_a_user_may_be_missing_for_a_whole_instant(tmp_path):
    h = gaussian(2, 2, 2, 5, 30)
    h[:, 1, :, 3] = np.nan
    np.save(tmp_path / "h.npy", h)
    data = {"axes": "station,user,antenna,time,subcarrier", "convention": "transpose"}
    found = cobeam.track(tmp_path / "h.npy", "mrt", window=2, power=1, noise=0.1, **data)
    assert found.schemes[0].acknowledgements.tolist() == [90, 60]


def test_a_trace_names_what_it_lacks_and_what_it_leaves_unread(tmp_path):
    Q = np.stack([cobeam.generate(stations=2, antennas=2).Q] * 12)
    np.savez(tmp_path / "t.npz", Q=Q, power=1, noise=1, serving=[1, 0])
    options = {"axes": "time,station,user,antenna,antenna", "algorithms": "mrt"}
    with pytest.raises(cobeam.InputError, match="Give convention="):
        cobeam.track(tmp_path / "t.npz", **options)
    track = cobeam.track(tmp_path / "t.npz", convention="hermitian", **options)
    assert "variables-unused" in [caveat.code for caveat in track.caveats]
