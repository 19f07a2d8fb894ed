"""Headers, units, index columns and labels, which every kind of table reads alike."""

import tracemalloc
import zipfile

import numpy as np
import pytest
from channel_files import Q0, gaussian, load_plain, transposed_covariances
from numpy.testing import assert_allclose

from cobeam.deploy.hosts import from_list
from cobeam_base.errors import InputError
from scenarios.importing.beams import read_beams
from scenarios.opening import generate
from scenarios.readers.csv_files import read_table
from scenarios.readers.hosts import read_hosts

H = 1e-5 * gaussian(40, 3)  # sample, antenna
Q = transposed_covariances(H.T[None, None])
SAMPLES = {"axes": "sample,antenna", "convention": "transpose"}


@pytest.fixture
def write(tmp_path):
    def save(*lines, name="t.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return save


def row(*cells):
    return ",".join(map(str, cells))


@pytest.mark.parametrize(
    ("header", "index", "warning"),
    [
        ("0,1,2", None, "row 1 only numbers the columns"),
        ("1,2,3", None, "row 1 only numbers the columns"),
        (",0,1,2", lambda n: n, "column number 1: not used"),
        ("Unnamed: 0,0,1,2", lambda n: n, "column 'Unnamed: 0'"),
        ("sample,ant0,ant1,ant2", lambda n: n, "column 'sample'"),
        ("# Time (s),a,b,c", lambda n: n / 8, "column 'Time (s)'"),
        ("rssi,h_1,h_2,h_3", lambda n: -60, "column 'rssi'"),
        ("Walk in the park", lambda n: n + 1, "column number 1"),
        ("time,0,1,2", lambda n: n / 8, "column 'time'"),
        ("Zeit,0,1,2", lambda n: n / 8, "column 'Zeit'"),
        ("-1,0,1", None, "row 1 only numbers the columns"),
        ("3.5e9,3.5001e9,3.5002e9", None, "row 1 only numbers the columns"),
        (",-1,0,1", lambda n: n, "column number 1"),
        ("", lambda n: n * 1e-6, "column number 1"),
        ("", lambda n: n * 7 % 40, "column number 1"),
        ("", lambda n: n**0.5, "column number 1"),
    ],
)
def test_a_header_and_an_index_are_not_data(write, header, index, warning):
    rows = [row(*h) if index is None else row(index(n), *h) for n, h in enumerate(H)]
    read = load_plain(write(header, *rows), **SAMPLES)
    assert_allclose(read.Q, Q)
    assert warning in read.warnings[0]


def test_a_real_phase_reference_is_data(write):
    turned = H * np.exp(-1j * np.angle(H[:, :1]))
    assert_allclose(load_plain(write(*(row(h[0].real, *h[1:]) for h in turned)), **SAMPLES).Q, Q)


def test_a_covariance_whose_first_row_is_whole_keeps_it(write):
    path = write("3,1,0", "1,2.5,-0.5j", "0,0.5j,2.5")
    assert load_plain(path, axes="antenna,antenna", convention="hermitian").Q[0, 0, 0].tolist() == [
        3,
        1,
        0,
    ]


def test_an_index_in_an_array_is_warned_of(tmp_path):
    np.save(tmp_path / "h.npy", np.column_stack([np.arange(40), H]))
    assert "select='antenna" in load_plain(tmp_path / "h.npy", **SAMPLES).warnings[0]
    assert_allclose(load_plain(tmp_path / "h.npy", **SAMPLES, select={"antenna": "1:4"}).Q, Q)


def test_numbered_headings_give_the_order_and_a_row_of_units_is_read(write):
    rows = [row(*h[::-1], "ok") for h in H]
    assert_allclose(load_plain(write("ant10,ant2,ant1,note", "V,V,V,-", *rows), **SAMPLES).Q, Q)
    with pytest.raises(InputError, match="is in db"):
        load_plain(write("ant10,ant2,ant1,note", "dB,dB,dB,-", *rows), **SAMPLES)


def test_whole_numbers_that_count_up_are_data_but_not_in_silence(write):
    read = load_plain(write("0,1", "5,-3", "2,7"), **SAMPLES)
    assert read.Q[0, 0, 0, 0] == pytest.approx(29 / 3)
    assert "counts up as a header does" in read.warnings[0]
    assert read_beams(write("0,1", "0.6,0.8"), 2, 2).tolist() == [[0, 1], [0.6, 0.8]]


@pytest.mark.parametrize("header", ["re0,im0,re1,im1,re2,im2", "a1_I,a1_Q,a2_I,a2_Q,a3_I,a3_Q"])
def test_columns_of_parts_are_joined(write, header):
    assert_allclose(load_plain(write(header, *(row(*h.view(float)) for h in H)), **SAMPLES).Q, Q)


def test_beams_under_pandas_labels_and_in_any_order(write):
    beams, warnings = gaussian(3, 2), []
    assert_allclose(read_beams(write(",0,1", *map(row, range(3), *beams.T)), 3, 2), beams)
    shuffled = write("station,w0,w1", *(row(k, *beams[k]) for k in (2, 0, 1)))
    assert_allclose(read_beams(shuffled, 3, 2, warnings), beams)
    assert [one.text for one in warnings] == ["t.csv: column 'station': not used."]


@pytest.mark.parametrize(
    "header",
    [
        "# station,user,row,column,re,im",
        "% station user row column re im",
        "BS_ID,UE index,Row no.,col,Real part (W),imag",
    ],
)
def test_headings_as_people_and_numpy_write_them(write, header):
    rows = [row(0, 0, *at, value.real, value.imag) for at, value in np.ndenumerate(Q0)]
    read = load_plain(write("# made on Monday", header, *rows), convention="hermitian")
    assert (read.Q[0, 0].tolist(), read.warnings) == (Q0.tolist(), ())


def test_labels_need_not_count_from_zero(write):
    h = gaussian(2, 2, 2, 3, 8)
    stations, users = ["site10", "site9"], [4711, 17]
    rows = [
        row(stations[k], users[j], a, t / 10, 3 * f - 12, value, "ok")
        for (k, j, a, t, f), value in np.ndenumerate(h)
    ]
    path = write("gnb,ue,antenna,time (s),subcarrier,value,note", *reversed(rows))
    read = load_plain(path, convention="transpose", select="time=1:")
    assert_allclose(read.Q, transposed_covariances(h[::-1, ::-1, :, 1:]))
    assert read.warnings[:3] == (
        "t.csv: column 'note': not used.",
        "t.csv: station site9, site10: numbered from 0 here, in that order.",
        "t.csv: user 17, 4711: numbered from 0 here, in that order.",
    )


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["cell,antenna,value", "0,0,1", "1,0,2"], "rows 2 and 3.*Column 'cell' is not used"),
        (["antenna,value (\u00b5V)", "0,1"], "is in .v"),
        (["antenna,value (dB)", "0,1"], "is in db"),
        (["antenna,re,im", "-,mV,mV", "0,1,0"], "is in mv"),
        (["sample,antenna,value", "0,0,1", "n/a,0,1"], "row 3, column 1"),
        (["mag0,phase0", "1.5,0.5"], "columns of phases"),
        (["re0,im0,re1", "1.5,0.5,2.5"], "needs one of imaginary parts"),
    ],
)
def test_channels_that_could_be_misread_are_refused(write, lines, message):
    with pytest.raises(InputError, match=message):
        load_plain(write(*lines), **SAMPLES)


@pytest.mark.parametrize(
    ("lines", "xy_m", "azimuth_deg"),
    [
        (["# x,y,azimuth", "0,0,10", "500,0,20"], 500, [10, 20]),
        (["x (km),y (km),az", "0,0,10", "1.5,0,20"], 1500, [10, 20]),
        (["Pos X in km,pos_y_km,azimuth_rad", "0,0,0", f"1.5,0,{np.pi}"], 1500, [0, 180]),
        (["x,y,azimuth", "[ft],[ft],[deg]", "0,0,10", "1000,0,20"], 304.8, [10, 20]),
        (["x,y,Azimuth (° clockwise from North)", "0,0,45", "500,0,180"], 500, [45, 270]),
        (["x,y,azimuth (clockwise from east)", "0,0,45", "500,0,90"], 500, [315, 270]),
        (["x,y,bearing", "0,0,0", "0,0,120"], 0, [90, 330]),
        (["x,y,Azimuth (degrees east of north)", "0,0,60", "500,0,270"], 500, [30, 180]),
        (["x,y,azimuth west of true north", "0,0,60", "500,0,270"], 500, [150, 0]),
        (["x,y,azimuth (north of east)", "0,0,60", "500,0,270"], 500, [60, 270]),
        (["Easting,Northing,Azimuth (°)", "0,0,0", "500,0,120"], 500, [90, 330]),
        (["Easting,Northing,azimuth (ccw from x)", "0,0,0", "500,0,120"], 500, [0, 120]),
        (["#,x,y,Direction", "1,0,0,15", "2,500,0,25"], 500, [15, 25]),
        (["x (m),y (m),azimuth", "0,0,0", "0.5,0,120"], 0, [0, 120]),
    ],
)
def test_sites_in_their_own_units_and_frame(write, lines, xy_m, azimuth_deg):
    layout = generate("hex", sites=write(*lines), antennas=1).layout
    assert_allclose(layout.station_xy_m, [[0, 0], [xy_m, 0]])
    assert_allclose(layout.azimuth_deg % 360, azimuth_deg)


@pytest.mark.parametrize("model", ["hex", "uma"])
def test_panels_a_few_metres_apart_share_a_mast(model):
    apart = [[0, 0, 0], [1.2, 0.5, 120], [0.3, -2, 240], [400, 0, 180], [402, 1, 60]]
    together = [[400 * (x > 9), 0, azimuth] for x, _, azimuth in apart]
    one, other = (generate(model, sites=sites, antennas=2) for sites in (apart, together))
    assert one.digest == other.digest
    in_km = generate(model, sites=[[0, 0, 0], [0.5, 0, 0]], antennas=2)
    assert "sites-too-near" in [caveat.code for caveat in in_km.caveats]


def workbook(path, rows):
    """The least that makes a .xlsx of one sheet."""

    def cell(value):
        if isinstance(value, str):
            return f'<c t="inlineStr"><is><t>{value}</t></is></c>'
        return f"<c><v>{value}</v></c>"

    def link(kind, target):
        kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
        attributes = f'Id="a" Type="{kinds}/{kind}" Target="{target}"'
        return f"<Relationships><Relationship {attributes}/></Relationships>"

    cells = "".join(f"<row>{''.join(map(cell, one))}</row>" for one in rows)
    sheets = '<sheets><sheet name="A" r:id="a"/></sheets>'
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("_rels/.rels", link("officeDocument", "xl/workbook.xml"))
        book.writestr("xl/workbook.xml", f'<workbook xmlns:r="r">{sheets}</workbook>')
        book.writestr("xl/_rels/workbook.xml.rels", link("worksheet", "a.xml"))
        book.writestr("xl/a.xml", f"<worksheet><sheetData>{cells}</sheetData></worksheet>")
    return path


def test_a_spreadsheet_reads_as_its_csv_does(tmp_path):
    rows = [["Sites; 2026"], ["x (km)", "y (km)", "azimuth"], [0, 0, 10], [1.125, 0, 20]]
    layout = generate("hex", sites=workbook(tmp_path / "s.xlsx", rows), antennas=1).layout
    assert layout.station_xy_m.tolist() == [[0, 0], [1125, 0]]
    rows = [[n, *map(str, h)] for n, h in enumerate(H)]
    assert_allclose(load_plain(workbook(tmp_path / "h.xlsx", rows), **SAMPLES).Q, Q)
    (tmp_path / "h.xlsx").write_text("x,y")
    with pytest.raises(InputError, match=r"not a \.xlsx"):
        load_plain(tmp_path / "h.xlsx", **SAMPLES)


def test_an_ignored_column_of_sites_is_named(write):
    read = generate("hex", sites=write("name,x,y,height", "a,0,0,30"), antennas=1)
    assert read.warnings[0] == "t.csv: column 'name', 'height': not used."


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["x,y,facing", "0,0,0", "0,0,120"], "rows 2 and 3.*'facing' is not used"),
        (["x,y", "2.35,48.85", "2.36,48.86", "-3.7,40.4"], "seem to be degrees"),
        (["x (deg),y (deg)", "2.35,48.85"], "no unit of length"),
        (["x,y,Panel orientation", "0,0,0", "500,0,120"], "seems to hold directions"),
        (["x,y,azimuth (clockwise)", "0,0,10"], "from where"),
    ],
)
def test_sites_that_could_be_misread_are_refused(write, lines, message):
    with pytest.raises(InputError, match=message):
        generate("hex", sites=write(*lines))


@pytest.mark.parametrize(
    "lines",
    [
        ["alpha", "beta:7500"],
        ["# the lab", "alpha,  # the coordinator", "", "beta:7500,"],
        ["alpha, beta:7500,"],
        ["Hostname;Port;room", "alpha;;1", "beta;7500;2"],
    ],
)
def test_hosts_as_people_list_them(write, lines):
    assert read_hosts(write(*lines))[0] == ["alpha", "beta:7500"]


def test_the_option_hosts_takes_a_file_a_trailing_comma_and_any_letter_case(write):
    listed = from_list("alpha, beta:7500,", 3)
    assert listed == from_list(str(write("alpha", "beta:7500", name="machines")), 3)
    assert [host.address for host in listed.hosts] == [("alpha", 7400), ("beta", 7500)]
    for name in ("LOCALHOST", "localhost."):
        assert from_list(name, 2).hosts[0].bind == ("127.0.0.1", 7400)
    with pytest.raises(InputError, match=r"absent\.txt: no such file"):
        from_list("absent.txt", 2)


def test_an_unused_column_of_hosts_is_a_caveat(write):
    placed = from_list(str(write("host,room", "alpha,1", "beta,2")), 3)
    assert [caveat.code for caveat in placed.caveats] == ["columns-unused"]


def test_a_port_needs_a_host_beside_it(write):
    with pytest.raises(InputError, match="row 3 has no host"):
        read_hosts(write("host,port", "alpha,7400", ",7500"))


def test_a_long_table_is_not_held_as_cells_of_text(write):
    rows = [row(*at, 0.5, -0.25) for at in np.ndindex(2, 2, 500, 8)]
    path = write("station,user,sample,antenna,re,im", *rows)
    read_table(path)  # for what it imports
    tracemalloc.start()
    try:
        read_table(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 320 * len(rows)


def test_the_first_bad_label_of_a_table_is_named(write):
    lines = ["station,antenna,value", "0,0,1", "z,0,1", "a,0,1"]
    with pytest.raises(InputError, match="row 3, column 1 holds 'z'"):
        read_table(write(*lines))


def test_a_second_word_beside_a_host_is_not_a_host(write):
    with pytest.raises(InputError, match="row 1 holds more than a host"):
        read_hosts(write("alpha slots=4", "beta slots=4"))


@pytest.mark.parametrize("name", [r"data\new.npz", r"runs\bs.mat", r"c:\temp\first.csv"])
def test_a_windows_path_that_is_valid_toml_gets_the_hint(write, name):
    with pytest.raises(InputError, match="Windows path") as caught:
        load_plain(write(f'file = "{name}"', name="s.toml"))
    assert name in str(caught.value)
