"""The files that version 2 brought: encodings, further losses, row vectors and searches.

Each was made from table.csv on two ranks with the flags below, and each checkpoint with --max-rounds 3 too.
Of the search only a few fits are kept. predictions.json has what each model predicted for that table when
it was written. Never change these files.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cluster_support import trained
from formats_support import dense

import hydra_torch as ht
from hydra_torch.comm import Solo
from hydra_torch.formats import ReadOptions, read_part
from hydra_torch.store.shards import read_shard

STORED = Path(__file__).parents[1] / "stored" / "version-2"
TABLE = STORED / "table.csv"
FIT = "--intercept --l2=1 --tol=1e-10"
MODELS = {
    "levels": "--target=kind --drop=claims,cost --loss=logistic --cross=town:pet --min-count=3",
    "hashed": "--target=cost --drop=claims,kind --loss=huber --delta=0.5 --cross=town:pet --hash-bits=5",
    "poisson": "--target=claims --drop=cost,kind --loss=poisson --exposure=years --weights=weight",
    "tweedie": "--target=cost --drop=claims,kind --loss=tweedie --power=1.5 --offset=years",
    "softmax": "--target=kind --drop=claims,cost --loss=softmax",
    "outputs": "--target=claims,cost --drop=kind",
}
SHARDS = {
    "rows": ReadOptions("kind", drop=("age", "claims", "cost"), weights="weight", exposure="years"),
    "columns": ReadOptions("claims,cost", drop=("kind",), weights="weight", offset="years"),
}
CHECKPOINTS = {
    "softmax": f"{MODELS['softmax']} {FIT}",
    "search": "--target=cost --drop=claims,kind --intercept --cv=2 --max-nonzeros=1 --tol=1e-10",
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_predicts_as_it_did(name):
    model, frame = ht.load(STORED / f"model-{name}.safetensors"), pd.read_csv(TABLE)
    expected = json.loads((STORED / "predictions.json").read_text())[name]
    found = model.predict_proba(frame) if model.classes is not None else model.predict(frame)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_models_names_say_what_its_columns_hold():
    model, frame = ht.load(STORED / "model-poisson.safetensors"), pd.read_csv(TABLE)
    columns = pd.get_dummies(frame[["town", "pet"]].fillna("missing"), prefix_sep="=")
    columns["age"], columns["age=missing"] = frame.age.fillna(frame.age.mean()), frame.age.isna()
    expected = frame.years * np.exp(columns[model.names].to_numpy(float) @ model.x.numpy() + model.intercept)
    np.testing.assert_allclose(model.predict(frame), expected, rtol=1e-12)


@pytest.mark.parametrize("split", SHARDS)
def test_shards_hold_their_table(split):
    found, expected = (
        read_shard(STORED / f"table-shards-{split}", Solo()),
        read_part(TABLE, Solo(), SHARDS[split]),
    )
    matrix = dense(found.A._matrix.operator())
    if split == "columns":
        matrix = matrix[:, np.argsort(found.A.columns.numpy())]
    np.testing.assert_array_equal(matrix, dense(expected.matrix))
    assert found.A._schema == expected.schema
    for vector in ("y", "weights", "offset"):
        np.testing.assert_array_equal(getattr(found, vector), getattr(expected, vector))


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes(name, tmp_path, caplog):
    copy, flags = shutil.copytree(STORED / f"{name}-checkpoints", tmp_path / "c"), CHECKPOINTS[name].split()
    report, fresh = (
        trained(tmp_path, 1, TABLE, *flags, "--checkpoint", copy),
        trained(tmp_path, 1, TABLE, *flags),
    )
    assert "resuming from" in caplog.text
    assert "damaged" not in caplog.text
    assert report["objective"] == pytest.approx(fresh["objective"], 1e-8)
