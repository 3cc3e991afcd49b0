import bz2
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import stanvi
from stanvi import StanVIError
from stanvi.results.inits import point_from, read_inits
from stanvi.results.table import Table
from stanvi.stan.inputs.stan_json import encode
from stanvi.stan.inputs.values import read_values, to_stan
from stanvi.stan.model import opened
from stanvi.support.text import decode, read_text

ECHO = """
data { int<lower=0> N; vector[N] y; array[N] int<lower=0> k; matrix[2, N] X; real s; }
parameters { real a; }
generated quantities { vector[N] y_ = y; array[N] int k_ = k; matrix[2, N] X_ = X; real s_ = s; }
"""
CLEAN = {"N": 3, "y": [0.5, -1, 2], "k": [1, 0, 1], "X": [[1, 2, 3], [4, 5, 6.5]], "s": 2}
R_DUMP = """# données
N <- 3L
"y" <-
c(.5, -1e0, +2.)
`k` = c(TRUE, 0, 1L); s <- 2
X <- structure(c(1:1, 4, 2, 5, 3, 6.5), .Dim = 2:3, dimnames = list(NULL, c("a", "b", "c")))
"""
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def echoed(data, code=ECHO):
    """The data as Stan itself read them."""
    model = opened(stanvi.Model(code=code, data=data))
    row, table = model.backend.constrain(np.zeros((1, 1)), 0)[0][0], Table.for_model(model)
    return {name[:-1]: row[at] for name, at in table.rectangles().items() if name.endswith("_")}


def assert_clean(data):
    for name, value in echoed(data).items():
        np.testing.assert_array_equal(value, CLEAN[name])


@pytest.mark.parametrize(
    "change",
    [
        {"N": np.int8(3), "s": np.float32(2)},
        {"N": 3.0, "k": np.array([1.0, 0.0, 1.0])},
        {"k": [True, False, True]},
        {"k": pd.Series([1, 0, 1], dtype="Int64", index=[7, 8, 9]), "y": (0.5, -1, 2)},
        {"k": pd.Series([True, False, True]), "X": pd.DataFrame(CLEAN["X"])},
        {"k": pd.Categorical([1, 0, 1]), "X": np.asfortranarray(CLEAN["X"])},
        {"X": [range(1, 4), np.array([4, 5, 6.5])], "s": np.array(2)},
        {"X": pd.Series(CLEAN["X"])},
        {"note": "text", "when": pd.Timestamp(0), "nothing": None, "f": print, 7: {"a": []}},
    ],
    ids=lambda change: "-".join(map(str, change)),
)
def test_dicts_hold_what_python_users_have(change):
    assert_clean(CLEAN | change)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"], ids=repr)
@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("data.json", json.dumps(CLEAN | {"é": "ü"}, indent=1, ensure_ascii=False)),
        ("data.R", R_DUMP),
    ],
    ids=["json", "rdump"],
)
def test_files_however_they_were_saved(tmp_path, name, text, encoding, newline):
    file = tmp_path / f"mes données {name}"
    file.write_bytes(text.replace("\n", newline).encode(encoding))
    assert_clean(file)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("word", ["é", "±", "°C", "€", "año", "Größe", "“x”", "\xa0"])
def test_one_odd_letter_in_a_short_file_changes_nothing(word, encoding):
    for form in ("# %s\nN <- 3", "y,n\n1,%s", "%s;y\n+1;2,5\n", "PAR1,%s\n1,2\n", '{"%s":1}'):
        assert decode((form % word).encode(encoding), "f") == form % word


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_accent_may_come_late(encoding):
    text = "1.5,a\n" * 200_000 + "2.5,é\n"
    assert decode(text.encode(encoding), "f") == text


@pytest.mark.parametrize("encoding", ["cp1251", "shift_jis", "gbk"])
def test_a_comment_in_another_code_page_leaves_the_data_alone(tmp_path, encoding):
    (tmp_path / "d.R").write_bytes(R_DUMP.replace("données", "рост и вес").encode(encoding))
    assert_clean(tmp_path / "d.R")


def test_the_end_of_a_dos_file_is_passed_over():
    assert decode(b"y\r\n1\r\n\x1a", "f") == "y\n1\n"


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


PACKERS = {
    ".gz": lambda name, content: gzip.compress(content[:9]) + gzip.compress(content[9:]),
    ".BZ2": lambda name, content: bz2.compress(content),
    ".xz": lambda name, content: lzma.compress(content),
    ".zip": lambda name, content: zipped({name: content, f"__MACOSX/._{name}": b"\0"}),
}
COLUMN = """data { int N; %s y; } parameters { real a; }
    generated quantities { %s y_ = y; }"""
VECTOR = COLUMN % ("vector[N]", "vector[N]")
FORMATS = {
    "d.csv": "y,note\n0.5,é\n-1,b\n2,c\n",
    "d.tsv": "note\ty\na\t0.5\nb\t-1\nc\t2\n",
    "d.txt": "y\n0.5\n-1\n2\n",
    "d.json": json.dumps(CLEAN),
    "d.R": R_DUMP,
}


@pytest.mark.parametrize("suffix", PACKERS)
@pytest.mark.parametrize("name", FORMATS)
def test_compressed_files_of_every_format(tmp_path, name, suffix):
    file = tmp_path / (name + suffix)
    file.write_bytes(PACKERS[suffix](name, FORMATS[name].encode("utf-16")))
    assert echoed(file, VECTOR)["y"].tolist() == CLEAN["y"]


def test_a_name_may_mislead_about_compression(tmp_path):
    table = FORMATS["d.csv"].encode()
    for name, content in (
        ("unpacked by a browser.csv.gz", table),
        ("from gzfile.csv", gzip.compress(table)),
        ("archive.zip", zipped({"folder/": b"", "folder/D.CSV": table})),
    ):
        (tmp_path / name).write_bytes(content)
        assert echoed(tmp_path / name, VECTOR)["y"].tolist() == CLEAN["y"]


def test_compressed_inits(tmp_path):
    (tmp_path / "i.json.gz").write_bytes(gzip.compress(b'{"v": [[3], [-4]]}'))
    model = opened(stanvi.Model(code="parameters { vector[2] v; }"))
    point = point_from(read_inits(tmp_path / "i.json.gz"), model, np.random.default_rng(1))
    assert point.tolist() == [3, -4]


@pytest.mark.parametrize("suffix", PACKERS)
def test_a_compressed_file_that_is_damaged_or_too_large(tmp_path, suffix):
    file, content = tmp_path / f"d.csv{suffix}", b"y\n" + b"1.5\n" * 2**19
    whole = PACKERS[suffix]("d.csv", content)
    middle = len(whole) // 2
    for damaged in (whole[:middle], whole[:-1], whole[:middle] + b"damage" + whole[middle + 6 :]):
        file.write_bytes(damaged)
        with pytest.raises(StanVIError, match=r"d\.csv.* damaged or cut short"):
            stanvi.Model(code=VECTOR, data=file)
    file.write_bytes(whole)
    assert read_text(file, limit=len(content)) == content.decode()
    with pytest.raises(StanVIError, match="unpacks to more than the limit of 2 MiB"):
        read_text(file, limit=len(content) - 1)


@pytest.mark.parametrize("kind", ["vector[N]", "row_vector[N]", "array[N] real", "array[N] int"])
def test_a_single_column_stands_for_one_dimension(tmp_path, kind):
    (tmp_path / "d.R").write_text("N <- 3\ny <- structure(c(4, 5, 6), .Dim = c(3, 1))")
    for data in (
        {"N": 3, "y": np.array([[4], [5], [6]])},
        {"N": [[3]], "y": pd.DataFrame({"any": [4, 5, 6]})},
        '{"N": 3, "y": [[4], [5], [6]]}',
        tmp_path / "d.R",
    ):
        assert echoed(data, COLUMN % (kind, kind))["y"].tolist() == [4, 5, 6]


def test_a_single_row_stands_for_a_row_vector():
    code = COLUMN % ("row_vector[N]", "row_vector[N]")
    assert echoed({"N": 3, "y": [[4, 5, 6]]}, code)["y"].tolist() == [4, 5, 6]


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("vector[N]", (1, 4)),
        ("vector[N]", (2, 2)),
        ("vector[N]", (4, 2)),
        ("vector[N]", (3, 1)),
        ("row_vector[N]", (2, 2)),
        ("array[N] real", (4, 1, 1)),
        ("matrix[1, N]", (4, 1)),
        ("array[1] row_vector[N]", (4, 1)),
    ],
    ids=str,
)
def test_a_matrix_is_never_taken_for_another_shape(kind, shape):
    with pytest.raises(StanVIError, match="variable y should be shape"):
        echoed({"N": 4, "y": np.ones(shape)}, COLUMN % (kind, kind))


def test_a_matrix_of_one_column_stays_a_matrix():
    code = COLUMN % ("matrix[N, 1]", "matrix[N, 1]")
    assert echoed({"N": 2, "y": [[4], [5]]}, code)["y"].tolist() == [[4], [5]]


@pytest.mark.parametrize(
    "spelling",
    [
        '"Inf", "-Inf", "NaN"',
        "Infinity, -Infinity, NaN",
        "Inf, -Inf, NaN",
        '"+inf", "-infinity", "nan"',
    ],
)
def test_infinities_and_nan(spelling):
    expected = [np.inf, -np.inf, np.nan]
    text = json.dumps(CLEAN).replace("0.5, -1, 2", spelling)
    np.testing.assert_array_equal(echoed(text)["y"], expected)
    np.testing.assert_array_equal(echoed(CLEAN | {"y": np.array(expected)})["y"], expected)


@pytest.mark.parametrize(
    "empty", [[], np.zeros(0), np.zeros((2, 0)), np.zeros((0, 4, 2)), range(0)], ids=repr
)
def test_empty_arrays_of_any_shape(empty):
    assert echoed({"N": 0, "y": empty, "k": empty, "X": empty, "s": 1.5})["s"] == 1.5
    assert echoed({"N": 0, "s": 1.5})["s"] == 1.5


def test_a_transposed_array_is_caught_whatever_gives_its_sizes():
    code = """functions { int twice(int n) { return 2 * n; } }
        data { array[2] int n; array[twice(n[1]), 1] vector<lower=0>[max({n[2], 0}) %/% 2] x; }
        parameters { real a; }"""
    assert stanvi.Model(code=code, data={"n": [1, 6], "x": np.ones((2, 1, 3))}).dimension == 1
    with pytest.raises(StanVIError, match=r"x should be shape \(2,1,3\), but is shape \(3,1,2\)"):
        stanvi.Model(code=code, data={"n": [1, 6], "x": np.ones((3, 1, 2))})


def test_r_writes_a_vector_of_one_as_a_number(tmp_path):
    (tmp_path / "d.R").write_text(
        "N <- 1\ny <- 2.5\nk <- 3\nX <- structure(c(1,2), dim=c(2,1))\ns <- 1"
    )
    assert echoed(tmp_path / "d.R")["y"].tolist() == [2.5]


finite = st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False)


@given(
    arrays.arrays(float, arrays.array_shapes(min_dims=1, max_dims=3, max_side=3), elements=finite)
)
def test_any_array_arrives_exactly_by_every_route(tmp_path, values):
    sizes = ", ".join(map(str, values.shape))
    code = f"""data {{ array[{sizes}] real x; }} parameters {{ real a; }}
        generated quantities {{ array[{sizes}] real x_ = x; }}"""
    numbers = ", ".join(map(repr, values.ravel(order="F").tolist()))
    (tmp_path / "x.R").write_text(f"x <- structure(c({numbers}), .Dim = c({sizes}))")
    (tmp_path / "x.json").write_text(json.dumps({"x": values.tolist()}))
    for route in ({"x": values}, tmp_path / "x.R", tmp_path / "x.json"):
        np.testing.assert_array_equal(echoed(route, code)["x"], values)


@given(st.sampled_from([json.dumps(CLEAN), R_DUMP]), st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path, text, data):
    declared = stanvi.Model(code=ECHO, data=CLEAN)._loaded.program.declarations
    for _ in range(20):
        start = data.draw(st.integers(0, len(text)))
        junk = data.draw(st.text('[](){},:"-=<ecNA19 \n', max_size=3))
        (tmp_path / "d").write_text(
            text[:start] + junk + text[start + data.draw(st.integers(0, 4)) :], "utf-8"
        )
        try:
            assert b"null" not in encode(to_stan(read_values(tmp_path / "d", "the data"), declared))
        except StanVIError as error:
            assert str(tmp_path / "d") in str(error)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": ...}, "variable y is missing$"),
        ({"N": ..., "n": 3}, "variable N is missing .*'n'.* case"),
        ({"y": [1, 2]}, r"variable y should be shape \(3\), but is shape \(2\)"),
        ({"X": [[1, 2], [3, 4], [5, 6]]}, r"variable X should be shape \(2,3\)"),
        ({"X": [1, 2, 3, 4, 5, 6]}, r"variable X should be shape \(2,3\), but is shape \(6\)"),
        ({"s": [1, 2]}, "variable s should be a single number"),
        ({"k": [1, -1, 0]}, r"variable k must be at least 0, but has -1 at \[2\]"),
        ({"k": [1, 0.5, 0]}, r"variable k must hold 32-bit whole numbers, but has 0.5 at \[2\]"),
        ({"k": [1, 2**31, 0]}, "variable k must hold 32-bit"),
        ({"y": [1, None, 2]}, r"variable y .*null or NA\) at \[2\]"),
        ({"s": None}, "variable s .*null"),
        ({"y": [1, "2", 3]}, r"variable y must hold numbers, but has '2' at \[2\]"),
        ({"X": [[1, 2, 3], [4]]}, "variable X is ragged"),
        ({"s": {"a": 1}}, "variable s must hold numbers"),
    ],
)
def test_bad_data_names_the_file_and_the_variable(tmp_path, change, message):
    file = tmp_path / "bad.json"
    file.write_text(json.dumps({k: v for k, v in (CLEAN | change).items() if v is not ...}))
    with pytest.raises(StanVIError, match=rf"bad\.json: {message}"):
        stanvi.Model(code=ECHO, data=file)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (pd.Series([1, pd.NA, 2], dtype=object), "must hold numbers"),
        (np.ma.masked_equal([1, 2, 3], 2), "masked"),
        (pd.date_range("2020", periods=3).to_numpy(), "dates"),
        ([1j, 2, 3], "complex"),
    ],
)
def test_values_that_stan_has_no_form_for(value, message):
    with pytest.raises(StanVIError, match=f"variable y .*{message}"):
        stanvi.Model(code=ECHO, data=CLEAN | {"y": value})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", b'{"N": 3,\n "y": [1, 2,]}', "not valid JSON at line 2.* variable y"),
        ("a.json", b"", "not valid JSON.* it is empty"),
        ("a.json", b'// note\n{"N": 3}', "not valid JSON at line 1.* it has '// note'"),
        ("a.json", b"[1, 2]", "one JSON object"),
        ("a.json", b'{"N": 3, "N": 4}', "N is given twice"),
        ("a.json", b"\x89HDF\r\n\x1a\n\0\0\1", "not a text file"),
        ("a.csv", b"y\n" + b"1.5\n" * 99 + b"2\0\n", "line 101 has a zero byte"),
        ("a.csv", "y\n1.5\n2.5\n".encode("utf-16")[:-1], "cut short"),
        ("a.csv.zst", b"\x28\xb5\x2f\xfd\0\1", "not a text file, but application/zstd"),
        ("a.zip", zipped({"b.csv": b"", "c.csv": b""}), "one file, but holds b.csv, c.csv"),
        ("a.json", b'{"y":' + b"[" * 100_000, "nested"),
        ("a.R", b"N <- 3\ny <- c(1, NA, 2)", "variable y .*NA"),
        ("a.R", b"N <- 3\ny <- system('ls')", "line 2, variable y"),
        ("a.R", b"y <- " + b"c(" * 100_000, "nested"),
        ("a.R", b"y <- 1:1e12", "at most"),
        ("a.R", b"X <- structure(1:5, .Dim = c(2, 3))", "do not fill"),
        ("a.R", b"N,y\n1,2", "neither JSON nor R dump"),
        ("a.txt", b"N <- 3\ny <- c(1 2)", "line 2, variable y"),
        ("a.txt", b"N,y\n1,2", r"k is missing \(the columns are N, y\)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(StanVIError, match=f"{name}.*{message}"):
        stanvi.Model(code=ECHO, data=tmp_path / name)


def test_input_past_the_limits_is_refused_unread(tmp_path):
    with (tmp_path / "huge.json").open("wb") as sparse:
        sparse.truncate(2**31 + 1)
    loop = []
    loop.append(loop)
    for data, message in (
        (tmp_path / "huge.json", "larger than the limit"),
        (CLEAN | {"y": range(10**12)}, "more than the limit"),
        (CLEAN | {"y": loop}, "nested"),
        (tmp_path / "absent.json", "cannot read .*absent.json"),
        (3, "must be a dict"),
    ):
        with pytest.raises(StanVIError, match=message):
            stanvi.Model(code=ECHO, data=data)
