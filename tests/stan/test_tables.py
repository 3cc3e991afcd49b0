"""Tables as spreadsheets, R and people save them: read rightly, or with a message."""

import io
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stanvi
from stanvi import StanVIError, StanVIWarning
from stanvi.stan.inputs.text_table import TextTable
from stanvi.stan.inputs.values import read_values
from tests.stan.test_data import echoed

CLEAN = {"y": [1.5, -0.25, 2.125, 0.75], "x": [1200.25, 13.5, 2500, 7.125], "g": [1, 2, 1, 3]}
COMMAS = "y,x,g\n1.5,1200.25,1\n-0.25,13.5,2\n2.125,2500,1\n0.75,7.125,3\n"
SEMICOLONS = COMMAS.replace(",", ";").replace(".", ",")
NAMED = "name,y,x,g\nA,1.5,1200.25,1\nB,-0.25,13.5,2\nC,2.125,2500,1\nD,0.75,7.125,3\n"
TOTALS = "4.125,3720.875,7\n"
ECHO = """data { int N; vector[N] y, x; array[N] int g; } parameters { real a; }
generated quantities { vector[N] y_ = y, x_ = x; array[N] int g_ = g; }"""


@pytest.fixture
def read(tmp_path):
    def columns(text, names="y", suffix="csv"):
        (file := tmp_path / f"t.{suffix}").write_bytes(text.encode())
        table = read_values(file, "the data").by_name
        return {name: table[name].tolist() for name in names}

    return columns


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("tabs.txt", COMMAS.replace(",", "\t")),
        ("title_with_comma.csv", "Trial data, March 2024\n" + COMMAS),
        ("title_with_separators.csv", "Exported:;2024-03-01;\n;;\n" + SEMICOLONS),
    ],
    ids=["tabs", "comma", "separators"],
)
def test_ordinary_files_reach_stan(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert {k: v.tolist() for k, v in echoed(tmp_path / name, ECHO).items()} == CLEAN


@pytest.mark.parametrize(
    "table", [COMMAS, SEMICOLONS, NAMED, COMMAS.replace(",", " ")], ids=range(4)
)
@pytest.mark.parametrize(
    ("above", "below"),
    [
        ("Weights\n", "\nConfidential\n"),
        ("Trial data, March 2024\n", "Source: a survey, with thanks\n"),
        ("Trial, north, March\n", "Made by us, with care, in March\n"),
        ("Survey of 2020\n\n", "\n\n"),
        ("One, two, three, four, five, six\n", ""),
        ("Year:,2024\nSite:,North\n\n", ""),
        ("N = 4 patients\n", ""),
        ('"A title, in quotes"\n', "# the end\n"),
    ],
    ids=range(8),
)
def test_titles_and_notes(read, table, above, below):
    assert read(above + table + below, CLEAN, "txt") == CLEAN


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y\r\n12,5\r\n13,1\r\n11,8\r\n", [12.5, 13.1, 11.8]),
        ("y\n12,5\n13\n1,125\n", [12.5, 13, 1.125]),
        ('"y"\n1,5\n2,25\n', [1.5, 2.25]),  # R would have quoted row names
        ("y\n1,200.5\n13.5\n", [1200.5, 13.5]),
        ("y\n1 200\n800\n", [1200, 800]),
        ("y\n1.200,5\n13,5\n", [1200.5, 13.5]),
        ("Weights\ny\n1.5\n2.5\n", [1.5, 2.5]),
        ("Weights, in kg\ny\n12,5\n2,5\n", [12.5, 2.5]),
        ("Body weights\ny\n1.5\n2.5\nSource: a survey\n", [1.5, 2.5]),
        ("y\n\n1.5\n\n2.5\n", [1.5, 2.5]),
        ("Trial data, March 2024\ny,x\n1.5,1\n2.5,2\n", [1.5, 2.5]),
        ("Trial data, 2024\nname,y\nA,1.5\nB,2.5\n", [1.5, 2.5]),
        ("Weights, March\ny,x\n1.5,1\n2.5,2\n", [1.5, 2.5]),
        ("Trial data, March 2024\nname,y,2020\nA,1.5,1\nB,2.5,2\n", [1.5, 2.5]),
        ("y;x\n1,5;2\n2,5;\n3;4\n", [1.5, 2.5, 3]),
        ("y x\n1,5 2,5\n3,5 4\n", [1.5, 3.5]),
        ("sep=;\ny;x,z\n1;2,5\n", [1]),
        ('y,x\n"1,5",1\n"2,25",2\n', [1.5, 2.25]),
        ('y,x\n"1,200",0.5\n13,2\n', [1200, 13]),
        ("y;x\n1 200,5;1\n1'300;2\n", [1200.5, 1300]),
        ("y,x\nInf,1\n−2,2\n", [np.inf, -2]),
        ("y,tags\n1,a;b\n2,c;d\n", [1, 2]),
        ("my name,y\nAl Day,1\nBo Li,2\n", [1, 2]),
        ('y,note\n1,"two\nlines"\n2,none\n', [1, 2]),
        ("firm,y\nShell,3\nTotal SA,7\nBP,5\n", [3, 7, 5]),
        ("id,y\n1,3,\n2,7,\n", [3, 7]),
        ("film,y\nAlien,3\nAlien: Covenant,7\n", [3, 7]),
        ("My data\ny x\n1 2\n5 4\n", [1, 5]),
        ("y,x\n1,1\n2,2\n3,3\n", [1, 2, 3]),
        ("name,y,note\nA,1,\nB,2,late\nC,3,\n", [1, 2, 3]),
    ],
)
def test_numbers_are_read_as_they_were_meant(read, text, expected):
    assert read(text)["y"] == expected


def test_another_column_settles_the_decimal_mark(read):
    text = "y;x;g\n1,500;1,125;1\n-0,250;2,375;2\n2,125;3,250;1\n0,750;7,125;3\n"
    assert read(text, CLEAN) == CLEAN | {"x": [1.125, 2.375, 3.25, 7.125]}


@pytest.mark.parametrize(
    "text",
    [
        '"y" "x"\n"1" 3 120\n"2" 5 130\n',
        '"y","x"\n"1",3,120\n"2",5,130\n',
        '"y";"x"\n"7";3,0;0,5\n"2";5;1,5\n',
        '"y"\n"1",3\n"2",5\n',
        '"y"\n"1" 3\n"2" 5\n',
        "y x\n1 3 120\n2 5 130\n",
        "y\n1 3\n2 5\n",
        "y\tx\nAl Day\t3\t1\nBo\t5\t\n",
        "y,x\n1,3,0.5\n2,5,1.5\n",
        "A title\ny\tx\n1\t3\t1\n2\t5\t2\n",
    ],
)
def test_rs_row_names(read, text):
    assert read(text, suffix="txt")["y"] == [3, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y\n1,200\n2,500\n3,750\n", "line 2: 1,200 may be one number.*thousands.*row name"),
        ("y\n1,200\n5,500\n", "line 2: y is '1,200', whose comma may mark decimals or thousands"),
        ("y;x\n1,200;1.5\n5,500;2\n", "line 2: y is '1,200', whose comma may"),
        ("id,y\n1,1,5\n2,2,25\n3,3,75\n", "line 2: 3 cells under 2 .*such as 1,5.*row name"),
        ("name,y\nA,1,5\nB,2,25\n", "line 2: 3 cells under 2 .*such as 1,5"),
        ("x,y\n1,1,200.5\n2,3,400.5\n", "line 2: 3 cells under 2 .*such as 1,200.5"),
        ("x,y\n1,2\n3,4,5\n", "line 3: 3 cells under 2 headings. If 4,5 is one number"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 2: 4 cells under 2"),
        ("y\tx\n1.5\t2\t3\n2.5\t4\t5\n", "line 2: 3 cells under 2"),
        ("y\tx\n1\t2\t3\n1\t4\t5\n", "line 2: 3 cells under 2"),
        ("y;x\n1,5;1\n2.5;2\n", "line 3: y is '2.5', but the decimal mark of other cells is ','"),
        ("y,x\nkg,cm\n1,2\n", "line 2: y is 'kg'"),
        ("y\n#DIV/0!\n1\n", "line 2: y is '#DIV/0!'"),
        ("y\n1\n2\nn.d.\n", "line 4: y is 'n.d.'"),
        ('y,note\n1,"open\n2,b\n3,c\n', "line 2: a quotation mark is never closed"),
        (NAMED + "Total," + TOTALS, "line 6: the row 'Total' sums up the other rows"),
        (NAMED + "\nGrand total," + TOTALS, "line 7: the row 'Grand total' sums up"),
        (NAMED + "Mean,1.03,930.22,\n", "line 6: the row 'Mean' sums up"),
        (";y\nSumme;4,0\nA;1,5\nB;2,5\n", "line 2: the row 'Summe' sums up"),
    ],
)
def test_doubts_and_faults_are_errors_that_name_the_line(read, text, message):
    with pytest.raises(StanVIError, match=rf"t\.csv, {message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        (NAMED.replace("0.75,7.125,3", ",,"), "line 5: the row 'D' .*left out", CLEAN["y"][:3]),
        (NAMED + "Total:," + TOTALS, "line 6: the row 'Total:' .*left out", CLEAN["y"]),
        (NAMED + "Total,9,9,9\n", "line 6: the row 'Total' seems", [*CLEAN["y"], 9]),
        (NAMED + "Yhteensä," + TOTALS, "line 6: the last row is the sum", [*CLEAN["y"], 4.125]),
        (COMMAS + TOTALS, "line 6: the last row is the sum", [*CLEAN["y"], 4.125]),
        ("g,y\nA,1\nA,2\nA Total,3\nB,5\n", "line 4: the row 'A Total' seems", [1, 2, 3, 5]),
        ("x;y\n1,5;2\n2,5;\n", "line 3: y has no value", [2, np.nan]),
        ("y,x\n-,-\n1,2\n", "line 2: y has no value", [np.nan, 1]),
        ("y;x\n1;2\n;\n3;4\n5;6\n;\n", "line 3 is empty", [1, 3, 5]),
        ("y\n1\n\n2\n3\n", "line 3 is empty", [1, 2, 3]),
        ('y,note\n1,"\n2,"\n3,c\n', "one row of lines 2 to 3", [1, 3]),
        ('y\n1\n2\n""\n', "line 4 is empty", [1, 2]),
        ("y,x\n1,3,\n2,5,\n", "line 2: every row ends in a spare delimiter", [1, 2]),
        ("y\n1 200\n2 500\n", "line 2: 1 200 may be one number", [200, 500]),
        ("y\tx\n7\t1\t3\n4\t2\t5\n", "line 2: .*taken for a row name", [1, 2]),
    ],
)
def test_a_row_that_may_not_be_what_it_seems_is_named(read, text, message, expected):
    with pytest.warns(StanVIWarning, match=message):
        np.testing.assert_array_equal(read(text)["y"], expected)


def test_where_any_names_will_do_a_title_as_wide_as_the_header_is_named(tmp_path):
    (file := tmp_path / "t.csv").write_text("body weight,body height\nkg,cm\n70,180\n60,170\n")
    with pytest.warns(StanVIWarning, match="line 1 was taken for a title"):
        TextTable(file)
    file.write_text("Trial data, March 2024\nname,1990,1995\nA,1,2\nB,3,4\n")
    assert TextTable(file).numbers("1995").tolist() == [2, 4]


def test_a_workbook_gives_its_first_sheet_of_numbers(tmp_path):
    table = pd.DataFrame({"y": [1.125, 2], "x": ["1.200,5", "7,125"], "z": [1.125, "2,5"]})
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="Notes", index=False)
        table.to_excel(book, sheet_name="North", startrow=2, startcol=1, index=False)
        table.to_excel(book, sheet_name="South")
    with pytest.warns(StanVIWarning, match="only the sheet North is read, and not South"):
        columns = read_values(tmp_path / "t.xlsx", "the data").by_name
    assert (columns["y"].tolist(), columns["x"].tolist()) == ([1.125, 2], [1200.5, 7.125])
    with pytest.raises(StanVIError, match="line 5: z is '2,5'"):
        columns["z"]


def test_an_empty_row_of_a_workbook_is_named(tmp_path):
    pd.DataFrame({"y": [1, None, 3, 4], "x": [2, None, 5, 6]}).to_excel(
        tmp_path / "t.xlsx", index=False
    )
    with pytest.warns(StanVIWarning, match="line 3 is empty"):
        assert read_values(tmp_path / "t.xlsx", "the data").by_name["y"].tolist() == [1, 3, 4]


def test_a_dataframes_totals_are_named_as_a_files_are():
    frame = pd.read_csv(io.StringIO(NAMED + "Total," + TOTALS))
    for own in (frame, frame.set_index("name")):
        with pytest.raises(StanVIError, match="the data, row 5: the row 'Total' sums up"):
            stanvi.Model(code=ECHO, data=own)
    with pytest.warns(StanVIWarning, match="row 5: the last row is the sum"):
        read_values(frame.drop(columns="name"), "the data")
    with warnings.catch_warnings(action="error"):
        assert echoed(frame[:4], ECHO)["y"].tolist() == CLEAN["y"]


def test_a_txt_file_may_still_be_r_dump(tmp_path):
    (tmp_path / "d.txt").write_text("N = 1\ny <- 2.5\nx <- 3\ng <- 1\n")
    assert stanvi.Model(code=ECHO, data=tmp_path / "d.txt").dimension == 1


@given(st.sampled_from([COMMAS, SEMICOLONS, NAMED + "Total," + TOTALS, "y\n1,5\n2,5\n"]), st.data())
def test_a_damaged_table_is_read_or_refused_but_never_crashes(read, text, data):
    for _ in range(5):
        start = data.draw(st.integers(0, len(text)))
        junk = data.draw(st.text(',;\t ".:#a1-\n', max_size=4))
        with warnings.catch_warnings(action="ignore", category=StanVIWarning):
            try:
                found = read(text[:start] + junk + text[start + data.draw(st.integers(0, 40)) :])
                assert found["y"]
            except StanVIError as error:
                assert "t.csv" in str(error)
            except KeyError as error:
                assert error.args == ("y",)


ODD_CELLS = [
    *("", " ", "NA", "nan", "-", "TRUE", "inf", "1.648", "766", '"1,5"', "1,5", "1e400", " 2 "),
    *("Total", "Note: x", "#", "#N/A", '"a, b"', '"', '"a\nb"', "1_0", "0x1", "1d2", "9" * 25),
]


def outcome(file):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            table = read_values(file, "the data").by_name
            found = list(table), [table[name].tolist() for name in "xk" if name in table]
        except StanVIError as error:
            found = str(error)
    return repr(found), [str(warning.message) for warning in said]


@given(st.data())
def test_the_quick_reader_changes_no_value_error_or_warning(tmp_path, data):
    for _ in range(10):
        names = data.draw(st.sampled_from(["x", "xk", "gxk", "kg", "xgk"]))
        usual = {"x": ["0.5", "-2.25", "3e-2"], "k": ["1", "2", "3"], "g": ["a", '"b"', "c d"]}
        rows = [list(names)] + [[usual[name][n] for name in names] for n in range(3)]
        for _ in range(data.draw(st.integers(0, 2))):
            row = data.draw(st.sampled_from(rows))
            place = data.draw(st.integers(0, len(row)))
            row[place : place + 1] = data.draw(st.lists(st.sampled_from(ODD_CELLS), max_size=1))
        delimiter, file = data.draw(st.sampled_from(",\t")), tmp_path / "t.csv"
        file.write_text("".join(delimiter.join(row) + "\n" for row in rows))
        with mock.patch("stanvi.stan.inputs.text_table.read_plain", return_value=None):
            careful = outcome(file)
        assert outcome(file) == careful


def test_a_table_that_a_program_wrote_is_not_examined_cell_by_cell(tmp_path):
    x = np.random.default_rng(0).normal(size=500) * 10.0 ** np.arange(-250, 250)
    frame = pd.DataFrame({"x": x, "label": "a, b", "k": range(500), "flag": x > 0})
    frame.to_csv(tmp_path / "t.csv.gz")
    with mock.patch("stanvi.stan.inputs.text_table.read_sheet", side_effect=AssertionError):
        table = read_values(tmp_path / "t.csv.gz", "the data").by_name
        assert list(table) == list(frame)
        for name in ("x", "k", "flag"):
            np.testing.assert_array_equal(table[name], frame[name])
