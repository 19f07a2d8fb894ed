import shutil
import struct
import subprocess
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from channel_files import (
    Q0,
    TWO_CELLS,
    cells,
    gaussian,
    load_hermitian,
    load_plain,
    save_mat,
    transposed_covariances,
)
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

from cobeam_base.errors import InputError
from scenarios.importing.beams import read_array, read_beams
from scenarios.opening import generate, load, save_scenario

every_version = pytest.mark.parametrize("version", ["v5", "v7", "v7.3"])


@pytest.mark.parametrize("Q", [Q0, TWO_CELLS, TWO_CELLS.astype(np.complex64)])
@pytest.mark.parametrize("form", ["v5", "v7", "v7.3", "npy", "npz", "h5"])
def test_every_format_gives_the_same_array(tmp_path, form, Q):
    path = tmp_path / f"Q.{'mat' if form[0] == 'v' else form}"
    if form == "npy":
        np.save(path, np.asfortranarray(Q))
    elif form == "npz":
        np.savez_compressed(path, Q=Q)
    elif form == "h5":
        with h5py.File(path, "w") as file:
            file["run/Q"] = Q
    else:
        save_mat(path, form, Q=Q)
    scenario = load_hermitian(path) if form in ("npy", "h5") else load(path)
    assert np.array_equal(scenario.Q.reshape(Q.shape), Q)
    assert not scenario.warnings
    beam = np.array([1, 1j]) / np.sqrt(2)
    assert beam.conj() @ scenario.Q[0, 0] @ beam == pytest.approx(3)


@every_version
@pytest.mark.parametrize("stations", [1, 2])
def test_a_cell_array_lands_by_station_and_user(tmp_path, version, stations):
    Q = cells((stations, stations), lambda k, j: TWO_CELLS[k, j])
    read = load(save_mat(tmp_path / "c.mat", version, Q=Q)).Q
    assert np.array_equal(read, TWO_CELLS[:stations, :stations])


@every_version
def test_cells_of_different_sizes_are_stations_of_different_antennas(tmp_path, version):
    Q = cells((2, 2), lambda k, j: TWO_CELLS[k, j][: k + 1, : k + 1])
    path = save_mat(tmp_path / "c.mat", version, Q=Q)
    assert list(load(path).antennas) == [1, 2]
    with pytest.raises(InputError, match="swapped"):
        load(path, axes="user,station,antenna,antenna")


@every_version
def test_a_struct_holds_a_scenario(tmp_path, version):
    path = save_mat(tmp_path / "s.mat", version, net={"Q": TWO_CELLS, "noise": np.array([2.0, 3])})
    assert list(load(path).noise) == [2, 3]
    assert np.array_equal(load_hermitian(path, variable="net.Q").Q, TWO_CELLS)


@every_version
def test_dropped_last_axes_are_restored(tmp_path, version):
    h = gaussian(2, 2, 3, 1)
    path = save_mat(tmp_path / "h.mat", version, H=h)
    read = load_plain(path, axes="station,user,antenna,sample", convention="transpose")
    np.testing.assert_allclose(read.Q, transposed_covariances(h))
    gains = np.array([[1, 0.2], [0.3, 2]])
    assert np.array_equal(load(save_mat(path, version, Q=gains)).Q[:, :, 0, 0], gains)


def test_a_real_symmetric_matlab_matrix_is_ambiguous(tmp_path):
    path = save_mat(tmp_path / "q.mat", "v7", Q=np.array([[1.0, 2], [2, 1]]))
    with pytest.raises(InputError, match="axes='antenna,antenna'"):
        load(path)
    with pytest.raises(InputError, match="station 0 to user 0"):
        load_plain(path, axes="antenna,antenna")


def element(code, payload):
    return struct.pack("<II", code, len(payload)) + payload + bytes(-len(payload) % 8)


def mat_file(path, *fields):
    packed = zlib.compress(element(14, b"".join(fields)))
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"
    path.write_bytes(header + struct.pack("<II", 15, len(packed)) + packed)


@pytest.mark.parametrize("form", ["old class", "classdef", "v7.3"])
def test_a_class_object_is_named(tmp_path, form):
    path = tmp_path / "o.mat"
    if form == "old class":
        savemat(path, {"chan": MatlabObject(np.zeros((1, 1), [("coeff", float)]), "qd_channel")})
    elif form == "classdef":
        texts = (element(1, text) for text in (b"chan", b"MCOS", b"qd_channel"))
        mat_file(path, element(6, struct.pack("<II", 17, 0)), *texts)
    else:
        with h5py.File(save_mat(path, form, chan=np.zeros((6, 1))), "r+") as file:
            file["chan"].attrs["MATLAB_class"] = np.bytes_("qd_channel")
    with pytest.raises(InputError, match=r"chan is a MATLAB class object.*Export its numbers"):
        load(path)


@pytest.mark.parametrize("form", ["npz", "mat", "h5", "csv"])
def test_size_is_refused_from_the_header(tmp_path, form):
    path, shape = tmp_path / f"big.{form}", (2000, 2000, 64, 64)
    if form == "npz":
        with zipfile.ZipFile(path, "w") as archive, archive.open("Q.npy", "w") as member:
            header = {"descr": "<c16", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(member, header)
    elif form == "mat":
        flags, sizes = struct.pack("<II", 6, 0), struct.pack("<4I", *shape)
        mat_file(path, element(6, flags), element(5, sizes), element(1, b"Q"))
    elif form == "h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("Q", shape, complex, compression="gzip")
    else:
        path.write_text("station,user,row,column,value\n0,0,0,0,1\n1,1,99999,99999,1\n")
    with pytest.raises(InputError, match="the limit is 4 GiB"):
        load(path)


@pytest.mark.parametrize("form", ["v5", "v7", "v7.3", "npy", "npz"])
@pytest.mark.parametrize("share", [0, 0.02, 0.3, 0.6, 0.95])
def test_a_file_cut_short_is_named(tmp_path, form, share):
    path = tmp_path / f"Q.{'mat' if form[0] == 'v' else form}"
    if form[0] == "v":
        save_mat(path, form, Q=TWO_CELLS)
    else:
        (np.save if form == "npy" else np.savez)(path, TWO_CELLS)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=rf"{path.name}: .*(damaged|empty)"):
        load(path)


def test_a_wrong_tag_is_reported_and_crashes_nothing(tmp_path):
    path = save_mat(tmp_path / "c.mat", "v5", Q=cells((2, 2), lambda k, j: TWO_CELLS[k, j]))
    path.write_bytes(
        path.read_bytes().replace(struct.pack("<II", 9, 32), struct.pack("<II", 99, 32))
    )
    with pytest.raises(InputError, match="damaged"):
        load(path)


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "Q.npy", cells((1,), lambda _: {"a": 1}))
    np.savez(tmp_path / "Q.npz", Q=cells((1,), lambda _: {"a": 1}))
    for name in ("Q.npy", "Q.npz"):
        with pytest.raises(InputError, match="pickled"):
            load(tmp_path / name)


@every_version
def test_beams_keep_their_axes_and_phase(tmp_path, version):
    beams, many = gaussian(2, 3), gaussian(5, 2, 3)
    path = save_mat(tmp_path / "b.mat", version, beams=beams, many=many)
    assert np.array_equal(read_beams(path, 2, 3), beams)
    assert np.array_equal(read_array(path, "many"), many)
    with pytest.raises(InputError, match="without conjugating"):
        read_beams(path, 3, 2)


def test_a_vector_is_a_beam_only_where_it_cannot_be_misread(tmp_path):
    np.save(tmp_path / "w.npy", [1, 2j, 3, 4])
    assert read_beams(tmp_path / "w.npy", 1, 4).shape == (1, 4)
    with pytest.raises(InputError, match=r"must be \(2, 2\)"):
        read_beams(tmp_path / "w.npy", 2, 2)


@pytest.mark.system
@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_files_go_to_octave_and_back(tmp_path):
    scenario = generate(stations=2, antennas=3)
    save_scenario(scenario, tmp_path / "ours.mat")
    script = """
        load ours.mat; save -v7 again.mat; A = Q; Q = cell(2, 2);
        for k = 1:2, for j = 1:2, Q{k,j} = squeeze(A(k,j,:,:)); link(k,j).R = Q{k,j}; end, end
        save -v6 cells.mat Q noise; save -v7 structs.mat link; save text.mat Q; save -hdf5 h5.mat Q
        csvwrite('beams.csv', [1-2i, 3; 0.5i, -1]);
    """
    subprocess.run(["octave", "-q", "--eval", script], cwd=tmp_path, check=True)
    assert load(tmp_path / "again.mat").digest == scenario.digest
    assert load(tmp_path / "cells.mat").digest == scenario.digest
    structs = load_hermitian(
        tmp_path / "structs.mat", variable="link.R", axes="station,user,antenna,antenna"
    )
    assert np.array_equal(structs.Q, scenario.Q)
    assert read_beams(tmp_path / "beams.csv", 2, 2).tolist() == [[1 - 2j, 3], [0.5j, -1]]
    for name in ("text.mat", "h5.mat"):
        with pytest.raises(InputError, match="save -v7"):
            load(tmp_path / name)
