import argparse
import gzip
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from formats_support import assert_same_bits, in_chunks, model_of, on_ranks, write

from hydra_torch import InputError
from hydra_torch.commands.flags.base import add_read_flags
from hydra_torch.formats import ReadOptions, read, read_options
from hydra_torch.tables.schema import Schema

CLEAN = "größe,y,b\n1.5,1,-2\n0,0.25,1e3\n3,1,0\n"
A, Y = np.array([[1.5, -2], [0, 1000], [3, 0]]), np.array([1, 0.25, 1])
SEMICOLONS = CLEAN.replace(",", ";")
SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": "# größe  y  b\n 1.5  1\t-2\n 0  0.25  1e3 \n 3 1 0\n",
    "savetxt": "# " + CLEAN,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("0.25", '"0,25"'),
    "title": "Sales, by region; 2024\n\n" + SEMICOLONS,
    "padded title": "Report,,\nRows,3,\nTarget,y,\n,,\n" + CLEAN,
    "group names": "Inputs,,More\n" + CLEAN,
    "sep line": "sep=;\n" + SEMICOLONS,
    "empty rows": "\n" + CLEAN.replace("\n", '\n\n,,\n  \n"","",""\r\n'),
    "spaces": CLEAN.replace(",", " ,\u00a0").replace("\n", " \n"),
    "quotes": '"größe", "y", "b"\n"1.5", "1", " -2"\n"0","0.25","1e3"\n3,1,"0"',
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the data": CLEAN.replace("\n", ",\n").replace("b,", "b"),
    "trailing separator in the header": CLEAN.replace("b", "b,"),
    "row index": ",größe,y,b\n0,1.5,1,-2\n1,0,0.25,1e3\n2,3,1,0\n",
    "target in capitals": CLEAN.replace("y", "Y"),
    "decomposed name": CLEAN.replace("ö", "o\u0308"),
    "minus sign, false": CLEAN.replace("-", "−").replace("\n0,", "\nFALSE,"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "padding with NULs": CLEAN.replace("1.5", "1.5\0\0"),
    "R's row names": '"größe" "y" "b"\n"1" 1.5 1 -2\n"2" 0 0.25 1e3\n"4" 3 1 0\n',
    "dollars": 'größe,y,b\n$1.50,100%,($2)\n $ - ,25%,"$1,000"\n$3,100 %,0\n',
    "euros": "größe;y;b\n1,50 €;1;-2,00 €\n0;0,25;1.000,00 €\n3 €;1;0,00 €\n",
    "joined files": CLEAN.replace("\n3,", "\n\ufeffgröße,y,b\r\n3,"),
    "a database's count": CLEAN + "\n(3 rows affected)\n",
    "pasted": f"```csv\n{CLEAN}```\n",
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_clean_table(tmp_path, spelling):
    path = write(tmp_path / "data", SPELLINGS[spelling])
    for matrix, y in (read(path, "y"), on_ranks(path, 4, target="y"), in_chunks(path, 5, target="y")):
        assert_same_bits(matrix, A)
        assert_same_bits(y, Y)
    assert read(path, "y")[0].hydra_origin.names == ("größe", "b")


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("цена,y\n1,2\n".encode("cp1251"), "line 1: .*--encoding", {"encoding": "cp1251"}, 1),
        ("a,y\n1,мало\n".encode("cp1251"), "line 2: .*--encoding", {"encoding": "cp1251"}, 1),
        ("a;y\n1,234;2\n", "'1,234' may be a decimal mark .*--decimal", {"decimal": ","}, 1.234),
        ("a;y\n1,234;2\n", "--decimal", {"decimal": "."}, 1234),
        ("a;y\n1.234;2\n", "--decimal", {"decimal": ","}, 1234),
        ("a;y\n1.234;2,5\n", "line 2: column 'a'.*--decimal", {"decimal": ","}, 1234),
        ("a,id,y\n1,1,2\n1,2,2\n1,x7,2\n", "line 4: column 'id': 'x7' .*--drop 'id'", {"drop": "ID"}, 1),
        ("a,b,y\n1,5%,2\n1,5,2\n", "line 3: column 'b': '5' has no % sign", {"drop": "b"}, 1),
        ("a,b,y\n1,$5,2\n1,€5,2\n", "line 2: column 'b': .*--drop", {"drop": "b"}, 1),
        ("a:y\n1:2\n", "", {"separator": ":"}, 1),
        ("y,a\nkg,m\n2,1\n3,1\n", "line 2: column 'y': 'kg'", {"header": 2, "target": "kg"}, 1),
        ("7,8\n7,9\n", "--header 0 .* --header 1", {"header": 0, "target": "2"}, 7),
        ("0,1\n7,9\n", "--header 0 .* --header 1", {"header": 1, "target": "1"}, 7),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(tmp_path, content, message, options, expected):
    path = write(tmp_path / "data", content)
    with pytest.raises(InputError, match=message or "data"):
        read(path, "y")
    assert read(path, **{"target": "y", **options})[0][0].tolist() == [expected]


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        *[(f"1,{cell},1,", "column 'b': .* not a finite number") for cell in ("inf", "1e999")],
        *[(f"1,{cell},1,", "column 'b': .* not a number") for cell in ("5%", "(5)", "0x10", "1 00", '"1,5"')],
        ("1,2,many,", "column 'y': 'many' is not a number, and the targets are not class names"),
        ("1,2,3,4", "column '4': it has values but no name"),
        ("1,2", "expected 4 cells"),
        ("1,2,3,4,5", "expected 4 cells"),
        ('1,"2,3,', "a quotation mark is never closed"),
    ],
)
def test_a_fault_has_line_column_and_cause(tmp_path, ranks, line, cause):
    path = write(tmp_path / "data", "Title\na,b,y,\n" + "1,2.5,3,\n" * 400 + f",,,\n\n{line}\n1,2,3,\n")
    with pytest.raises(InputError, match=f"data, line 405: {cause}"):
        on_ranks(path, ranks, target="y")


@pytest.mark.parametrize("rows", ["1.234,5;1.000", "1,234.5;1,000", "1\u00a0234,5;1 000", "1'234.5;1'000"])
def test_thousands_that_are_grouped_beyond_doubt(tmp_path, rows):
    assert read(write(tmp_path / "data", "a;b\n" + rows))[0].tolist() == [[1234.5, 1000]]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1,234,567;1,234", [1234567, 1234]),
        ("950;1,250", [950, 1250]),
        ("950;1.250", [950, 1250]),
        ("0.5;2,125;13,501", [0.5, 2125, 13501]),
        ("0,5;2.125;13.501", [0.5, 2125, 13501]),
        ("0.5;2,125", None),
        ("950;1,255", None),
        ("950;1,250;4000", None),
    ],
)
def test_a_column_may_show_that_a_mark_groups_thousands(tmp_path, cells, expected):
    path = write(tmp_path / "data", "a;b\n" + "".join(f"{cell};1\n" for cell in cells.split(";")))
    if expected is None:
        with pytest.raises(InputError, match="--decimal"):
            read(path)
    else:
        assert read(path)[0][:, 0].tolist() == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_first_rows_of_a_sorted_table_do_not_decide(tmp_path, encoding):
    path = write(tmp_path / "data", ("a;y\n" + "0;\n" * 400 + "1,5;cat\n" * 9).encode(encoding))
    matrix, y = on_ranks(path, 2, target="y")
    assert (matrix.tolist(), y.tolist()) == ([[1.5]] * 9, ["cat"] * 9)
    rows = "0,5;1\n" * 310 + "1.234,5;1\n" + "0,5;1\n" * 900
    assert read(write(path, f"a;y\n{rows}".encode(encoding)), "y")[0][310].tolist() == [1234.5]


@pytest.mark.parametrize("late", ["n/a", " 7 ", "1e999", "0x7", "é"])
@pytest.mark.parametrize("decimal", ".,")
def test_a_late_cell_is_read_as_an_early_one(tmp_path, decimal, late):
    def outcome(size):
        try:
            return in_chunks(path, size, target="y")[0].tolist()
        except InputError as error:
            return str(error)

    rows = [f"{row}{decimal}5;{'xy'[row % 2]};1\n" for row in range(40)]
    path = write(tmp_path / "data", "".join(["a;b;y\n", *rows, f"{late};{late};0\n"]).encode("cp1252"))
    assert outcome(150) == outcome(10_000)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_row_of_totals_is_never_fitted_in_silence(tmp_path, caplog, ranks):
    rows = "shop,y\n" + "".join(f"{'ab'[row % 2]},{row}.5\n" for row in range(12))
    with pytest.raises(InputError, match="labelled 'Total' and its target is the sum"):
        on_ranks(write(tmp_path / "data", rows + "Total:,72\n"), ranks, target="y")
    for last, noted in {"Total,5": True, ",72": True, "a,73": False}.items():
        caplog.clear()
        on_ranks(write(tmp_path / "data", f"{rows}{last}\n"), ranks, target="y")
        assert ("one of totals" in caplog.text) == noted


def test_what_may_have_been_misread_gets_a_note(tmp_path, caplog):
    rows = "a,b,y\n" + "Male,5%,no\n" * 9 + "male,1%,No\nné,0,yes\n"
    matrix, _ = on_ranks(write(tmp_path / "data", rows.encode("cp1252")), 2, target="y")
    assert matrix[-3:].tolist() == [[0.05, 1, 0, 0], [0.01, 0, 1, 0], [0, 0, 0, 1]]
    for text in ("'Male' and 'male' in 'a'", "'No' and 'no' in 'y'", "cp1252", "'b': percentages"):
        assert text in caplog.text


@pytest.mark.parametrize("style", ["({})", "{}-"])
def test_amounts_are_not_taken_for_class_labels(tmp_path, style):
    path = write(tmp_path / "data", f"a,y\n1,{style.format(0.5)}\n2,{style.format(2)}\n")
    with pytest.raises(InputError, match=r"line 2: column 'y': .* is not a number"):
        read(path, "y")


def test_a_first_row_of_missing_values_is_not_taken_for_a_title(tmp_path):
    path = write(tmp_path / "data", "a,b,y\nNA,NA,NA\n1,2,3\n4,5,6\n")
    assert read(path, "y")[0].tolist() == [[1, 2], [4, 5]]
    assert read(path)[0].tolist() == [[2.5, 3.5, 4.5, 1, 1, 1], [1, 2, 3, 0, 0, 0], [4, 5, 6, 0, 0, 0]]


def test_quoted_line_breaks_survive_every_cut(tmp_path):
    rows = ['1,"two\n2,lines,2\n""here""",1', '2,5" disk,0', '3, "a,\nb",1', '4,"",0']
    path = write(tmp_path / "data", "a,note,y\n" + "\n".join(rows))
    options = {"target": "y", "drop": ("note",)}
    cuts = [in_chunks(path, size, **options) for size in range(1, 60)]
    for matrix, y in cuts + [on_ranks(path, ranks, **options) for ranks in (2, 3, 7, 11)]:
        assert (matrix.ravel().tolist(), y.tolist()) == ([1, 2, 3, 4], [1, 0, 1, 0])


def test_text_labels_stay_as_written(tmp_path):
    path = write(tmp_path / "data", "a,y\n1, ham \n2,=1+1\n3,007\n")
    assert on_ranks(path, 5, target="y")[1].tolist() == ["ham", "=1+1", "007"]
    assert read(write(path, "a,y\n1,ham\n2,NA\n3,None\n"), "y")[1].tolist() == ["ham", "None"]


def test_names_that_cannot_be_matched(tmp_path):
    path = write(tmp_path / "data", "price,a,A,y\n1,2,3,4\n")
    assert read(path, "A")[1].tolist() == [3]
    with pytest.raises(InputError, match=r"no column 'prize'.*Did you mean 'price'"):
        read(path, "prize")
    with pytest.raises(InputError, match="no column 'z', which --drop names"):
        read(path, "y", drop=["z"])
    with pytest.raises(InputError, match="columns 1 and 2 are both named 'a'"):
        read(write(path, "a,a,y\n1,2,3\n"), "y")
    with pytest.raises(InputError, match=r"'\\x1b\[2J'"):
        read(write(path, "a,\x1b[2J\n1,2\n"), "y")


def test_a_test_table_is_matched_by_name(tmp_path, caplog):
    model = model_of(read(write(tmp_path / "train", CLEAN), "Y")[0])
    assert model.origin == Schema(names=("größe", "b"), target="y")
    path = write(tmp_path / "test", "B,id,GRÖSSE\n1,x,2\n3,y,4\n")
    matrix, y = on_ranks(path, 2, model)
    assert (matrix.tolist(), y) == ([[2, 1], [4, 3]], None)
    assert ["'id'" in record.message for record in caplog.records] == [True]
    assert read(write(path, "y,b,größe\n7,1,2\n"), like=model)[1].tolist() == [7]
    assert read(write(path, "y,b,größe\n,1,2\n"), like=model)[1] is None
    with pytest.raises(InputError, match="no column 'größe', which the model needs"):
        read(write(path, "b,c\n1,2\n"), like=model)
    model.origin = Schema()
    with pytest.raises(InputError, match="has 3 feature columns, but the model has 2"):
        read(tmp_path / "train", like=model)


def test_part_tables_are_matched_by_name(tmp_path):
    for number, content in enumerate(["a,b,y\n", "a,b,y\n1,2,3\n", "y,b,a\n6,5,4\n", "a,b,y\n"]):
        write(tmp_path / f"part-{number}.csv", content)
    for ranks in (1, 2, 6):
        matrix, y = on_ranks(tmp_path, ranks, target="y")
        assert (matrix.tolist(), y.tolist()) == ([[1, 2], [4, 5]], [3, 6])
    for content, cause in {"a,y\n1,2\n": "no column 'b'", "a,b,c,y\n1,2,3,4\n": "has 4 columns"}.items():
        write(tmp_path / "part-9.csv", content)
        with pytest.raises(InputError, match=f"part-9.csv.* {cause}"):
            on_ranks(tmp_path, 2, target="y")


def test_parquet_types(tmp_path):
    columns = {
        "count": pa.array([1, 2**53 + 1], pa.int64()),
        "flag": [True, False],
        "money": [Decimal("0.07"), Decimal("1234567.89")],
        "level": pa.array(["3", "0.5"]).dictionary_encode(),
        "y": pa.array(["ham", "spam"], pa.large_string()),
    }
    pq.write_table(pa.table(columns), path := tmp_path / "data")
    matrix, y = on_ranks(path, 3, target="Y")
    assert_same_bits(matrix, [[1, 1, 0.07, 3], [2.0**53, 0, 1234567.89, 0.5]])
    assert y.tolist() == ["ham", "spam"]


def test_parquet_leaves_out_a_pandas_index_and_keeps_float32(tmp_path):
    frame = pd.DataFrame({"a": np.float32([0.1, 2, 3]), "y": [1, 0, 1]}, index=[5, 3, 9])
    frame.to_parquet(path := tmp_path / "data")
    assert_same_bits(read(path, "y")[0], frame[["a"]].to_numpy())


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ([1, 2, np.inf], "row 3, column 'a': 'inf' is not a finite"),
        (["1", "2", "x"], "row 3, column 'a': 'x' is not a number"),
        ([[1], [2], [3]], "column 'a' holds 'list.*--drop"),
    ],
)
def test_parquet_faults(tmp_path, column, cause):
    pq.write_table(pa.table({"a": column, "y": [1, 2, 3]}), path := tmp_path / "data", row_group_size=2)
    with pytest.raises(InputError, match=cause):
        on_ranks(path, 2, target="y")
    with pytest.raises(InputError, match="not a whole Parquet file"):
        read(write(path, path.read_bytes()[:-9]), "y")


def test_flags():
    parser = argparse.ArgumentParser()
    add_read_flags(parser)
    assert read_options(parser.parse_args([])) == ReadOptions()
    line = (
        "--target y --index-base 0 --drop a --drop b --separator tab --decimal , --encoding cp1252 --header 0"
    )
    assert read_options(parser.parse_args(line.split())) == ReadOptions(
        "y", 0, ("a", "b"), "\t", ",", "cp1252", 0
    )


@pytest.mark.parametrize(
    "option",
    [
        {"index_base": 2},
        {"separator": "ab"},
        {"decimal": ";"},
        {"encoding": "hex"},
        {"header": -1},
        {"target": 3},
    ],
)
def test_a_bad_option_is_named(tmp_path, option):
    with pytest.raises(InputError, match=next(iter(option))):
        read(write(tmp_path / "data", CLEAN), **option)


def test_a_table_option_is_not_ignored_for_another_format(tmp_path):
    with pytest.raises(InputError, match="--drop does not apply"):
        read(write(tmp_path / "data", "1 1:1\n"), drop="a")
