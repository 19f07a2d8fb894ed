import zipfile
from pathlib import Path

import numpy as np
import pytest
from channel_files import TWO_CELLS, cells, gaussian, load_plain, save_mat, transposed_covariances
from numpy.testing import assert_allclose
from scipy.io import savemat

from cobeam_base.errors import InputError
from cobeam_base.options import spelling
from scenarios.opening import import_to, load, save_scenario
from scenarios.scenario import Scenario
from scenarios.spec import build_row, count_drops, from_table, read_samples

H = gaussian(2, 2, 3, 8, 5)  # station, user, antenna, time, subcarrier
Q = transposed_covariances(H)
PLAIN = {"axes": "station,user,antenna,time,subcarrier", "convention": "transpose"}
UNITS = {"power": 1, "noise": 1}


@pytest.fixture
def npy(tmp_path):
    def save(array, name="h.npy"):
        np.save(tmp_path / name, array)
        return tmp_path / name

    return save


def test_the_convention_must_be_stated_and_matters(npy):
    h = np.array([1, 1j])
    path = npy(h)
    with pytest.raises(InputError, match="convention='transpose'"):
        load_plain(path, axes="antenna")
    with spelling(flags=True), pytest.raises(InputError, match="--convention transpose"):
        load_plain(path, axes="antenna")
    for convention, gain in (("transpose", 2), ("hermitian", 0)):
        scenario = load_plain(path, axes="antenna", convention=convention)
        beam = np.linalg.eigh(scenario.Q[0, 0])[1][:, -1]
        assert abs(h @ beam) ** 2 == pytest.approx(gain)
        assert "only 1 sample" in scenario.warnings[0]


def test_only_complex_samples_need_a_convention_wherever_they_are_read(npy):
    table = {"file": npy(H), "axes": PLAIN["axes"]}
    with pytest.raises(InputError, match=r"states the convention,.* Give convention="):
        read_samples(table, Path())
    assert_allclose(load_plain(npy(H.real), axes=PLAIN["axes"]).Q, transposed_covariances(H.real))


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_axes(npy, seed):
    order = np.random.default_rng(seed).permutation(5)
    axes = [("station", "user", "antenna", "sample", "sample")[at] for at in order]
    scenario = load_plain(npy(H.transpose(order)), axes=axes, convention="transpose")
    assert_allclose(scenario.Q, Q)
    assert not scenario.warnings


def test_covariances_made_for_the_transpose_are_conjugated(npy):
    read = load_plain(npy(TWO_CELLS), axes="user,station,antenna,antenna", convention="transpose")
    assert_allclose(read.Q, TWO_CELLS.swapaxes(0, 1).conj())
    assert "with axes" in load_plain(npy(TWO_CELLS), convention="hermitian").warnings[0]


def test_sionna_drops_and_receive_antennas_are_never_averaged_unasked(npy, tmp_path):
    h = gaussian(3, 2, 2, 2, 3, 4, 5)  # drop, user, rx-antenna, station, antenna, time, subcarrier
    path = npy(h)
    with pytest.raises(InputError, match=r"drop=0.*average='drop'"):
        load_plain(path, preset="sionna")
    with pytest.raises(InputError, match=r"select='rx-antenna=0'.*average='rx-antenna'"):
        load_plain(path, preset="sionna", drop=2)
    table = {"file": "h.npy", "preset": "sionna", "select": {"rx-antenna": 1}}
    assert count_drops(table, tmp_path) == 3
    one = from_table(table | UNITS | {"drop": 2, "estimate": "plain"}, tmp_path)
    assert_allclose(one.Q, transposed_covariances(h[2, :, 1].swapaxes(0, 1)))
    pooled = load_plain(path, preset="sionna", average="drop,rx-antenna")
    assert_allclose(pooled.Q, transposed_covariances(h.transpose(3, 1, 4, 0, 2, 5, 6)))


def test_sionna_rt_samples_are_averaged_and_paths_added(npy):
    path = npy(H.swapaxes(0, 1)[:, None].astype(np.complex64))
    assert_allclose(load_plain(path, preset="sionna-rt").Q, Q, atol=1e-6)
    assert_allclose(load_plain(path, preset="sionna-rt-cir").Q, 8 * Q, atol=1e-5)
    assert not load_plain(path, preset="sionna-rt").warnings
    decaying = npy(H.swapaxes(0, 1)[:, None] * 0.5 ** np.arange(8)[:, None])
    assert "sionna-rt-cir" in load_plain(decaying, preset="sionna-rt").warnings[0]


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_quadriga_cells_are_receiver_by_transmitter(tmp_path, version):
    grid = cells((2, 2), lambda user, station: H[station, user].swapaxes(1, 2)[None])
    assert_allclose(
        load_plain(save_mat(tmp_path / "q.mat", version, H=grid), preset="quadriga").Q, Q
    )
    row = save_mat(tmp_path / "q.mat", version, H=grid.reshape(1, 4))
    with pytest.raises(InputError, match="Give axes too"):
        load_plain(row, preset="quadriga")


@pytest.mark.parametrize("named", [True, False])
def test_quadriga_mat_save_with_unequal_numbers_of_paths(tmp_path, named):
    h = H.copy()
    h[1, 0, :, 6:] = 0
    variables = {"ChannelDims": [1, 4, 1, 1] if named else [2, 2, 1, 1]}
    for number, (k, j) in enumerate(np.ndindex(2, 2), 1):
        paths = 6 if (k, j) == (1, 0) else 8
        variables[f"channel_{number:05}_Coeffs"] = h[k, j, None, :, :paths].astype(np.complex64)
        variables[f"channel_{number:05}_Name"] = f"Tx{k}_Rx{j}" if named else "link"
    savemat(tmp_path / "q.mat", variables)
    read = load_plain(tmp_path / "q.mat", preset="quadriga")
    assert_allclose(read.Q, 8 * transposed_covariances(h), atol=1e-5)


def test_deepmimo_files_one_a_station(npy):
    h = gaussian(2, 6, 3, 40)
    h[0, 4] = 0  # blocked
    paths = [npy(h[k, :, None] / np.sqrt(512), f"bs{k}.npy") for k in range(2)]
    with pytest.raises(InputError, match="or users with"):
        load_plain(paths, preset="deepmimo", subcarriers=512)
    with pytest.raises(InputError, match="subcarriers=512"):
        load_plain(paths, preset="deepmimo", users="5,4")
    read = load_plain(paths, preset="deepmimo", users="5,4", subcarriers=512)
    assert_allclose(read.Q, transposed_covariances(h[:, [5, 4]]))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_deepmimo_as_matlab_nests_it(tmp_path, version):
    h = gaussian(2, 3, 4, 1)

    def station(_, k):
        return {"user": cells((1, 3), lambda _, j: {"channel": h[k, j, None], "loc": np.ones(3)})}

    path = save_mat(tmp_path / "d.mat", version, data=cells((1, 2), station))
    read = load_plain(
        path, preset="deepmimo", variable="data.user.channel", users=[2, 0], subcarriers=1
    )
    assert_allclose(read.Q, transposed_covariances(h[:, [2, 0]]))


def test_the_books_R_is_scaled_and_picked_within_cells(tmp_path):
    A = gaussian(2, 3, 3, 4, 4)  # user in cell, cell, station
    R = (A @ A.conj().swapaxes(3, 4)).transpose(3, 4, 0, 1, 2)
    gain_db = np.random.default_rng(0).uniform(-120, -90, (2, 3, 3))
    path = save_mat(tmp_path / "r.mat", "v7", R=R, channelGaindB=gain_db)
    with pytest.raises(InputError, match="2 users in each cell"):
        load_plain(path, preset="mimo-book")
    stations, users = [2, 0], [1, 0]
    read = load_plain(path, preset="mimo-book", stations=stations, users=users)
    for k, j in np.ndindex(2, 2):
        link = (users[j], stations[j], stations[k])
        assert_allclose(read.Q[k, j], R[:, :, *link] * 10 ** (gain_db[link] / 10))
    with pytest.raises(InputError, match="channelGaindB"):
        load_plain(save_mat(path, "v7", R=R), preset="mimo-book", users=0)


def test_several_variables_and_joined_axes(tmp_path, npy):
    np.savez(tmp_path / "v.npz", bs10=H[1], bs2=H[0], note=np.ones((2, 2)))
    with pytest.raises(InputError, match=r"variable from: bs10 \(2, 3, 8, 5\)"):
        load_plain(tmp_path / "v.npz", **PLAIN)
    assert_allclose(load_plain(tmp_path / "v.npz", variable="bs*", **PLAIN).Q, Q)
    np.savez(tmp_path / "l.npz", **{f"H{k}{j}": H[k, j] for k, j in np.ndindex(2, 2)})
    axes = "station+user,antenna,time,subcarrier"
    assert_allclose(
        load_plain(tmp_path / "l.npz", variable="H*", axes=axes, convention="transpose").Q, Q
    )
    stacked, axes = npy(np.concatenate(H, axis=1)), "user,station:2+antenna,time,subcarrier"
    assert_allclose(load_plain(stacked, axes=axes, convention="transpose").Q, Q)


def test_selection_along_any_axis(npy):
    read = load_plain(npy(H), **PLAIN, select=["time=1:8:2", "4=0,3", "antenna=:2"], users="1,0")
    assert_allclose(read.Q, transposed_covariances(H[:, ::-1, :2, 1::2][..., [0, 3]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": "station,user,antenna"}, "5 axes. But 3 are named"),
        ({"axes": "station,usr,antenna,time,time"}, "Did you mean user"),
        ({"axes": "station,user,antenna,antenna,time"}, "differ in length"),
        ({"axes": "station,station,antenna,time,time"}, "station twice"),
        ({"users": "1,2"}, "no user 2"),
        ({"users": "1,1"}, "twice"),
        ({"users": "1"}, "1 users for 2 stations"),
        ({"select": "time=0:9"}, "runs past"),
        ({"select": "path=0"}, "no path axis"),
        ({"drop": 1}, "no drop axis"),
        ({"power": 1, "power_dbm": 30}, "not both"),
        ({"noise_db": 3}, "Did you mean noise_dbm"),
        ({"hold_out": 50}, "between 0 and 1"),
        ({"hold_out": 0.5, "hold_out_axis": "antenna"}, "does not count samples"),
        ({"hold_out": 0.5, "hold_out_blocks": 8}, "too few"),
    ],
)
def test_a_wrong_option_is_named(npy, options, message):
    with pytest.raises(InputError, match=message):
        load_plain(npy(H), **PLAIN | options)


def test_nan_subcarriers_are_dropped_and_counted(npy):
    h = H.copy()
    h[..., 2] = np.nan
    read = load_plain(npy(h), **PLAIN)
    assert_allclose(read.Q, transposed_covariances(np.delete(H, 2, axis=4)))
    assert "dropped 8 of 40" in read.warnings[0]
    for bad, message in ((np.nan, "every sample from"), (np.inf, "a sample from")):
        h[1, 0, 0] = bad
        with pytest.raises(InputError, match=f"{message} station 1 to user 0"):
            load_plain(npy(h), **PLAIN)


def test_signs_of_a_misread_are_pointed_out(npy):
    levelled = H / np.linalg.norm(H.reshape(2, 2, -1), axis=2)[..., None, None, None]
    assert "normalize" in load_plain(npy(levelled), **PLAIN).warnings[0]
    strong = npy(H * (1 + 9 * np.eye(2))[..., None, None, None])
    assert "Check users" in load_plain(strong, **PLAIN, users="1,0").warnings[0]
    assert "phase" in load_plain(npy(abs(H)), **PLAIN).warnings[0]


@pytest.mark.parametrize(("blocks", "held"), [(1, [6, 7]), (2, [3, 7])])
def test_held_out_blocks_stay_out_of_the_covariances(npy, blocks, held):
    options = PLAIN | {"hold_out": 0.25, "hold_out_blocks": blocks}
    read = load_plain(npy(H), **options)
    assert_allclose(read.Q, transposed_covariances(np.delete(H, held, axis=3)))
    samples = read_samples({"file": npy(H), **options}, Path())
    assert_allclose(samples.swapaxes(2, 3), H[:, :, :, held].reshape(2, 2, 3, -1).conj())


def test_loading_raises_only_the_cross_links(npy):
    added = load_plain(npy(H), **PLAIN, loading_db=-20).Q - Q
    assert_allclose(added[0, 1], 0.01 * np.trace(Q[0, 1]) / 3 * np.eye(3), atol=1e-14)
    assert_allclose(added[1, 1], 0, atol=1e-14)


def test_an_owner_makes_its_row_from_its_own_samples(npy):
    settings = {"convention": "transpose", "power_dbm": 33, "noise": "1,2", "loading_db": -20}
    expected = load(npy(H), axes=PLAIN["axes"], **settings).row(1)
    for array, axes in ((H[1], "user,antenna,time,subcarrier"), (H, PLAIN["axes"])):
        row, _ = build_row({"file": npy(array), "axes": axes, **settings}, Path(), 1)
        assert row.station == 1
        assert_allclose(row.scaled(), expected.scaled())


def test_a_row_warns_of_its_own_users_snr_and_of_no_other_user(npy):
    table = {"file": npy(H[1]), "axes": "user,antenna,time,subcarrier", "convention": "transpose"}
    assert build_row(table | UNITS, Path(), 1)[1] == []
    (caveat,) = build_row(table | {"power": 1, "noise": 1e-12}, Path(), 1)[1]
    assert (caveat.code, caveat.nodes) == ("snr-too-high", (1,))


def test_real_and_imaginary_parts_apart(npy, tmp_path):
    pair = np.stack([H.real, H.imag])
    named = PLAIN | {"axes": PLAIN["axes"] + ",complex"}
    assert_allclose(load_plain(npy(np.moveaxis(pair, 0, -1)), **named).Q, Q)
    assert_allclose(load_plain(npy(np.rec.fromarrays(pair, names="re,im")), **PLAIN).Q, Q)
    assert_allclose(load_plain(npy(pair.swapaxes(1, 2)[:, :, None]), preset="sionna-rt").Q, Q)
    for names in (("H_real", "H_imag"), ("ReH", "ImH"), ("real", "imag")):
        parts = dict(zip(names, pair, strict=True))
        assert_allclose(load_plain(save_mat(tmp_path / "p.mat", "v7", **parts), **PLAIN).Q, Q)
        assert_allclose(load_plain(save_mat(tmp_path / "s.mat", "v7", data=parts), **PLAIN).Q, Q)
    with pytest.raises(InputError, match="holds complex numbers"):
        load_plain(npy(np.stack([H, H], axis=-1)), **named)


def test_paths_and_taps_add_up_under_their_own_presets_and_the_others_warn(npy):
    taps = H * 0.2 ** np.arange(5)
    path = npy(taps.swapaxes(0, 1)[:, None])
    assert_allclose(load_plain(path, preset="sionna-rt-taps").Q, 5 * transposed_covariances(taps))
    for wrong in ("sionna-rt", "sionna-rt-cir"):
        assert "sionna-rt-taps" in load_plain(path, preset=wrong).warnings[0]
    paths = H[:, :, None, :, 0] / abs(H[:, :, None, :, 0]) * 0.9 ** np.arange(5)  # 3.7 dB apart
    expected = 5 * transposed_covariances(paths[:, :, 0])
    assert_allclose(load_plain(npy(paths), preset="deepmimo-paths", subcarriers=512).Q, expected)
    assert (
        "falls in order" in load_plain(npy(paths), preset="deepmimo", subcarriers=512).warnings[0]
    )


@pytest.mark.parametrize(("decay", "warns"), [(1, True), (0.8, False)])
def test_subcarriers_under_a_preset_for_paths_warn(npy, decay, warns):
    path = npy(gaussian(2, 1, 2, 16, 1, 12) * decay ** np.arange(12))
    warnings = load_plain(path, preset="sionna-rt-taps").warnings
    assert any(text.endswith("give the preset sionna-rt.") for text in warnings) == warns


def test_deepmimo_at_several_instants(npy):
    paths = [npy(H[k, :, None].swapaxes(3, 4) / 8, f"bs{k}.npy") for k in range(2)]
    assert_allclose(load_plain(paths, preset="deepmimo", subcarriers=64).Q, Q)


@pytest.mark.parametrize("named", [True, False])
def test_quadriga_carriers_are_not_stations(tmp_path, named):
    h = gaussian(2, 2, 2, 3, 4)  # carrier, station, user, antenna, path
    variables = {"ChannelDims": [2, 2, 2, 1]}
    for number, (f, k, j) in enumerate(np.ndindex(2, 2, 2), 1):
        variables[f"channel_{number:05}_Coeffs"] = h[f, k, j, None]
        variables[f"channel_{number:05}_Name"] = f"F0{f + 1}-Tx{k}_Rx{j}" if named else "link"
    savemat(tmp_path / "q.mat", variables)
    with pytest.raises(InputError, match="select='carrier=0'"):
        load_plain(tmp_path / "q.mat", preset="quadriga")
    read = load_plain(tmp_path / "q.mat", preset="quadriga", select="carrier=1")
    assert_allclose(read.Q, 4 * transposed_covariances(h[1]))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize(("last", "factor"), [("path", 8), ("subcarrier", 1)])
def test_a_link_with_no_path_is_zero(tmp_path, version, last, factor):
    h = H[..., 0].copy()
    h[0, 1] = 0
    grid = cells((2, 2), lambda k, j: h[k, j, None] if h[k, j].any() else np.zeros((1, 3, 0)))
    path = save_mat(tmp_path / "b.mat", version, H=grid)
    read = load_plain(path, axes=f"station,user,rx-antenna,antenna,{last}", convention="transpose")
    assert_allclose(read.Q, factor * transposed_covariances(h))


MANY = gaussian(2, 4, 3, 8, 5) * np.array([[3, 3, 1, 2], [1, 1, 3, 1]])[..., None, None, None]


@pytest.mark.parametrize(
    ("options", "users", "serving"),
    [
        ({"serving": "0,0,1,1"}, [0, 1, 2, 3], [0, 0, 1, 1]),
        ({"serving": np.array([1, 0, 0]), "users": "3,0,1"}, [3, 0, 1], [1, 0, 0]),
        ({"serving": "strongest"}, [0, 1, 2, 3], [0, 0, 1, 0]),
        ({"serving": "Strongest", "power": "1,6"}, [0, 1, 2, 3], [0, 0, 1, 1]),
    ],
)
def test_several_users_a_station(npy, options, users, serving):
    read = load_plain(npy(MANY), **PLAIN, **options)
    assert_allclose(read.Q, transposed_covariances(MANY[:, users]))
    assert (read.serving.tolist(), read.warnings) == (serving, ())


@pytest.mark.parametrize(
    ("serving", "message"),
    [
        (None, "serving='strongest'"),
        ("0,0,1", "3 entries for 4 users"),
        ("1,1,2,2", "no serving station 2"),
        ("best", "Choose from: strongest"),
        ("cell", "axis named cell"),
    ],
)
def test_a_wrong_serving_is_named(npy, serving, message):
    with pytest.raises(InputError, match=message):
        load_plain(npy(MANY), **PLAIN, serving=serving)


def test_a_toml_serves_and_keeps_links(npy, tmp_path):
    npy(MANY)
    keys = PLAIN | UNITS | {"estimate": "plain"}
    keys |= {"file": "h.npy", "serving": [0, 0, 0, 0], "keep_links": 1}
    (tmp_path / "s.toml").write_text("".join(f"{key} = {v!r}\n" for key, v in keys.items()))
    read = load(tmp_path / "s.toml")
    assert (read.stations, read.link_station.tolist()) == (2, [0, 0, 0, 0])
    assert_allclose(read.rest, np.linalg.eigvalsh(transposed_covariances(MANY)[1])[:, -1])
    assert "station 1: serves no user" in read.warnings[0]


def test_every_user_of_the_books_cells(tmp_path):
    gain_db = np.random.default_rng(0).uniform(-120, -90, (2, 3, 3))  # user, cell, station
    R = np.broadcast_to(np.eye(2)[..., None, None, None], (2, 2, 2, 3, 3))
    path = save_mat(tmp_path / "r.mat", "v7", R=R, channelGaindB=gain_db)
    read = load_plain(path, preset="mimo-book", stations="2,0", serving="cell")
    assert read.serving.tolist() == [0, 0, 1, 1]
    expected = gain_db[:, [2, 0]][:, :, [2, 0]].T.reshape(2, 4)
    assert_allclose(10 * np.log10(read.Q[:, :, 0, 0].real), expected)


@pytest.mark.parametrize("extra", [{}, {"serving": "strongest", "keep_links": 1}])
def test_a_row_with_several_users(npy, extra):
    table = (
        PLAIN | {"power": 1, "serving": "0,0,1,0", "noise": "1,2,3,4", "loading_db": -20} | extra
    )
    expected = load(npy(MANY), **table).row(1)
    assert_allclose(
        build_row(table | {"file": npy(MANY)}, Path(), 1)[0].scaled(), expected.scaled()
    )
    own = table | {"file": npy(MANY[1]), "axes": "user,antenna,time,subcarrier"}
    if extra:
        with pytest.raises(InputError, match="every station's channels"):
            build_row(own, Path(), 1)
    else:
        assert_allclose(build_row(own, Path(), 1)[0].scaled(), expected.scaled())


def test_held_out_samples_of_several_users(npy, tmp_path):
    table = PLAIN | UNITS | {"file": npy(MANY), "serving": "0,0,1,1", "hold_out": 0.5}
    samples = read_samples({"file": import_to(table, tmp_path / "s.mat")[1]}, Path())
    assert_allclose(samples.swapaxes(2, 3), MANY[:, :, :, 4:].reshape(2, 4, 3, -1).conj())
    assert load(tmp_path / "s.mat").serving.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("names", [("H_real", "H_imag"), ("Hr", "Hi"), ("H_I", "H_Q")])
def test_parts_that_a_pattern_or_a_shell_lists_are_paired_by_name(npy, tmp_path, names):
    parts = dict(zip(names, (H.real, H.imag), strict=True))
    np.savez(tmp_path / "p.npz", **parts)
    named = PLAIN | {"axes": "complex," + PLAIN["axes"]}
    assert_allclose(load_plain(tmp_path / "p.npz", variable="H*", **named).Q, Q)
    files = sorted(npy(part, f"{name}.npy") for name, part in parts.items())
    assert_allclose(load_plain(files, **named).Q, Q)


def test_a_pattern_joins_the_parts_that_it_matches(tmp_path):
    parts = {f"bs{k}_{part}": getattr(H[k], part) for k in range(2) for part in ("real", "imag")}
    np.savez(tmp_path / "p.npz", **parts)
    assert_allclose(load_plain(tmp_path / "p.npz", variable="bs*", **PLAIN).Q, Q)


def test_numbers_in_the_names_of_files_sort_as_numbers(npy):
    h = gaussian(12, 12, 2, 4, 1)
    files = [npy(h[k], f"bs{k}.npy") for k in range(12)]
    in_a_locale = [files[k] for k in (0, 10, 11, *range(1, 10))]
    for listed in (sorted(files), in_a_locale):
        assert_allclose(load_plain(listed, **PLAIN).Q, transposed_covariances(h))
    assert_allclose(load_plain(files[::-1], **PLAIN).Q, transposed_covariances(h[::-1]))


@pytest.mark.parametrize("filler", [0, 300 - 70j])
def test_filler_on_unused_subcarriers_is_dropped_and_counted(npy, filler):
    h = np.insert(H, [0, 3], filler, axis=4)
    h[0, 1] = 0  # a blocked link never varies either, and stays zero
    read = load_plain(npy(h), **PLAIN)
    assert_allclose(read.Q, Q * np.array([[1, 0], [1, 1]])[..., None, None])
    assert "dropped 2 subcarrier(s)" in read.warnings[0]


def test_a_path_of_nan_is_absent_but_an_instant_of_nan_is_missing(npy):
    h = H.copy()
    h[0, 1, ..., 3:] = h[1, 0] = h[:, :, :, 7] = np.nan
    read = load_plain(npy(h), axes="station,user,antenna,time,path", convention="transpose")
    assert_allclose(read.Q, 5 * transposed_covariances(np.nan_to_num(h[:, :, :, :7])))


def test_five_axes_of_deepmimo_are_told_apart_or_both_named(npy):
    options = {"preset": "deepmimo", "subcarriers": 1, "serving": "0,0"}
    assert_allclose(load_plain(npy(H[0, :, None].swapaxes(3, 4)), **options).Q, Q[:1])
    with pytest.raises(InputError, match="several stations, or one at several instants"):
        load_plain(npy(H), **options)


def test_an_uplink_is_named_with_the_axes_that_read_it(npy):
    path = npy(H.swapaxes(1, 2)[:, :, :, None])
    axes = "station,antenna,user,rx-antenna,time,subcarrier"
    with pytest.raises(InputError, match=f"looks like an uplink.*{axes}"):
        load_plain(path, preset="sionna-rt")
    assert_allclose(load_plain(path, preset="sionna-rt", axes=axes).Q, Q)


def test_files_that_cannot_be_read_say_how_to_save_them(tmp_path):
    with zipfile.ZipFile(tmp_path / "h.pt", "w") as archive:
        archive.writestr("h/data.pkl", "")
    with pytest.raises(InputError, match=r"np\.save"):
        load(tmp_path / "h.pt")
    ends = {"link_station": [0, 0, 1], "link_user": [0, 1, 1]}
    savemat(tmp_path / "s.mat", {"Q": np.dstack([np.eye(2)] * 3), **ends})
    with pytest.raises(InputError, match=r"a sparse Q is \(L, Nt, Nt\)"):
        load(tmp_path / "s.mat")


@pytest.mark.parametrize(
    ("options", "missing"),
    [
        ({}, "the power or the noise or the convention,"),
        (UNITS, "the convention,"),
        ({"convention": "transpose", "power_dbm": 30}, "the noise,"),
        ({"convention": "transpose", "noise": 1}, "the power,"),
    ],
)
def test_an_import_assumes_nothing(npy, tmp_path, options, missing):
    np.savez(tmp_path / "dense.npz", Q=TWO_CELLS)
    np.savez(tmp_path / "served.npz", Q=TWO_CELLS, serving=[1, 0])
    for name in ("dense.npz", "served.npz"):
        with pytest.raises(InputError, match=f"nothing states {missing}"):
            import_to({"file": tmp_path / name, **options}, tmp_path / "s.npz")
        with pytest.raises(InputError, match=f"nothing states {missing}"):
            build_row({"file": tmp_path / name, **options}, Path(), 0)
        assert_allclose(load(tmp_path / name).Q, TWO_CELLS)  # as a scenario, it has defaults
        assert_allclose(load(tmp_path / name, convention="transpose").Q, TWO_CELLS.conj())
    with pytest.raises(InputError, match=f"nothing states {missing}"):
        load(npy(TWO_CELLS), **options)


def test_real_covariances_and_our_own_files_need_no_more(tmp_path):
    np.savez(tmp_path / "real.npz", Q=TWO_CELLS.real, power=2, noise=3)
    assert import_to({"file": tmp_path / "real.npz"}, tmp_path / "s.npz")[0].noise[0] == 3
    save_scenario(Scenario(TWO_CELLS), tmp_path / "own.npz")
    assert_allclose(import_to({"file": tmp_path / "own.npz"}, tmp_path / "s.npz")[0].Q, TWO_CELLS)


@pytest.mark.parametrize(
    ("name", "meant"),
    [("noise_power", "noise"), ("sigma2", "noise"), ("Ptx", "power"), ("epsilon", "outage")],
)
def test_a_misnamed_setting_is_refused_until_the_setting_is_stated(tmp_path, name, meant):
    np.savez(tmp_path / "s.npz", Q=TWO_CELLS, **{name: 0.2})
    with pytest.raises(InputError, match=f"{name} would not be read.*name it {meant}"):
        load(tmp_path / "s.npz")
    assert getattr(load(tmp_path / "s.npz", **{meant: 0.3}), meant)[0] == 0.3
