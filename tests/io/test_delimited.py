"""What pandas parses is what reading row by row gives, faults and their places included."""

import random
import warnings

import pytest

from marginalstan.errors import InputError
from marginalstan.formula import build
from marginalstan.io import delimited

ROWS = [
    *("1,NA,2,a,n", "1,,2,a,n", "1,2,.,a,n", "1,null,2,a,n", "1,2,3,,n", "1,2,3,NA,n", "1,-999,3,a,n", "1,?,3,a,n"),
    *("1,1_0,2,a,n", "1,0x1,2,a,n", "1,1d2,2,a,n", "1,inf,2,a,n", "1,1e999,2,a,n", "1,TRUE,2,a,n", "1,2,oops,a,n"),
    *("1, 2 ,+3, a ,n", '"1","2","3","007","n"', '1,"1,234.5",3,a,n', '1,2,3,"a,b",n', '1,2,3,"a""b",n', "1,2,3,ö,n"),
    *("", ",,,,", " , ,\u00a0,,", '"","","","",""', "1,2,3,a", "1,2,3,a,n,m", "1,2,3,a,n,", "1,2,3,a,n,m\n1,2,3,a"),
    *('1,2,3,a,"n\nm"', '1,2,3,a,"n', '1,2,3,6",7",n', '1,2,3,a,6"', '1,2,3, "a,b"', "1,2,3,a\0b,n", "1,2,3,#REF!,n"),
    *("Total,2,3,a,n", "1,0.1234567890123456789,9007199254740993,a,n", "1,1.5,2,a\x0cb,n", "\ufeff1,2,3,a,n"),
]


def outcome(path, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            parsed = build("y ~ x + pooled(p) + (1 | g)", path, read_options=options)
        except InputError as error:
            return str(error)
    groups = parsed.terms[-1].groups
    columns = [parsed.y, parsed.rows, groups.levels[groups.codes], *(term.X.dense() for term in parsed.terms)]
    return [column.tolist() for column in columns], {str(warning.message) for warning in caught}


def test_a_quote_that_runs_past_the_limit_of_a_cell_is_placed(tmp_path):
    (path := tmp_path / "data.csv").write_text("y,g\n" + "1,a\n" * 9000 + '1,"a\n' + "1,a\n" * 40_000)
    with pytest.raises(InputError, match=r"from row 9002 .* unclosed quote"):
        build("y ~ g", path)


def test_truth_values_and_long_whole_numbers_far_down_a_file(tmp_path):
    (path := tmp_path / "data.csv").write_text("y,a,b,c\n" + f"1,TRUE,{2**64},2\n0.5,false,-1,3\n" * 3000)
    assert build("y ~ pooled(a + c)", path).terms[1].X.dense()[-2:].tolist() == [[1, 2], [0, 3]]
    assert build("y ~ 0 + b + a", path).terms[0].X.values[-2:, 0].tolist() == [2.0**64, -1]


def test_blank_lines_in_a_file_of_one_column_are_passed_over(tmp_path):
    (path := tmp_path / "data.csv").write_text("y\n" + "1.5\n" * 9000 + "\n \n" + "2\n" * 999 + "oops\n")
    with pytest.raises(InputError, match=r"row 10003 of data\.csv has 'oops'"):
        build("y ~ 1", path)


@pytest.mark.parametrize("form", ["commas", "semicolons", "row names"])
def test_pandas_agrees_with_reading_row_by_row(tmp_path, monkeypatch, form):
    rng, path, read, parsed = random.Random(1), tmp_path / "data.csv", delimited.pd.read_csv, []
    monkeypatch.setattr(delimited.pd, "read_csv", lambda *args, **options: parsed.append(1) or read(*args, **options))
    monkeypatch.setattr(delimited, "FIRST_PIECE", 60)
    monkeypatch.setattr(delimited, "PIECE", 40)
    for odd in ROWS:
        rows = ["y,x,p,g,note", *(f"{rng.random()},{rng.gauss(0, 9):.2f},{i},g{i % 3},n" for i in range(16))]
        rows.insert(rng.choice([10, 13, 17]), odd)
        if form == "row names":
            rows = [f'"{i or ""}",{row}' for i, row in enumerate(rows)]
        text = "\r\n".join(rows) + rng.choice(["", "\r\n", "\n\n"])
        path.write_bytes((text.replace(",", ";").replace(".", ",") if form == "semicolons" else text).encode())
        options = {"encoding": "utf-8"} | ({"missing": ["?", -999]} if "?" in odd or "-999" in odd else {})
        monkeypatch.setattr(delimited, "FEWEST_ROWS", 99)
        slow = outcome(path, options)
        monkeypatch.setattr(delimited, "FEWEST_ROWS", 1)
        parsed.clear()
        assert outcome(path, options) == slow, odd
        assert parsed or isinstance(slow, str)
