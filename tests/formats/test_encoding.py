"""The encoding of a table, against scikit-learn's, from every kind of source."""

import fractions
import logging
import pickle
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formats_support import dense, in_chunks, model_of, on_ranks, write
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import hydra_torch as ht
from hydra_torch.comm import Solo, ThreadRanks
from hydra_torch.formats import ReadOptions, read_part, reading
from hydra_torch.tables import learning, vocabulary
from hydra_torch.tables.encoder import hashed
from hydra_torch.tables.frames import matrix_and_schema
from hydra_torch.tables.means import Means
from hydra_torch.tables.schema import stored_schema


def people(rows=240, seed=0):
    """Sorted by town, so that ranks see different levels."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": np.where(random.random(rows) < 0.2, np.nan, random.normal(40, 9, rows)),
            "town": sorted(f"t{min(int(random.exponential(5)), 30):02}" for _ in range(rows)),
            "pet": random.choice(np.array(["cat", "dög", None]), rows),
            "floor": random.integers(0, 4, rows),
        }
    )
    return frame.assign(y=frame.floor + (frame.pet == "cat") + random.normal(size=rows))


PEOPLE = people()
FEATURES = PEOPLE.drop(columns="y")


def names(matrix):
    return list(matrix.hydra_origin.column_names)


def by_name(matrix):
    return dict(zip(names(matrix), dense(matrix).T.tolist(), strict=True))


@pytest.fixture
def csv(tmp_path):
    PEOPLE.to_csv(tmp_path / "people.csv", index=False)
    return tmp_path / "people.csv"


@pytest.mark.parametrize("least", [1, 6])
def test_every_source_gives_scikit_learns_matrix(tmp_path, csv, monkeypatch, least):
    monkeypatch.setattr(reading, "BLOCK_BYTES", 3000)
    monkeypatch.setattr(learning, "_PART_ROWS", 100)
    levels = FEATURES[["town", "pet"]].fillna("").assign(floor=FEATURES.floor.astype(str))
    levels["both"] = levels.pet + "\x1f" + levels.town
    expected = np.hstack(
        [
            SimpleImputer(add_indicator=True).fit_transform(FEATURES[["age"]]),
            OneHotEncoder(min_frequency=least).fit_transform(levels).toarray(),
        ]
    )
    wishes = {"categorical": ("floor",), "cross": ("pet:town",), "min_count": least}
    PEOPLE.to_parquet(parquet := tmp_path / "people.parquet", row_group_size=70)
    A, y = ht.read(csv, "y", encoding=ht.Encoding(**wishes))
    np.testing.assert_allclose(dense(A), expected, rtol=1e-14)
    assert y.tolist() == PEOPLE.y.tolist()
    assert {"age", "age=missing", "pet=dög", "pet=missing", "floor=3", "pet:town=missing:t01"} <= {*names(A)}
    assert ("town=(rare)" in names(A)) == (least > 1)
    others = [on_ranks(path, 3, target="y", **wishes) for path in (csv, parquet)]
    others += [in_chunks(csv, 4000, target="y", **wishes), ht.read(parquet, "y", **wishes)]
    frames = FEATURES, FEATURES.astype({"pet": "category", "town": object}), pl.read_csv(csv).drop("y")
    others += [matrix_and_schema(frame, ht.Encoding(**wishes)) for frame in frames]
    for matrix, _ in others:
        np.testing.assert_array_equal(dense(matrix), dense(A))
    assert stored_schema(A.hydra_origin.facts(), A.shape[1]) == A.hydra_origin


def test_a_standardised_fit_is_the_usual_pipeline_and_takes_raw_tables(tmp_path, csv, caplog):
    test = people(60, seed=1).assign(town=lambda frame: frame.town.replace("t00", "new"))
    test["floor"] = test.floor.where(test.index > 2)
    pipeline = make_pipeline(
        make_column_transformer(
            (make_pipeline(SimpleImputer(), StandardScaler()), ["age", "floor"]),
            (OneHotEncoder(handle_unknown="ignore", sparse_output=False), ["town", "pet"]),
            ("passthrough", ["gap"]),
        ),
        Ridge(3.0),
    ).fit(PEOPLE.assign(gap=PEOPLE.age.isna()), PEOPLE.y)
    expected = pipeline.predict(test.assign(gap=test.age.isna()))
    settings = {"penalty": ht.L2(3.0), "intercept": True, "standardize": True, "tol": 1e-13}

    def in_parts(comm):
        own = slice(*[0, 0, 100, None][comm.rank : comm.rank + 2])
        return ht.solve(ht.RowShard(FEATURES[own]), PEOPLE.y[own], group=comm, **settings).model

    ht.solve(*ht.read(csv, "y"), split="columns", ranks=2, **settings).model.save(tmp_path / "model")
    models = ht.load(tmp_path / "model"), pickle.loads(pickle.dumps(ThreadRanks(3).run(in_parts)[0]))
    test[test.columns[::-1]].to_csv(tmp_path / "test.csv", index=False, sep=";", decimal=",")
    for model in models:
        for table in (test[test.columns[::-1]], ht.read(tmp_path / "test.csv", like=model)[0]):
            np.testing.assert_allclose(model.predict(table), expected, atol=1e-5)
    caplog.clear()
    models[0].predict(test)
    assert [message for message in caplog.messages if "not seen" in message and "'town'" in message]
    with pytest.raises(ht.InputError, match="like=model"):
        models[0].predict(ht.read(tmp_path / "test.csv", "y")[0])


def test_a_model_of_complete_numbers_fills_later_gaps_and_stays_version_1(tmp_path):
    A, y = ht.read(write(tmp_path / "train", "a,b,y\n1,10,0\n2,30,1\n6,20,1\n"), "y")
    assert A.hydra_origin.version == 1
    test, labels = ht.read(write(tmp_path / "test", "b,a,y\n,1,\n5,NA,1\n"), like=model_of(A))
    assert test.tolist() == [[1, 20], [3, 5]]
    np.testing.assert_array_equal(labels, [np.nan, 1])
    model = ht.solve(pd.DataFrame(A, columns=["a", "b"]), y, penalty=ht.L2(1.0)).model
    np.testing.assert_allclose(
        model.predict(pl.DataFrame({"b": [None, 5], "a": [1, None]})), model.predict(test)
    )


@pytest.mark.parametrize(
    "gap", ["", "NA", " n/a ", "NaN", "null", "#DIV/0!", "?", "-", "None", "\\N", "missing"]
)
def test_spellings_of_a_missing_number(tmp_path, gap):
    A, _ = ht.read(write(tmp_path / "data", f"a;y\n1,5;1\n{gap};2\n2,5;3\n"), "y")
    assert by_name(A) == {"a": [1.5, 2, 2.5], "a=missing": [0, 1, 0]}


def test_spellings_of_a_level(tmp_path):
    cells = [" é ", "e\u0301", '"é"', "NA", "", "None", "07.01.2024", "10.0.0.1"]
    A, _ = ht.read(write(tmp_path / "data", "a;y\n" + "".join(f"{cell};1\n" for cell in cells)), "y")
    counts = {name: sum(column) for name, column in by_name(A).items()}
    assert counts == {"a=é": 3, "a=missing": 2, "a=None": 1, "a=07.01.2024": 1, "a=10.0.0.1": 1}


def test_codes_match_however_they_were_saved(tmp_path):
    A, _ = ht.read(
        write(tmp_path / "train", "zip,y\n01234,1\n5.0,2\n12345678901,3\n"), "y", categorical="zip"
    )
    assert names(A) == ["zip=01234", "zip=12345678901", "zip=5"]
    pd.DataFrame({"zip": [5.0, 1234, 12345678901, 7]}).to_parquet(tmp_path / "test")
    found = dense(ht.read(tmp_path / "test", like=model_of(A))[0])
    assert found.tolist() == [[0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 0, 0]]


@pytest.mark.parametrize(
    ("cells", "line"),
    [
        ([*range(400), "1O", *range(9)], 402),
        ([*["unknown"] * 300, *range(100)], 2),
        ([*range(300), *(f"A/{i}" for i in range(100))], None),
        ([*[""] * 399, "yes"], None),
        ([2, 3, 4, "5more"] * 100, None),
    ],
)
def test_numbers_or_text_is_decided_from_all_rows(tmp_path, monkeypatch, cells, line):
    monkeypatch.setattr(reading, "BLOCK_BYTES", 1000)
    path = write(tmp_path / "data", "a,y\n" + "".join(f"{cell},1\n" for cell in cells))
    for ranks in (1, 3):
        if line is None:
            assert on_ranks(path, ranks, target="y")[0].shape == (len(cells), len(set(cells)))
            continue
        with pytest.raises(ht.InputError, match=f"line {line}: column 'a'.*--numeric 'a'.*--categorical 'a'"):
            on_ranks(path, ranks, target="y")
    if line is not None:
        A, _ = ht.read(path, "y", numeric="a")
        assert by_name(A)["a=missing"] == [isinstance(cell, str) for cell in cells]
        assert ht.read(path, like=model_of(A))[0].tolist() == A.tolist()


def test_the_kinds_of_a_frames_columns(caplog):
    frame = pd.DataFrame(
        {
            "rank": pd.Categorical([1, 2, 2]),
            "zip": ["01", "02", "01"],
            "power": ["130", "?", "150"],
            "flag": pd.array([True, None, False]),
            "day": pd.to_datetime(["2024-01-02", None, "2024-01-02"]),
            "band": pd.cut([1, 5, 9], [0, 4, 9]),
        }
    )
    matrix, schema = matrix_and_schema(frame)
    assert dict(zip(schema.column_names, dense(matrix)[1], strict=True)) == {
        **{"rank": 2, "power": 140, "flag": 0.5, "power=missing": 1, "flag=missing": 1, "zip=01": 0},
        **{"zip=02": 1, "day=missing": 1, "day=2024-01-02": 0, "band=(0, 4]": 0, "band=(4, 9]": 1},
    }
    assert "Encoding(categorical='rank')" in caplog.text
    assert matrix_and_schema(frame[["rank"]])[0].tolist() == [[1], [2], [2]]
    assert matrix_and_schema(frame[["rank"]], ht.Encoding("rank"))[1].column_names == ["rank=1", "rank=2"]


@pytest.mark.parametrize("kind", [pd.Series, pl.Series, list])
def test_a_frames_rows_without_a_target_are_left_out(kind, caplog):
    labels, weights = ["a", None, "b", "b"] * 60, np.arange(240.0)
    known = np.array([label is not None for label in labels])
    settings = {"loss": "logistic", "penalty": ht.L2(1.0)}
    found = ht.solve(FEATURES, kind(labels), sample_weight=weights, **settings)
    assert "left out 60 of 240 rows" in caplog.text
    expected = ht.solve(FEATURES[known], list(filter(None, labels)), sample_weight=weights[known], **settings)
    assert found.x.tolist() == expected.x.tolist()


def test_what_was_done_is_said_in_a_few_lines(tmp_path, caplog):
    table = PEOPLE.assign(name=[f"n{i}" for i in range(240)], y=PEOPLE.y.where(PEOPLE.index >= 5))
    table.to_csv(tmp_path / "data", index=False)
    with caplog.at_level(logging.WARNING):
        on_ranks(tmp_path / "data", 2, target="y")
    expected = (
        "left out 5 of 240",
        "'pet' (3)",
        "--drop 'name'",
        f"'age' ({PEOPLE.age[5:].isna().sum()} rows)",
    )
    assert all(text in message for text, message in zip(expected, caplog.messages, strict=True))


def test_held_out_rows_and_targets_have_no_part_in_the_encoding(tmp_path, csv):
    def held_out(first, count, total):
        return first + np.arange(count) >= total - 40

    parts = ThreadRanks(3).run(lambda comm: read_part(csv, comm, ReadOptions("y"), held_out=held_out))
    PEOPLE[:200].assign(y=0).to_csv(tmp_path / "train", index=False)
    train = ht.read(tmp_path / "train", "y")[0]
    assert parts[0].schema == train.hydra_origin
    whole = np.vstack([dense(part.matrix) for part in parts])
    np.testing.assert_array_equal(whole, dense(ht.read(csv, like=model_of(train))[0]))


def test_hashing_is_the_documented_function(csv):
    def column(text, bits):
        h = 0xFFFFFFFF
        for byte in text.encode():
            h ^= byte
            for _ in range(8):
                h = h >> 1 ^ 0xEDB88320 * (h & 1)
        h ^= 0xFFFFFFFF
        h = (h ^ h >> 16) * 0x85EBCA6B % 2**32
        h = (h ^ h >> 13) * 0xC2B2AE35 % 2**32
        return (h ^ h >> 16) >> 32 - bits

    assert hashed("cut", ["Ideal"], 30).tolist() == [column("cut=Ideal", 30)]
    expected = np.zeros((240, 8))
    for row, (town, pet) in enumerate(FEATURES[["town", "pet"]].fillna("").to_numpy()):
        for text in (f"town={town}", f"pet={pet}", f"town:pet={town}\x1f{pet}"):
            expected[row, column(text, 3)] += 1
    A, _ = on_ranks(csv, 2, target="y", hash_bits=3, cross=("town:pet",), drop=("age", "floor"))
    np.testing.assert_array_equal(A, expected)
    wide = ht.read(csv, "y", hash_bits=30)[0].hydra_origin
    assert (wide.column_names[-1], wide.coding.factors[0].levels) == (f"hash={2**30 - 1}", ())


def test_the_manuals_code_runs(tmp_path, monkeypatch, capsys):
    root, known = Path(__file__).parents[2], {}
    monkeypatch.chdir(tmp_path)
    runpy.run_path(root / "examples" / "make_table.py")
    for page in ("tables.md", "stored-files.md"):
        for block in re.findall("```python\n(.*?)```", (root / "docs" / page).read_text(), re.DOTALL):
            exec(block, known)
    assert "plan=monthly" in capsys.readouterr().out
    assert hashed("a:b", ["é\x1f1"], 20).tolist() == [known["column"]("a:b", "é\x1f1", 20)]


def test_the_limit_on_levels_and_the_ways_round_it(csv, monkeypatch):
    monkeypatch.setattr(vocabulary, "MAX_LEVELS", 22)
    for ranks in (1, 3):
        with pytest.raises(ht.InputError, match=r"limit of 22 levels.*'town'.*--hash-bits.*--min-count"):
            on_ranks(csv, ranks, target="y")
    A, _ = ht.read(csv, "y", min_count=6)
    assert A.hydra_origin.coding.factors[0].rare is None
    assert sum(by_name(A)["town=(rare)"]) == PEOPLE.town.value_counts().loc[lambda count: count < 6].sum()


def test_means_do_not_depend_on_the_division_of_the_rows():
    numbers = np.random.default_rng(0).lognormal(0, 8, (3000, 5)) * np.tile([[1], [-1]], (1500, 1))
    exact = tuple(float(sum(map(fractions.Fraction, column))) / 3000 for column in numbers.T)
    for pieces in (1, 7, 100):
        means = Means(5)
        for piece in np.array_split(numbers, pieces):
            means.add(piece)
        assert means.of_all_ranks(Solo()).values() == exact


@pytest.mark.parametrize(
    ("wishes", "cause"),
    [
        ({"cross": "pet"}, "a cross joins different columns"),
        ({"cross": "pet:y"}, "'y' is the target"),
        ({"categorical": "flor"}, "Did you mean 'floor'"),
        ({"categorical": "age", "numeric": "age"}, "both categorical and numeric"),
        ({"hash_bits": 31}, "at most 30"),
        ({"hash_bits": 8, "min_count": 2}, "not both"),
        ({"min_count": 0}, "min_count"),
    ],
)
def test_a_wish_that_cannot_be_met_is_named(csv, wishes, cause):
    with pytest.raises(ht.InputError, match=cause):
        ht.read(csv, "y", **wishes)


def test_weights_and_exposures_are_no_features(tmp_path):
    path = write(tmp_path / "data", "w,a,t,y\n2,1,1,0\n0,5,0.5,1\n1,3,2,\n")
    part = read_part(path, Solo(), ReadOptions("y", weights="W", exposure="t"))
    assert (names(part.matrix), part.weights.tolist()) == (["a"], [2, 0])
    assert part.offset.tolist() == [0, np.log(0.5)]
    model = model_of(part.matrix)
    test = read_part(write(path, "t,a\n4,1\n"), Solo(), ReadOptions(), model)
    assert (test.weights, test.offset.tolist()) == (None, [np.log(4)])
    for content, cause in {
        "a\n1\n": "no column 't'",
        "a,t\n1,1\n1,0\n": "line 3: column 't'.*above 0",
    }.items():
        with pytest.raises(ht.InputError, match=cause):
            read_part(write(path, content), Solo(), ReadOptions(header=1), model)


def test_a_table_without_a_header_is_matched_by_position(tmp_path):
    A, _ = ht.read(write(tmp_path / "train", "1,a,5\n0,b,6\n"), "1", header=0)
    test, _ = ht.read(write(tmp_path / "test", "b,7\n"), header=0, like=model_of(A))
    assert by_name(test) == {"3": [7], "2=a": [0], "2=b": [1]}
