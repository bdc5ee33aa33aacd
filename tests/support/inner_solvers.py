"""Making the default method use the Newton core, or one inner solver wherever that applies."""

import math

from hydra_torch.methods import newton
from hydra_torch.methods.block import inner

NAMES = [newton.NAME, *(kind.name for kind in inner.INNER_SOLVERS)]


def without_core(monkeypatch):
    monkeypatch.setattr(newton.Shape, "suits", lambda *_: False)


def prefer(monkeypatch, name):
    def biased(kind):
        class Biased(kind):
            def cost(self, chosen, passes):
                cost = super().cost(chosen, passes)
                return -1.0 if kind.name == name and cost < math.inf else cost

            def __init__(self, *arguments):
                super().__init__(*arguments)
                self.takes_all_violators &= kind.name == name

        return Biased

    if name != newton.NAME:
        without_core(monkeypatch)
        monkeypatch.setattr(inner, "INNER_SOLVERS", tuple(map(biased, inner.INNER_SOLVERS)))
