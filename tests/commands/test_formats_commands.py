"""What a file says about its columns reaches the model, and comes back for the test file."""

import numpy as np
import pytest
from formats_support import write

import hydra_torch as ht
from hydra_torch.commands import predict, train

# In each, y = 2 a - 3 c exactly, and the test file has a = 1 in its first row and c = 1 in its second.
CASES = {
    "one-based": ("2 1:1\n-3 3:1\n0 2:1\n", "0 1:1\n0 3:1 5:1\n", None),
    "zero-based": ("0 0:1\n2 1:1\n-3 2:1\n", "0 1:1\n0 2:1\n", None),
    "table": ("Title\na;Y;c\n0,5;1;0\n0;-3;1\n", "C,id,A\n0,first,1\n1,second,0\n", "y"),
}


@pytest.mark.parametrize("case", CASES)
def test_training_then_predicting(tmp_path, capsys, case):
    data, test, target = CASES[case]
    data, test, out = (
        str(write(tmp_path / "a", data)),
        str(write(tmp_path / "b", test)),
        str(tmp_path / "model"),
    )
    assert (
        train.main([data, "--l2", "1e-9", "--quiet", "--out", out, *["--target", target] * bool(target)]) == 0
    )
    capsys.readouterr()
    assert predict.main([out, test]) == 0
    np.testing.assert_allclose(np.array(capsys.readouterr().out.split(), float), [2, -3], rtol=1e-5)

    A, y = ht.read(data, target)
    model = ht.solve(A[::-1], y[::-1], penalty=ht.L2(1e-9)).model
    np.testing.assert_allclose(model.predict(ht.read(test, like=model)[0]), [2, -3], rtol=1e-5)
