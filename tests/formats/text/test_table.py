import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from wingtrace import DataWarning, InputError
from wingtrace.formats.text.files import format_numbers
from wingtrace.formats.text.table import read_table

values = arrays(
    float,
    st.tuples(st.integers(1, 6), st.integers(2, 6)),
    elements=st.floats(-1e5, 1e5).map(lambda value: round(value, 4)) | st.just(np.nan),
)


@pytest.fixture
def table(tmp_path):
    def read(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path)

    return read


@given(
    values,
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " ."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([[], ["Wand clicks"], ["Night of 2024-06-01", ""], ["# exported"]]),
    st.lists(st.booleans(), min_size=4, max_size=4),
)
def test_a_table_reads_the_same_however_it_was_saved(
    table, values, marks, encoding, newline, title, switches
):
    (delimiter, decimal), (has_header, quoted, trailing, blank_lines) = marks, switches
    header = [f"col{index}" for index in range(values.shape[1])]
    rows = [header] * has_header + [
        [f"{v:.4f}".replace(".", decimal) for v in row] for row in values
    ]
    lines = [
        delimiter.join(f'"{c}"' if quoted else c for c in row) + delimiter * trailing
        for row in rows
    ]
    found = table((newline * (1 + blank_lines)).join([*title, *lines, ""]).encode(encoding))
    np.testing.assert_array_equal(found.numbers(), values)
    assert found.header == header or not has_header


@given(arrays(float, (3, 4), elements=st.floats(allow_infinity=False)))
def test_written_numbers_come_back_exactly(table, values):
    np.testing.assert_array_equal(table("a,b,c,d\n" + format_numbers(values)).numbers(), values)


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\na;b\n1234,5;-2\n",
        'a,b\n"1,234.5",-2\n',
        "a;b\n1.234,5;\u22122\n",
        "a;b\n1\u00a0234,5;-2\n",
        "a,b\npx,px\n 1234.5 , -2 \n",
        "2024\na,b\n1234.5,-2\n",
        ",a,b\n0,1234.5,-2\n",
        '"a","b"\n"1",1234.5,-2\n',
        "  1.2345e+03   -2.0e+00\n",
        "Title,\n,\n1234.5,-2\n",
        gzip.compress(b"1234.5,-2\n", mtime=0),
    ],
)
def test_other_spellings(table, text):
    np.testing.assert_array_equal(table(text).without_counters().numbers(), [[1234.5, -2]])


def test_the_column_numbers_that_pandas_writes_are_not_data(table):
    assert table("0,1,2,3\n5.5,6,7,8\n").without_counters().numbers().tolist() == [[5.5, 6, 7, 8]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n1,2\n\n3,x\n", "line 4, column 2: 'x' is not a number"),
        ("#REF!,2,3\n4,5,6\n", "line 1, column 1: '#REF!'"),
        ("a,b\n1,Inf\n", "line 2, column 2: 'Inf'"),
        ("a\tb\n1,234\t5\n", "line 2, column 1: '1,234' could hold a decimal comma or a thousands"),
        ("a;b\n1,5;2,5\n1.234;3,5\n", "line 3, column 1: '1.234' has a point"),
        ("a;b\n135.667.573;2\n", "line 2, column 1"),
        ("a,b,c\n1,2,3\n4,5\n", "line 3: this row has 2 cells where the table has 3"),
        ("a,b\n1,5,2,5\n", "line 2: this row has 4 cells"),
        ("a,b\n1,NaN\n,\n3,4\n", "line 3: this row is empty while others say NaN"),
        ("", "empty"),
        (b"PK\x03\x04 workbook", "spreadsheet"),
        (b"\x00\x00\x01\x00\x00\x00\xff\x01\x02", "not a text file"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused_with_line_and_cause(table, text, words):
    with pytest.raises(InputError, match=words) as error:
        table(text).as_frames().numbers()
    assert "table.csv" in str(error.value)
    assert error.value.remedy


def test_empty_rows_are_frames_where_empty_means_missing(table):
    found = table("a,b,c,d\n,,,\n,,3,4\n1,2\n,,,\n").as_frames().numbers()
    assert np.isfinite(found).tolist() == [[0, 0, 0, 0], [0, 0, 1, 1], [1, 1, 0, 0], [0, 0, 0, 0]]


def test_an_empty_row_in_a_table_without_other_gaps_is_reported(table):
    with pytest.warns(DataWarning, match="line 3 counts as a frame"):
        assert len(table("a,b\n1,2\n,\n3,4\n").as_frames()) == 3


def test_a_guessed_code_page_is_reported(table):
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert table("Flügel,b\n1,2\n".encode("cp1252")).header[0] == "Flügel"
