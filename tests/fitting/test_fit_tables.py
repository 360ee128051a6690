"""Each kind of table gives the clean file's measurements, or a message with row and cause."""

import datetime
import math

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fracfem import InputError
from fracfem.fitting.data.dataset import Dataset
from fracfem.fitting.data.measurements import read_measurements
from fracfem.fitting.data.roles import Observables

ROWS = [[2.5, 0.25, 0.75, 0.02], [0, 0.5, 1, 0.01], [2.5, 0.25, -0.125, 0.02], [1200, 1, 3e-5, 1.5]]
CLEAN = "t,x,u,sigma\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)
BODY = CLEAN.partition("\n")[2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read_table(table, unknowns):
    return read_measurements([Dataset(table)], Observables(tuple(unknowns)))


@pytest.fixture
def read(tmp_path):
    def read(content, unknowns=("u",)):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, unknowns)

    return read


@pytest.fixture
def read_workbook(tmp_path):
    def read(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "data.xlsx")
        return read_table(tmp_path / "data.xlsx", ["u"])

    return read


def assert_clean(data):
    columns = [data.times, data.coordinates["x"], data.values, data.sigma]
    assert np.transpose(columns).tolist() == ROWS


SAME = {
    "csv": CLEAN,
    "tsv": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "spaces": "# t (s)  x  u [mg/l]  sigma\n" + BODY.replace(",", "   "),
    "spaces below a title": "u against t\n" + CLEAN.replace(",", " "),
    "separator line": "sep=;\n" + EUROPEAN,
    "title": "Run 7, 21 °C; gel\n\nOperator,3\n" + CLEAN,
    "comments": "# export\n# " + CLEAN.replace("\n0,", "\n# lamp changed\n0,"),
    "letter case": "T,X,U,Sigma\n" + BODY,
    "time and σ": "Time,x,u,σ\n" + BODY,
    "units in brackets": "t (s),x[µm],u (mg/(l h)),sigma（mg）\n" + BODY,
    "units after a slash": "t/s,x / mm,u in mg/l,sigma\n" + BODY,
    "units after an underscore": "time_s,x_mm,u_mg_per_l,sigma mg/L\n" + BODY,
    "units after a comma": "t, s;x, mm;u, mg;sigma\n" + BODY.replace(",", ";"),
    "row of units": "t,x,u,sigma\ns,mm,1/s,-\n" + BODY,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "index column": ",t,x,u,sigma\n" + "".join(f"{i},{r}\n" for i, r in enumerate(BODY.split())),
    "other columns": "t,x,u,sigma,u_error,T,remark\n" + BODY.replace("\n", ',9,20,"a,\nb"\n'),
    "padding": CLEAN.replace(",", " , "),
    "typeset minus": CLEAN.replace("-", "−"),
    "fortran exponent": CLEAN.replace("3e-05", "0.3D-04"),
    "thousands points": EUROPEAN.replace("1200", "1.200,0"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u00a0200"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
}


@pytest.mark.parametrize("kind", SAME)
def test_text_tables_give_the_clean_result(read, kind):
    assert_clean(read(SAME[kind]))


@pytest.mark.parametrize(
    ("encoding", "title"),
    [
        *((name, "Gel µ") for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "mac-roman")),
        ("cp1252", "Lösung, 21 °C"),
        ("cp1251", "Опыт"),
        ("cp932", "測定表ポ"),
        ("gbk", "测量"),
    ],
)
def test_encodings(read, encoding, title):
    assert_clean(read(f"{title}\n{EUROPEAN}".encode(encoding)))


def test_workbooks(read_workbook):
    header = ["T (s)", "x", "U", "sigma"]
    assert_clean(read_workbook(data=[header, *ROWS]))
    shifted = [["Release"], [], *([None, *row] for row in [header, *ROWS])]
    assert_clean(read_workbook(about=[["Notes"]], data=shifted))
    as_text = [[str(cell).replace(".", ",") for cell in row] for row in ROWS]
    assert_clean(read_workbook(data=[header, *as_text]))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ([1, "=A3/2"], "no saved result"),
        ([datetime.time(0, 30), 1], "clock time"),
        ([1, True], "not a number"),
        ([1, "#DIV/0!"], "not a number"),
    ],
)
def test_workbook_cells_that_are_no_numbers(read_workbook, row, cause):
    with pytest.raises(InputError, match=f"row 3.*{cause}"):
        read_workbook(data=[["t", "u"], [0, 1], row])


def test_two_sheets_of_data_are_ambiguous(read_workbook):
    with pytest.raises(InputError, match=r"'first'.*'second'"):
        read_workbook(first=[["t", "u"], [1, 2]], second=[["t", "u"], [1, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,u\n1,0.5\n2,0,4\n", "row 3.*semicolons"),
        ("t,u,\n1,0,5,\n", "row 2.*semicolons"),
        ("t x u\n1 0 2\n2 3\n", "row 3.*2 cells"),
        ("t;u\n1;1,250\n", "row 2.*1.25 or 1250"),
        ("t;u\n1;1.250\n", "row 2.*1.25 or 1250"),
        ("t;u\n0,5;2\n1;1.250\n", "row 3.*1.25 or 1250"),
        ('t,u\n0.5,2\n"1,250",1\n', "row 3.*1.25 or 1250"),
        ("t,u\n1,2\n,3\n", "row 3, column 't'.*nothing"),
        ("t,x,u\n1,,2\n", "row 2, column 'x'.*nothing"),
        ("t,u,sigma\n1,2,\n", "row 2, column 'sigma'.*nothing"),
        ("t,u,sigma\n1,2,0\n", "row 2.*positive"),
        ("t,u (mg),sigma (%)\n1,2,5\n", "may be relative"),
        ("t,u\n-1,2\n", "row 2.*negative"),
        ("t,u\n1,2\n2,n.b.\n3,4\n", r'row 3.*add missing = \["n.b."\] to \[fit\]'),
        ("t,u\n1,2\nTotal,2\n", "row 3.*'Total' is not a number"),
        ("t,u\n1,2\n#REF!,2\n", "row 3.*not a number"),
        ("t,u\n1,<0.01\n", "row 2.*not a number"),
        ("t,u\n1 s,2 mg\n", "row 2.*not a number"),
        ("t,u\n1,10²\n", "row 2.*not a number"),
        ("t,u\n1,1e999\n", "row 2.*finite"),
        ("t,u\n1,50%\n", "row 2.*percentage"),
        ('t,u,remark\n1,2,"cloudy\n2,3,\n3,4,fine"\n', "row 2.*not closed"),
        ("1,2\nt,u\n2,3\n", "row 1.*above the header"),
        ("t (s),t (min),u\n60,1,2\n", "row 1.*both"),
        ("Time,T,u\n1,20,2\n", "row 1.*both"),
        ("t,u_error\n1,2\n", "no header.*'u_error'"),
        ("1,2\n2,3\n", "no header"),
        ("t,u\n", "no values"),
        ("", "empty"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
        (b"PK\x03\x04 cut short", "cannot be read"),
    ],
)
def test_what_is_unclear_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_other_cells_settle_an_ambiguous_mark(read):
    assert read("t;u\n0,5;1,250\n").values.tolist() == [1.25]
    assert read("t;u\n0.5;1.250\n").values.tolist() == [1.25]
    assert read("t;u\n1;2.000,5\n2;1.250\n").values.tolist() == [2000.5, 1250]
    assert "decimal point" in read("t\tu\n1\t1.250\n").notes[0]


def test_whatever_is_left_out_is_named(read):
    data = read("Gel\nt (h),u,v,depth\n1,2,3,0\n2,,4,0\n3,n/a,NaN,0\n# end\n", ["u", "v"])
    assert list(zip(data.rows, data.names, data.values, strict=True)) == [
        (3, "u", 2),
        (3, "v", 3),
        (4, "v", 4),
    ]
    notes = "\n".join(data.notes)
    for part in ("in row 1,", "u in rows 4-5", "v in row 5", "in row 6", "'depth'", "t in h"):
        assert part in notes


def test_unknowns_that_differ_from_other_columns_only_in_case(read):
    data = read("T,t,c,C\n300,1,2,3\n", ["T", "c", "C"])
    assert (data.times.tolist(), data.values.tolist()) == ([1, 1, 1], [300, 2, 3])


def test_an_unknown_named_y_is_no_coordinate(read):
    data = read("t,x,y\n1,0.5,3\n", ["y"])
    assert (list(data.coordinates), data.values.tolist()) == (["x"], [3])


def test_each_unknown_may_have_its_own_sigma(read):
    assert read("t,u,v,sigma,Sigma V\n1,2,3,0.1,7\n", ["u", "v"]).sigma.tolist() == [0.1, 7]
    with pytest.raises(InputError, match="sigma_u"):
        read("t,u,v,sigma_v\n1,2,3,7\n", ["u", "v"])


def test_columns_from_python():
    data = read_table({"t": np.arange(3), "u": [1.5, math.nan, 2]}, ["u"])
    assert (data.times.tolist(), data.values.tolist()) == ([0, 2], [1.5, 2])
    assert "row 2" in data.notes[0]
    with pytest.raises(InputError, match="differ in length"):
        read_table({"t": [1], "u": [1, 2]}, ["u"])


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text('tux,;\t\n "#.019e-(', max_size=40))
def test_any_text_gives_measurements_or_a_refusal(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "random.csv"
    path.write_text("t,u\n" * (len(text) % 2) + text)
    try:
        data = read_table(path, ["u"])
    except InputError as error:
        assert "random.csv" in str(error)
    else:
        assert np.isfinite(data.values).all() and (data.times >= 0).all()
