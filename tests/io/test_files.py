"""Files as people save them give the values of the clean table, or a message that names the cause."""

import gzip
import os
import sys
import threading

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from marginalstan.errors import DataWarning, InputError
from marginalstan.formula import build
from marginalstan.io import delimited, parquet, pooled, read_matrix, records, stream
from marginalstan.io.opening import opened

pytestmark = pytest.mark.filterwarnings("error::marginalstan.errors.DataWarning")

FORMULA = "y ~ x + (1 | g)"
CLEAN = "y,x,g\n1234.5,0.25,Köln\n-2.125,10,Bonn\n3,1000000,Köln\n4.75,-0.5,Ulm\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def groups_of(parsed):
    factor = parsed.terms[-1].groups
    return factor.levels[factor.codes].tolist()


def assert_clean(parsed):
    assert parsed.y.tolist() == [1234.5, -2.125, 3, 4.75]
    assert parsed.terms[0].X.values.tolist() == [[1, 0.25], [1, 10], [1, 1e6], [1, -0.5]]
    assert groups_of(parsed) == ["Köln", "Bonn", "Köln", "Ulm"]


SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "plain": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    "gzipped tabs in utf-16": gzip.compress(CLEAN.replace(",", "\t").encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234,5", "1.234,5").replace("1000000", "1.000.000"),
    "thousands spaces": SEMICOLONS.replace("1234,5", "1\u202f234,5").replace("1000000", "1 000 000"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1000000", '"1,000,000"'),
    "lakhs": CLEAN.replace("1000000", '"10,00,000"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("-2.125", "－２．１２５"),
    "padded": CLEAN.replace(",", " , ").replace("\n", "\u00a0\n"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": "A study of y and x\n\n" + CLEAN,
    "title with commas": "Radon, Minnesota, 1988\nDate:,2020,\n" + CLEAN,
    "excel's delimiter line": "sep=;\n" + SEMICOLONS,
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters below the header": CLEAN.replace("\n", ",\n").replace("g,", "g"),
    "unused trouble": CLEAN.replace("\n", ',"a, b\nc",?,1_0\n').replace('"a, b\nc",?,1_0', "z,z,", 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_read_as_the_clean_file(saved, form):
    assert_clean(build(FORMULA, saved(FORMS[form])))


@pytest.mark.parametrize("form", ["plain", "decimal commas", "title", "aligned with spaces", "empty rows"])
def test_the_header_is_found_with_no_names_to_look_for(saved, form):
    with opened(saved(FORMS[form])) as source:
        assert source.names == ["y", "x", "g"]


@pytest.mark.parametrize(("header", "delimiter"), [('"","y","x"', ","), ('"y","x"', ","), ('"y" "x"', " ")])
def test_row_names_from_r_label_the_rows_and_are_no_predictor(saved, header, delimiter):
    parsed = build("y ~ .", saved(header + '\n"Fiat 128",1.5,2\n"Volvo",2.5,3\n'.replace(",", delimiter)))
    assert parsed.rows.tolist() == ["Fiat 128", "Volvo"]
    assert parsed.y.tolist() == [1.5, 2.5]
    assert parsed.terms[0].X.labels == ["Intercept", "x"]


def test_a_guessed_code_page_warns_only_when_a_used_label_depends_on_it(saved):
    path = saved(CLEAN.encode("cp1252"))
    with pytest.warns(DataWarning, match="read as cp1252.*Köln.*encoding"):
        assert_clean(build(FORMULA, path))
    assert_clean(build(FORMULA, path, read_options={"encoding": "cp1252"}))
    assert build("y ~ x", path).y[0] == 1234.5
    with pytest.raises(InputError, match="not valid utf-8"):
        build(FORMULA, path, read_options={"encoding": "utf-8"})


@pytest.mark.parametrize(
    ("name", "encoding"), [("Größe", "cp1252"), ("вес", "cp1251"), ("体重", "gbk"), ("体重", "cp932")]
)
def test_the_names_in_the_formula_tell_the_code_page(saved, name, encoding):
    assert build(f"{name} ~ 1", saved(f"{name},x\n1,2\n3,4\n".encode(encoding))).y.tolist() == [1, 3]


def test_a_stray_byte_does_not_garble_the_rest_of_utf8(saved):
    with pytest.warns(DataWarning, match="not valid UTF-8"):
        assert_clean(build(FORMULA, saved(b"R\xe9sum\n" + CLEAN.encode())))


def test_a_comma_that_reads_both_ways_needs_evidence_or_a_setting(saved):
    path = saved("y\tx\n1,234\t1\n567\t2\n")
    with pytest.raises(InputError, match=r"'1,234' at row 2 of data.csv, which is 1234 .* 1.234 .*decimal"):
        build("y ~ x", path)
    assert build("y ~ x", path, read_options={"decimal": "."}).y.tolist() == [1234, 567]
    assert build("y ~ x", path, read_options={"decimal": ","}).y.tolist() == [1.234, 567]
    assert build("y ~ x", saved("y;x\n1,234;0,5\n567;2\n")).y.tolist() == [1.234, 567]
    with pytest.warns(DataWarning, match="two ways"):
        assert build("y ~ x", saved("y;x\n1.234;0,5\n567;2\n")).y.tolist() == [1234, 567]
    with pytest.raises(InputError, match=r"'1\.234' at row 2"):
        build("y ~ x", saved("y;x\n1.234;1\n567;2\n"))


def test_missing_marks_share_one_mask(saved):
    path = saved("y,x,g,unused\n1,1,a,\nNA,2,a,\n3,NaN,b,\n4,.,b,\n#N/A,5,b,\n6,,c,\n7,7,,\n8,8,b,\n")
    with pytest.warns(DataWarning, match="Dropped 6 of 8 rows.*3 in 'x', 2 in 'y', 1 in 'g'"):
        parsed = build(FORMULA, path)
    assert (parsed.y.tolist(), parsed.rows.tolist(), groups_of(parsed)) == ([1, 8], [0, 7], ["a", "b"])


def test_other_missing_marks_can_be_stated(saved):
    path = saved("y,x\n1,-999.0\n?,2\n3,3\n")
    with pytest.warns(DataWarning, match="Dropped 2 of 3"):
        assert build("y ~ x", path, read_options={"missing": ["?", -999]}).y.tolist() == [3]


def test_a_group_called_na_is_never_lost_in_silence(saved):
    with pytest.warns(DataWarning, match="'NA' was read as a label"):
        assert groups_of(build("y ~ (1 | g)", saved("y,g\n1,EU\n2,NA\n3,AS\n"))) == ["EU", "NA", "AS"]
    path = saved("y,g\n1,north\n2,NA\n3,south\n")
    with pytest.warns(DataWarning, match="Dropped 1"), pytest.warns(DataWarning, match="'NA' was read as a missing"):
        assert groups_of(build("y ~ (1 | g)", path)) == ["north", "south"]
    assert groups_of(build("y ~ (1 | g)", path, read_options={"missing": ""})) == ["north", "NA", "south"]


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        ("007 7 010", ["007", "010", "7"]),
        ("10 2 1.0 1", [1, 2, 10]),
        ("1.1 1.10 1.2", ["1.1", "1.10", "1.2"]),
        ("1e+05 3", [3, 100000]),
        ("1E2 100", ["100", "1E2"]),
        ("9007199254740993 9007199254740992", [9007199254740992, 9007199254740993]),
        ("TRUE FALSE", [False, True]),
        ("None some", ["None", "some"]),
    ],
)
def test_ids_keep_their_identity(saved, cells, levels):
    path = saved("y,g\n" + "".join(f"1,{cell}\n" for cell in cells.split()))
    assert build("y ~ (1 | g)", path).terms[1].groups.levels.tolist() == levels


def test_labels_that_differ_by_case_or_spaces_warn(saved):
    with pytest.warns(DataWarning, match="'St Louis' and 'ST  LOUIS'.*different levels"):
        assert len(set(groups_of(build("y ~ (1 | g)", saved("y,g\n1,St Louis\n2,ST  LOUIS\n"))))) == 2
    with pytest.warns(DataWarning, match=r"'male' and 'male\.'"):
        assert groups_of(build("y ~ (1 | g)", saved("y,g\n1,male\n2,male.\n"))) == ["male", "male."]
    with pytest.warns(DataWarning, match="one level"):
        assert groups_of(build("y ~ (1 | g)", saved("y,g\n1,a \n2,a\n"))) == ["a", "a"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\ny,x\n\n1,1\n2,oops\n3,3\n", r"'x' should hold numbers, but row 5 of data.csv has 'oops'.*C\(x\)"),
        ("y,x\n1,1\n2,1_0\n3,3\n", "row 3 of data.csv has '1_0'"),
        ("y,x\nkg,m\n1,1\n2,2\n", "row 2 of data.csv has 'kg'"),
        ("y;x\n1;0,5\n2;1.25\n3;2,5\n", "'1.25'.*decimal mark differs"),
        ("y,x\n1,5%\n2,6%\n3,5%\n", "units or symbols: row 2 of data.csv has '5%'"),
        ("y,x\n1,2020-01-05\n2,2020-01-06\n", "dates"),
        ("y,x\n1,1\n2,-Inf\n", "'x' is -inf at row 3"),
        ("y,x,x\n1,2,3\n", "2 columns named 'x'"),
        ("y,x\n1,2\n3,4,5\n6,7\n", "Row 3 of data.csv has 3 cells"),
        ("y,x\n1,5,2\n1,7,3\n", "Row 2 of data.csv has 3 cells"),
        ('y,x,note\n1,2,"6 inch\n3,4,ok\n5,6,ok\n', "quote opened in row 2"),
        ("y,xx\n1,2\n", "no column 'x'.*Did you mean 'xx'"),
        ("1,2\n3,4\n", "no column 'y'.*if there are none, add them"),
        ("y,x\n", "no rows"),
        ("y,x\n1,NA\n", "No rows are left.*1 in 'x'"),
        ("", "no table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 broken", "not a readable workbook"),
        (b"PAR1\x15 broken", "not a readable Parquet"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"Save it as plain \.xlsx"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_place(saved, content, message):
    with pytest.raises(InputError, match=message):
        build("y ~ x", saved(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y,x,z\n1,2,3\n4,5\n", "Row 3 of data.csv has 2 cells"),
        ("z,y,x\na,1,2\nTotal,4,5\n", "Row 3, the last of data.csv, starts with 'Total'"),
        ("y,x\n1,02\n4,05\n", r"'02', which was read as numbers.*C\(x\)"),
    ],
)
def test_doubtful_files_are_read_with_a_warning(saved, content, message):
    with pytest.warns(DataWarning, match=message):
        parsed = build("y ~ x", saved(content))
    assert parsed.terms[0].X.values[:, 1].tolist() == [2, 5]


def test_a_padded_code_is_noticed_below_a_thousand_rows(saved):
    with pytest.warns(DataWarning, match="'02', which was read as numbers"):
        build("y ~ x", saved("y,x\n" + "1,10\n" * 1500 + "4,02\n"))


def test_the_last_column_of_a_wide_file_settles_the_decimal_mark(saved):
    header = ";".join(["y", *(f"x{j}" for j in range(300))])
    row = ";".join(["1.234", *["7"] * 299, "0.5"])
    assert build("y ~ 1", saved(f"{header}\n{row}\n{row}\n")).y.tolist() == [1.234, 1.234]


def test_the_header_and_delimiter_can_be_stated(saved):
    path = saved("y:x\n0:0\ny:x\n1:2\n")
    assert build("y ~ x", path, read_options={"header": 3, "delimiter": ":"}).y.tolist() == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimals": ","}, "Did you mean 'decimal'"),
        ({"decimal": ";"}, "decimal mark must be"),
        ({"encoding": "rot13"}, "not a text encoding"),
        ({"delimiter": "::"}, "one character"),
        ({"header": 0}, "counting from 1"),
    ],
)
def test_bad_options_are_refused(saved, options, message):
    with pytest.raises(InputError, match=message):
        build(FORMULA, saved(CLEAN), read_options=options)


def test_a_wrong_path_suggests_a_neighbour(saved):
    with pytest.raises(InputError, match=r"Did you mean 'data\.csv'"):
        build(FORMULA, saved(CLEAN).with_name("date.csv"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_a_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[CLEAN.encode()], daemon=True).start()
    assert_clean(build(FORMULA, pipe))


@pytest.mark.parametrize(("module", "limit"), [(stream, "MAX_ROWS"), (records, "MAX_COLUMNS"), (delimited, "MAX_LINE")])
def test_limits_are_enforced(saved, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(InputError, match="the limit"):
        build(FORMULA, saved(CLEAN))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_excel_finds_the_sheet_and_the_header(tmp_path):
    rows = [[1234.5, "0.25", "Köln"], [-2.125, 10, "Bonn "], [], [3, 1e6, "Köln", None, "a note"], [4.75, -0.5, "Ulm"]]
    path = tmp_path / "book.xlsx"
    workbook(path, Notes=[["Read me"]], Data=[["Survey"], [], ["y", " x", "g"], *rows])
    assert_clean(build(FORMULA, path))
    workbook(path, One=[["y"], [1], ["#N/A"], ["#DIV/0!"]], Two=[["y"], [2]])
    with pytest.warns(DataWarning, match="'Two' would do"), pytest.raises(InputError, match=r"row 4 .*'#DIV/0!'"):
        build("y ~ 1", path)
    assert [build("y ~ 1", path, read_options={"sheet": sheet}).y[0] for sheet in ("Two", 2)] == [2, 2]
    with pytest.raises(InputError, match="no sheet 'Tow'"):
        build("y ~ 1", path, read_options={"sheet": "Tow"})


def test_excel_ids_keep_the_zeros_that_they_show(tmp_path):
    book = workbook(path := tmp_path / "book.xlsx", Data=[["y", "g"], [1, 7], [2, "012"]])
    book["Data"]["B2"].number_format = "000"
    book.save(path)
    assert groups_of(build("y ~ (1 | g)", path)) == ["007", "012"]


@pytest.mark.parametrize(
    ("module", "content", "extra"), [("openpyxl", b"PK\x03\x04", "excel"), ("pyarrow.parquet", b"PAR1\x15", "parquet")]
)
def test_an_absent_reader_names_its_extra(saved, monkeypatch, module, content, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"marginalstan\[{extra}\]"):
        build(FORMULA, saved(content))


def test_parquet_keeps_types_order_and_row_labels(tmp_path):
    g = pd.Categorical(["low", "high", "low"], ["low", "unused", "high"])
    ids = pd.array([2**53 + 1, 2**53, None], "Int64")
    pd.DataFrame({"y": [1.0, 2, 3], "g": g, "id": ids}, index=["p", "q", "r"]).to_parquet(path := tmp_path / "data.pq")
    with pytest.warns(DataWarning, match="1 in 'id'"):
        parsed = build("y ~ . + (1 | id)", path)
    assert parsed.rows.tolist() == ["p", "q"]
    assert parsed.terms[0].X.labels == ["Intercept", "g[T.high]"]
    assert groups_of(parsed) == [2**53 + 1, 2**53]


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(records, "CHUNK_CELLS", 500)
    monkeypatch.setattr(delimited, "FIRST_PIECE", 100)
    monkeypatch.setattr(delimited, "PIECE", 100)
    monkeypatch.setattr(delimited, "FEWEST_ROWS", 1)
    monkeypatch.setattr(parquet, "CHUNK_CELLS", 500)
    monkeypatch.setattr(pooled, "MEMORY_BYTES", 100)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
@pytest.mark.parametrize(("last", "dtype"), [(2, np.int8), (300, np.int16), (0.5, np.float32), (0.1, np.float64)])
def test_chunks_are_spooled_in_the_narrowest_exact_type(tmp_path, writer, last, dtype):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.integers(0, 3, (600, 5)).astype(float), columns=[f"x_{j}" for j in range(5)])
    frame = frame.assign(y=rng.normal(size=600), z=rng.normal(size=600), g=pd.Categorical(rng.choice(list("abc"), 600)))
    frame.loc[599, "x_4"], frame.loc[7, "x_1"], frame.loc[300, "y"], frame.loc[450, "g"] = last, np.nan, np.nan, None
    getattr(frame, writer)(path := tmp_path / "large", index=False)
    with pytest.warns(DataWarning, match="Dropped 3 of 600"):
        parsed = build('y ~ z + pooled("x_*") + (1 | g)', path)
    kept, X = frame.dropna(), parsed.terms[1].X.values
    assert X.dtype == dtype
    assert isinstance(X.base, np.memmap) or isinstance(X, np.memmap)
    assert_array_equal(X, kept.iloc[:, :5])
    assert_array_equal(parsed.y, kept.y)
    assert_array_equal(parsed.terms[0].X.values[:, 1], kept.z)
    assert (groups_of(parsed), parsed.rows.tolist()) == (kept.g.tolist(), kept.index.tolist())


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ pooled(z + x)"])
def test_a_stray_word_in_a_late_chunk_is_placed(saved, formula):
    with pytest.raises(InputError, match=r"'x' should hold numbers, but row 402 of data\.csv has 'two'"):
        build(formula, saved("y,z,x\n" + "1,0,2\n" * 400 + "1,0,two\n"))


@pytest.mark.parametrize(
    "content", [",007,8\n007,1,0.5\n8,0.5,2\n", "id;007;8\n007;1;0,5\n8;0,5;2\n", "007\t8\n1\t0.5\n0.5\t2\n"]
)
def test_a_covariance_keeps_its_labels_as_text(saved, content):
    K = read_matrix(saved(content), labelled=True)
    assert K.to_dict("split") == {"index": ["007", "8"], "columns": ["007", "8"], "data": [[1, 0.5], [0.5, 2]]}


@pytest.mark.parametrize("header", ["", "0,1,2\n", "V1,V2,V3\n"])
def test_a_penalty_needs_no_labels(saved, header):
    assert read_matrix(saved(header + "1,-1,0\n0,1,-1\n")).tolist() == [[1, -1, 0], [0, 1, -1]]


def test_a_matrix_with_a_gap_or_no_labels_is_refused(saved):
    with pytest.raises(InputError, match="'b' has no value at row 2"):
        read_matrix(saved(",a,b\na,1,\nb,0.5,1\n"))
    with pytest.raises(InputError, match="labels in the first row"):
        read_matrix(saved("1,0.5\n0.5,1\n"), labelled=True)
