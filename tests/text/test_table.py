import csv
import gzip
import io

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from terrakin.errors import InputError, TerrakinWarning
from terrakin.text.csv_file import write_csv
from terrakin.text.table import read_labelled_table, read_rows, read_table
from tests.genotypes.files import quietly, write

ROWS = [["id", "site", "x"], ["007", "São Tomé", "1.5"], ["NA", "Côte; est", "-2"]]


@quietly
def test_any_encoding_separator_and_line_end(tmp_path):
    @given(
        st.sampled_from(
            ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
        ),
        st.sampled_from(",;\t| "),
        st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
        st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        st.sampled_from([bytes, gzip.compress]),
    )
    def check(encoding, separator, end, quoting, pack):
        text = io.StringIO()
        csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting).writerows(
            [["Title"], *ROWS]
        )
        path = write(tmp_path / "t", pack(text.getvalue().encode(encoding)))
        # Nothing in these files says how they are encoded.
        given_encoding = encoding if encoding in ("utf-16-le", "utf-16-be", "mac_roman") else None
        assert read_table(path, encoding=given_encoding).rows == ROWS

    check()


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("-120,5 41,25\n-119,5 40,75\n", [["-120,5", "41,25"], ["-119,5", "40,75"]]),
        ("12,45\n13,46\n", [["12", "45"], ["13", "46"]]),
        ("a;1,5;2,5\nb;3,5;4,5\n", [["a", "1,5", "2,5"], ["b", "3,5", "4,5"]]),
        ("sep=;\na,b;c\n1;2\n", [["a,b", "c"], ["1", "2"]]),
        ("a\t\tb\nccc  d\n", [["a", "b"], ["ccc", "d"]]),
        (",,,\n, a ,\xa0b,\n,1,,\n", [["a", "b"], ["1", ""]]),
        ("a,b\n45°3'2\"N,7°\n", [["a", "b"], ["45°3'2\"N", "7°"]]),
    ],
)
def test_awkward_layouts(text, rows, tmp_path):
    assert read_rows(write(tmp_path / "t", text)) == rows


def test_an_assumed_code_page_is_reported_and_can_be_set(tmp_path):
    path = write(tmp_path / "t", "a,b\nKřtiny,1\n".encode("cp1250"))
    with pytest.warns(TerrakinWarning, match="Køtiny.*`encoding`"):
        read_table(path)
    assert read_table(path, encoding="cp1250").rows[1][0] == "Křtiny"
    with pytest.warns(TerrakinWarning):
        assert read_rows(write(path, "Šumava,Léman\n".encode("cp1252"))) == [["Šumava", "Léman"]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"\n \n", "is empty"),
        (b'a,b\n"c,1\nd,2\n', "never closed"),
        (b"\x89PNG\0\0\0\rIHDR", "not a text file"),
        (b"\xd0\xcf\x11\xe0", "Excel"),
        (b"PK\x03\x04junk", "not a readable xlsx"),
        (gzip.compress(b"a,b\n" * 99, mtime=0)[:-9], "truncated"),
    ],
)
def test_unreadable_files(data, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_rows(write(tmp_path / "t", data))


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    data = book.create_sheet("Data")
    for row in (["id", "site", "x"], [7, "A", 1.5], [8.0, None, "=1+1"]):
        data.append(row)
    data["A2"].number_format = "000"
    data.merge_cells("B2:B3")
    book.save(tmp_path / "b.xlsx")
    assert read_rows(tmp_path / "b.xlsx") == [["id", "site", "x"], ["007", "A", "1.5"], ["8", "A", "=1+1"]]
    with pytest.raises(InputError, match="Sheet, Data"):
        read_table(tmp_path / "b.xlsx", worksheet="other")


@pytest.mark.parametrize(
    "text",
    [
        '"","1","2"\n"a",0,\n"b",3,0\n',
        "Distances in km\n1 2\na 0 NA\nb 3 0\n",
        "# made by R, 2020\npop,1,2\na,0\nb,3,0\n",
    ],
)
def test_labelled_tables(text, tmp_path):
    table = read_labelled_table(write(tmp_path / "t", text)).replace("NA", "")
    assert table.to_dict("index") == {"a": {"1": "0", "2": ""}, "b": {"1": "3", "2": "0"}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",x,x\na,1,2\n", "repeats the column labels x"),
        (",x\na,1\nb,1,5\nc,2\n", "'b' has 2 values"),
        (",x,y\n", "needs a row"),
    ],
)
def test_broken_labelled_tables(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_labelled_table(write(tmp_path / "t", text))


def test_our_own_tables_read_back_under_their_names(tmp_path):
    name = st.text('ab1é=+-@,;|"# ', min_size=1, max_size=5).map(str.strip).filter(bool)

    @given(st.lists(name, min_size=2, max_size=4, unique=True))
    def check(names):
        write_csv(pd.DataFrame(1.5, pd.Index(names, name="population"), names), tmp_path / "t", index=True)
        table = read_labelled_table(tmp_path / "t")
        assert list(table.index) == list(table.columns) == names

    check()
