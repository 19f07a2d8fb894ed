"""The two real traces, on which a fixed promise of 10% outage fails."""

import cobeam


def test_munich(shared_data):
    options = {"preset": "sionna-rt", "power_dbm": 30, "noise_dbm": -92, "in_process": True}
    found = cobeam.track(shared_data / "munich_sionna_rt.npy", **options)
    assert found.utility >= 7.8
    assert found.outage.max() <= 0.105


def test_wifi(shared_data):
    options = {"axes": "time,subcarrier,antenna,station+user", "convention": "transpose"}
    found = cobeam.track(
        shared_data / "wifi_4x4_measured.mat", **options, power=1, noise=0.1, in_process=True
    )
    assert found.utility >= 1.25
    assert found.outage.max() <= 0.105
