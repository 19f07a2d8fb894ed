import numpy as np
import pytest
from channel_files import TWO_CELLS, load_hermitian

from cobeam_base.errors import InputError
from scenarios.importing.beams import read_beams
from scenarios.opening import generate, load


def table(first=0, keep=lambda *index: True):
    rows = [
        ",".join(map(str, [*np.add(index, first), value.real, value.imag]))
        for index, value in np.ndenumerate(TWO_CELLS)
        if keep(*index)
    ]
    return "\n".join(["station,user,row,column,re,im", *rows]) + "\n"


@pytest.fixture
def write(tmp_path):
    def save(text, name="t.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r").upper(),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: "sep=|\n" + text.replace(",", "|"),
        lambda text: text.replace(",", "\t").replace("\n", "\n\n"),
        lambda text: text.replace(",", "   "),
        lambda text: "Messung München, 3.5 GHz,,,,\n,,,,,\n" + text + ",,,,,\n",
    ],
)
def test_a_table_as_people_save_it(write, change, encoding):
    assert np.array_equal(load_hermitian(write(change(table()), encoding=encoding)).Q, TWO_CELLS)


@pytest.mark.parametrize("junk", ["\0", "\0\0", "\x1b[0m", "\x1b[31m"])
def test_nul_bytes_and_colour_codes_are_named(write, junk):
    with pytest.raises(InputError, match="NUL bytes or colour codes"):
        load_hermitian(write(table().replace(",user", f",{junk}user")))


def test_a_table_may_count_from_one_or_give_one_triangle(write):
    read = load_hermitian(write(table(first=1, keep=lambda k, j, row, column: row <= column)))
    assert np.array_equal(read.Q, TWO_CELLS)
    assert "counts from 1" in read.warnings[0]


def test_a_table_may_leave_out_antennas_and_links_that_are_said_to_be_absent(write):
    path = write(table(keep=lambda k, j, a, b: (k, j) != (0, 1) and (k or not a + b)))
    with pytest.raises(InputError, match=r"1 of 4 links.*station 0 to user 1.*absent_links"):
        load_hermitian(path)
    read = load_hermitian(path, absent_links=True)
    assert (list(read.antennas), read.warnings) == ([1, 2], ())
    assert not read.Q[0, 1].any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(keep=lambda *at: at != (1, 0, 1, 1)), "station 1, user 0, row 1, column 1"),
        (table() + "0,0,0,0,2,0\n", "rows 2 and 18"),
        (table() + "0,0,0,0,2,5,0\n", "row 18 has more cells"),
        (table().replace(",", ";").replace("2.0", "2,000", 1), "one decimal mark"),
        (table().replace(",im", ",phase"), "re and im"),
        (table().replace("1,1,1,1,", "1,1,1,0.5,"), "row 17: column"),
    ],
)
def test_a_faulty_table_is_named(write, text, message):
    with pytest.raises(InputError, match=message):
        load_hermitian(write(text))


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_complex_text(write, separator):
    forms = ["1-2i", "1-2j", "(1+-2j)", "1 + -2i", "1.0E0-2e0J", "1−2*I", "1-j2"]
    path = write("My beams\n" + f"{separator.join(forms)}\n" * 2)
    assert (read_beams(path, 2, len(forms)) == 1 - 2j).all()


@pytest.mark.parametrize("cell", ["", "NaN", "Inf", "1+nanj", "1 2", "high", "#VALUE!"])
def test_a_bad_cell_is_refused_with_its_place(write, cell):
    with pytest.raises(InputError, match="row 2, column 2"):
        read_beams(write(f"1,2,3\n4,{cell},6\n"), 2, 3)


def test_toml_as_people_type_it(write):
    text = "Model = 'Random'\r\nSNR-dB =\u00a020\r\nweights = '1, 2, 3, 4'\r\n"
    expected = generate(snr_db=20, weights=[1, 2, 3, 4])
    assert load(write(text, "s.toml", "utf-16")).digest == expected.digest


def test_toml_finds_its_data_and_yields_to_options(write):
    write(table())
    path = write("file = '.\\t.csv'\npower_dbm = 40\nnoise = 3\nconvention = 'hermitian'", "s.toml")
    assert load(path).power == pytest.approx(10)
    assert (load(path, power=2).power[0], load(path, power=2).noise[0]) == (2, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('model = "random"\neta = 0,4\n', "line 2.*with a point"),
        ("model = hex\n", "quotes"),
        ("model = “hex”\n", "line 1.*straight"),
        ('file = "C:\\Users\\q.mat"\n', "Windows path"),
        ('generator = "random"\n', "name a model"),
        ('model = "random"\nstation = 3\n', "Did you mean stations"),
        ('model = "random"\nstations = 2.5\n', "whole number"),
        ('model = "random"\nstations = 100000\n', "the limit"),
        ('model = "hex"\nrings = 1000\n', "the limit"),
        ('file = "s.toml"\n', "not another .toml"),
        ('file = "absent.mat"\n', "absent.mat: no such file"),
        ("stations = 3\n", "name a model"),
    ],
)
def test_faulty_toml_is_explained(write, text, message):
    with pytest.raises(InputError, match=rf"s\.toml: .*{message}"):
        load(write(text, "s.toml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,x,y\na,0,10\nb,40,0\nTotal,40,10\n", "row 4 is a 'Total' row"),
        ('x,y\n0,10\n"1,450",0\n', "thousands"),
        ("x;y\n0;10\n1.450;0\n", "thousands"),
        ("lat,lon\n48.1,11.5\n", "Convert latitude"),
        ("x,y\n", "no rows"),
    ],
)
def test_coordinates_that_could_be_misread_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        generate("hex", sites=write(text))


@pytest.mark.parametrize(
    "line", ['"1,250.5","−2,433"', "1.250,5;-2.433", "1\u00a0250,5;-2 433", "１２５０.５,-2433"]
)
def test_a_number_with_both_marks_shows_which_is_for_thousands(write, line):
    path = write(("x;y\n" if ";" in line else "x,y\n") + line)
    assert generate("hex", sites=path).layout.station_xy_m[0].tolist() == [1250.5, -2433]


def test_a_fence_and_a_row_of_units_are_skipped(write):
    path = write("```csv\nx;y;azimuth\nm;m;deg\n1,450;0,5;30\n```\n")
    assert generate("hex", sites=path).layout.station_xy_m.tolist() == [[1.45, 0.5]]
