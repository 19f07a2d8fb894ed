"""Recorded channels with holes in them."""

import numpy as np
from channel_files import gaussian

import cobeam


def test_a_user_may_be_missing_for_a_whole_instant(tmp_path):
    h = gaussian(2, 2, 2, 5, 30)
    h[:, 1, :, 3] = np.nan
    np.save(tmp_path / "h.npy", h)
    data = {"axes": "station,user,antenna,time,subcarrier", "convention": "transpose"}
    found = cobeam.track(tmp_path / "h.npy", "mrt", window=2, power=1, noise=0.1, **data)
    assert found.schemes[0].acknowledgements.tolist() == [90, 60]
