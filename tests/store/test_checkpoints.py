import errno
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from cluster_support import command, example, flip_bit, trained, write_libsvm

import hydra_torch as ht
from hydra_torch.commands import train
from hydra_torch.fit.fitting import Fit
from hydra_torch.methods.newton import NewtonSolver
from hydra_torch.store.checkpoints import fingerprint, folder

pytestmark = pytest.mark.filterwarnings("ignore::hydra_torch.ConvergenceWarning")


@pytest.fixture
def text(tmp_path):
    A, y = example()
    A = A.toarray()
    A[:, 3] = 1000 + np.sin(np.arange(len(y)))  # an intercept makes the solver shift this column
    return write_libsvm(tmp_path / "data.svm", A, y)


@pytest.fixture
def plain(tmp_path):
    return write_libsvm(tmp_path / "plain.svm", *example())


@pytest.fixture
def run(tmp_path):
    def run(ranks, data, *flags):
        return trained(tmp_path, ranks, data, "--checkpoint", tmp_path / "c", "--tol", 1e-10, *flags)

    return run


def stored(tmp_path):
    return sorted((tmp_path / "c").iterdir())


@pytest.mark.parametrize(
    ("orientation", "data", "flags"),
    [
        ("primal", "text", "--l1 0.2 --intercept"),
        ("primal", "text", "--l1-fraction 0.05 --loss logistic --intercept --standardize"),
        ("primal", "plain", "--l1 0.5 --l2 1 --tau 4 --protocol asl-fp"),
        ("dual", "plain", "--l2 1 --loss logistic --partition balanced"),
        ("dual", "plain", "--l2 1 --loss squared_hinge --intercept --partition balanced"),
        ("dual", "plain", "--l2 1 --loss hinge"),
        ("dual", "text", "--l2 1 --loss hinge --intercept --standardize"),
    ],
)
@pytest.mark.usefixtures("stepwise")
def test_a_run_goes_on_from_its_point_on_other_ranks(tmp_path, request, run, orientation, data, flags):
    data, flags = request.getfixturevalue(data), flags.split()
    whole = trained(tmp_path, 1, data, *flags, "--tol", 1e-10)
    before = run(3, data, *flags, "--max-rounds", 8)
    assert (before["orientation"], before["resumed_from_round"]) == (orientation, 0)
    for ranks, more in ((1, ("--max-rounds", 12)), (2, ("--partition", "random"))):
        after = run(ranks, data, *flags, *more)
        first, last = after["history"][0], before["history"][-1]
        assert after["resumed_from_round"] == first["round"] == last["round"] > 0
        assert first["epoch"] == last["epoch"]
        assert (first["objective"], first["gap"]) == pytest.approx(
            (last["objective"], last["gap"]), 1e-6, 1e-7
        )
        before = after
    assert after["converged"]
    assert after["objective"] == pytest.approx(whole["objective"], 1e-9)
    assert run(4, data, *flags, "--tol", 1e-8)["rounds"] == after["rounds"]


@pytest.mark.parametrize("flags", ["--l1 0.2 --loss logistic --standardize", "--l2 1 --loss softmax"])
def test_the_core_goes_on_from_its_point_and_so_does_the_stepwise_solver(tmp_path, text, run, flags):
    flags = [*flags.split(), "--intercept"]
    first = run(3, text, *flags, "--split", "rows", "--max-rounds", 8)
    second = run(1, text, *flags, "--max-rounds", 9)
    last, resumed = first["history"][-1], second["history"][0]
    assert second["resumed_from_round"] == last["round"] == 8
    assert (resumed["objective"], resumed["gap"]) == pytest.approx((last["objective"], last["gap"]), 1e-9)
    third = run(2, text, *flags, "--split", "columns")  # which fits the intercept before it records
    assert third["history"][0]["objective"] <= second["objective"] < first["history"][0]["objective"]
    assert third["objective"] == pytest.approx(
        trained(tmp_path, 1, text, *flags, "--tol", 1e-10)["objective"], 1e-9
    )


@pytest.mark.usefixtures("stepwise")
def test_text_and_shards_resume_each_other_across_orientations(tmp_path, plain, run):
    command("shard", 2, plain, "--out", tmp_path / "s", "--split", "columns")
    flags = "--loss", "logistic", "--l2", 1, "--intercept", "--partition", "balanced"
    first = run(2, plain, *flags, "--max-rounds", 4)
    second = run(3, tmp_path / "s", *flags, "--tol", 1e-12)
    third = run(2, plain, *flags)
    assert [report["orientation"] for report in (first, second, third)] == ["dual", "primal", "dual"]
    assert second["history"][0]["objective"] <= first["objective"] * (1 + 1e-12)
    assert third["history"][0]["objective"] == pytest.approx(second["objective"])


@pytest.mark.parametrize("splits", [("rows", "columns"), ("columns", "rows")])
@pytest.mark.parametrize(
    "flags", ["--l1 0.2 --intercept", "--loss logistic --l1 0.1 --intercept --standardize"]
)
@pytest.mark.usefixtures("stepwise")
def test_a_run_resumes_under_the_other_split(tmp_path, text, run, splits, flags):
    command("shard", 2, text, "--out", tmp_path / "s", "--split", splits[1])
    first = run(3, text, *flags.split(), "--split", splits[0], "--max-rounds", 8)
    second = run(2, tmp_path / "s", *flags.split())
    assert (first["split"], second["split"]) == splits
    assert second["resumed_from_round"] == first["rounds"] == 8
    assert second["history"][0]["objective"] == pytest.approx(first["objective"], 1e-9)
    assert second["objective"] == pytest.approx(trained(tmp_path, 1, text, *flags.split())["objective"], 2e-6)


def test_each_of_several_classes_resumes(tmp_path, plain, run):
    data = write_libsvm(tmp_path / "three.svm", example()[0], np.arange(90) % 3)
    flags = "--loss", "logistic", "--l1", 0.3
    assert run(2, data, *flags, "--max-rounds", 5)["rounds"] == 15
    resumed = run(3, data, *flags)
    assert resumed["resumed_from_round"] == 15
    assert resumed["objective"] == pytest.approx(trained(tmp_path, 1, data, *flags)["objective"])
    with pytest.raises(ht.InputError, match="another number of classes"):
        run(1, plain, *flags)


def test_the_fingerprint_tells_data_apart_but_not_layouts():
    def of(A, y, **settings):
        fit = Fit(A, y, **settings)
        return fit.team.run(lambda index: fingerprint(fit.datasets[index]))[0]

    A, y = np.arange(12.0).reshape(4, 3), np.array([1.0, -1, 1, 1])
    own = of(A, y)
    assert (
        own
        == of(A.astype(np.float32), y, ranks=3)
        == of(A, y, ranks=2, penalty=ht.L2(1e3), method=ht.Hydra())
    )
    others = of(A[::-1], y), of(A[:, ::-1], y), of(-A, y), of(A, y[::-1]), of(A[:3], y[:3])
    assert own not in others


def test_other_data_or_another_problem_is_refused(tmp_path, plain, run):
    run(2, plain, "--l1", 1)
    (A, y), before = example(), stored(tmp_path)
    for data, flags, reason in (
        ((A[:80], y[:80]), (), "other data, with 90 rows and not 80"),
        ((A * 2, y), (), "other data: the matrix has other entries"),
        ((A, -y), (), "other data: the targets differ"),
        ((A, y), ("--l1", 2), "another problem: its --l1 is 1.0, and this run's is 2.0"),
        ((A, y), ("--cv", 3), "its --cv is not given, and this run's is 3"),
    ):
        with pytest.raises(ht.InputError, match=reason):
            run(2, write_libsvm(tmp_path / "other", *data), "--l1", 1, *flags)
    assert stored(tmp_path) == before


DAMAGE = {
    "altered": lambda new, old: flip_bit(new / "part-00001.safetensors", -1),
    "cut short": lambda new, old: (new / folder.MANIFEST).write_bytes(
        (new / folder.MANIFEST).read_bytes()[:99]
    ),
    "missing": lambda new, old: (new / "part-00000.safetensors").unlink(),
    "mixed": lambda new, old: shutil.copy(old / "part-00001.safetensors", new),
    "unfinished": lambda new, old: (new / folder.MANIFEST).unlink(),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_falls_back_to_the_one_before(tmp_path, plain, run, caplog, kind):
    first = run(2, plain, "--l1", 0.1, "--checkpoint-seconds", 0, "--tol", 1e-8)
    old, new = stored(tmp_path)
    DAMAGE[kind](new, old)
    second = run(3, plain, "--l1", 0.1)
    assert second["resumed_from_round"] == first["history"][-2]["round"] > 0
    assert second["objective"] == pytest.approx(first["objective"])
    assert f"{new} {'was not finished' if kind == 'unfinished' else 'is damaged'}" in caplog.text
    assert old in stored(tmp_path)
    assert new not in stored(tmp_path)


def test_nothing_is_overwritten_when_none_can_be_read(tmp_path, plain, run, monkeypatch):
    run(1, plain, "--l1", 1, "--max-rounds", 3)
    with monkeypatch.context() as patch:
        patch.setattr(folder, "FORMAT_VERSION", 2)
        run(1, plain, "--l1", 1)
    with pytest.raises(ht.InputError, match="upgrade hydra_torch"):
        run(2, plain, "--l1", 1)
    for place in stored(tmp_path):
        flip_bit(place / folder.MANIFEST, 0)
    with pytest.raises(ht.InputError, match=r"no checkpoint in .* is whole"):
        run(2, plain, "--l1", 1)
    assert len(stored(tmp_path)) == 2


@pytest.fixture
def full_disk(monkeypatch):
    """Call it with a part of the names of the folders that are to be full."""
    write = Path.write_bytes

    def fill(name):
        def partly(path, content):
            if name in path.parent.name:
                write(path, content[:10])
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(path, content)

        monkeypatch.setattr(Path, "write_bytes", partly)

    return fill


def test_a_full_disk_costs_neither_the_run_nor_the_last_checkpoint(tmp_path, plain, run, full_disk, caplog):
    run(2, plain, "--l1", 0.1, "--max-rounds", 3)
    before = stored(tmp_path)
    full_disk("checkpoint-")
    assert run(2, plain, "--l1", 0.1, "--checkpoint-seconds", 0)["converged"]
    assert "No space left on device" in caplog.text
    assert run(1, plain, "--l1", 0.1)["resumed_from_round"] == 3
    assert stored(tmp_path) == before


def test_out_in_a_missing_or_full_folder(tmp_path, plain, full_disk, capsys):
    model = tmp_path / "models" / "m"
    assert train.main(["no such data", "--out", str(model)]) == 2
    assert "models does not exist" in capsys.readouterr().err
    model.parent.mkdir()
    assert train.main([str(plain), "--l1", "1", "--out", str(model)]) == 0
    before = model.read_bytes()
    full_disk("models")
    assert train.main([str(plain), "--l1", "2", "--out", str(model)]) == 2
    assert "No space left on device" in capsys.readouterr().err
    assert [file.read_bytes() for file in model.parent.iterdir()] == [before]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_checkpoint_and_no_model(tmp_path, plain, run, monkeypatch, capsys, number):
    step, handler = NewtonSolver.step, signal.getsignal(number)

    def disturbed(solver, budget):
        if solver.state.steps == 1:
            signal.raise_signal(number)
        step(solver, budget)

    with monkeypatch.context() as patch:
        patch.setattr(NewtonSolver, "step", disturbed)
        flags = "--l1", 0.1, "--tol", 0, "--checkpoint", tmp_path / "c", "--out", tmp_path / "m"
        assert train.main([str(plain), *map(str, flags)]) == 128 + number
    assert not (tmp_path / "m").exists()
    assert signal.getsignal(number) is handler
    rounds = run(2, plain, "--l1", 0.1)["resumed_from_round"]
    assert f"stopped by {number.name} after round {rounds}:" in capsys.readouterr().err
