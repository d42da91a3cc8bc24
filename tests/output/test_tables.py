import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from terrakin.errors import OutputError
from terrakin.text.csv_file import write_csv


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.reader(stream))


def test_plain_table_is_plain_ascii(tmp_path):
    flags = pd.array([True, None], dtype="boolean")
    frame = pd.DataFrame(
        {"a": ["x", None], "b": [True, False], "c": [-0.5, np.nan], "d": flags, "e": [-3, 4]}
    )
    write_csv(frame, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes() == b"a,b,c,d,e\nx,true,-0.5,true,-3\n,false,,,4\n"


def test_other_scripts_get_the_mark_that_excel_needs(tmp_path):
    frame = pd.DataFrame({"population": ["\u4e91\u5357", "Z\u00fcrich"]})
    write_csv(frame, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv"), frame)


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\tx", "\rx", "  =1", "\uff1d1", "-inf"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_stay_text_everywhere(tmp_path, text, dtype):
    frame = pd.DataFrame({text: [text]}, pd.Index([text], name=text)).astype(dtype)
    write_csv(frame, tmp_path / "t.csv", index=True)
    assert rows(tmp_path / "t.csv") == [["'" + text] * 2] * 2
    assert frame.iloc[0, 0] == frame.columns[0] == text


def test_numbers_among_text_stay_numbers(tmp_path):
    write_csv(pd.DataFrame({"a": ["-5", -1.5, "-1e-3", "a-b"]}), tmp_path / "t.csv")
    assert rows(tmp_path / "t.csv") == [["a"], ["-5"], ["-1.5"], ["-1e-3"], ["a-b"]]


@given(st.lists(st.tuples(st.floats(allow_nan=False), st.text('a,"\n\r \u00e9;')), min_size=1))
def test_values_read_back_exactly(tmp_path_factory, records):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    records = [(number, "x" + text) for number, text in records]
    write_csv(pd.DataFrame(records), path)
    assert [(float(number), text) for number, text in rows(path)[1:]] == records


def test_unwritable_path_is_an_output_error(tmp_path):
    with pytest.raises(OutputError, match="Cannot write"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / "absent" / "t.csv")


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.floats(), st.integers(-9, 9), st.sampled_from(["a", 'b,"c"', "d\re", "é\n"])), max_size=6
    )
)
def test_any_floats_and_texts_read_back_exactly(tmp_path_factory, rows):
    frame, path = pd.DataFrame(rows, columns=["x", "n", "text"]), tmp_path_factory.mktemp("csv") / "table.csv"
    write_csv(frame, path)
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *cells = csv.reader(file)
    assert header == ["x", "n", "text"]
    assert [(x and repr(float(x)), int(n), text) for x, n, text in cells] == [
        ("" if np.isnan(x) else repr(x), n, text) for x, n, text in rows
    ]
