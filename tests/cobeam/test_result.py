import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from networks import paper_network
from scipy.io import loadmat, savemat

import cobeam


@pytest.fixture(scope="module")
def result():
    return cobeam.run(paper_network(), in_process=True, trace=True, max_rounds=2)


@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])
def test_a_saved_result_opens_whole(result, tmp_path, suffix):
    result.save(tmp_path / f"r{suffix}")
    assert cobeam.load_result(tmp_path / f"r{suffix}").to_dict() == result.to_dict()
    assert [path.name for path in tmp_path.iterdir()] == [f"r{suffix}"]


def test_exports_hold_the_beams_unconjugated_and_their_powers(result, tmp_path):
    for suffix in ("mat", "npz", "csv"):
        result.save(tmp_path / f"r.{suffix}")
    for arrays in (loadmat(tmp_path / "r.mat"), np.load(tmp_path / "r.npz")):
        assert np.array_equal(arrays["beams"], result.beams)
        assert np.allclose(arrays["power"].ravel(), np.linalg.norm(result.beams, axis=1) ** 2)
        assert np.allclose(arrays["peak_antenna_power"].ravel(), abs(result.beams).max(1) ** 2)
    with open(tmp_path / "r.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    entries = [complex(float(row["re"]), float(row["im"])) for row in rows]
    assert entries == result.beams.ravel().tolist()


def test_a_beam_out_of_reach_is_null_in_strict_json(result, tmp_path):
    beams = result.beams.copy()
    beams[1] = np.nan
    replace(result, slots=[result.slots[0]._replace(beams=beams)]).save(tmp_path / "r.json")
    document = json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
    assert document["beams"]["re"][1] is None and document["power"][1] is None
    assert np.array_equal(cobeam.load_result(tmp_path / "r.json").beams, beams, equal_nan=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_result_that_windows_saved_opens(result, tmp_path, encoding):
    text = json.dumps(result.to_dict(), indent=1).replace("\n", "\r\n")
    (tmp_path / "r.json").write_bytes(text.encode(encoding))
    assert cobeam.load_result(tmp_path / "r.json").utility == result.utility


def test_whole_numbers_may_have_a_point(result, tmp_path):
    document = json.loads(json.dumps(result.to_dict()), parse_int=float)
    (tmp_path / "r.json").write_text(json.dumps(document))
    assert repr(cobeam.load_result(tmp_path / "r.json")) == repr(result)


def test_a_damaged_matlab_result_is_refused_before_scipy_can_crash_on_it(result, tmp_path):
    path = tmp_path / "r.mat"
    savemat(path, {"result_json": json.dumps(result.to_dict())})
    whole = path.read_bytes()
    text_tag = whole.index(b"result_json") + 16
    for damaged in (whole[:text_tag] + b"\xee" + whole[text_tag + 1 :], whole[:-100]):
        path.write_bytes(damaged)
        with pytest.raises(cobeam.InputError, match="damaged"):
            cobeam.load_result(path)


@pytest.mark.parametrize("name", ["r.json", "r.npz", "r.mat"])
def test_a_foreign_file_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes(b"\x80\x04not a result")
    with pytest.raises(cobeam.InputError, match=name):
        cobeam.load_result(tmp_path / name)
