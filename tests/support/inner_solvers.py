"""Making the default method use one inner solver wherever that applies."""

import math

from hydra_torch.methods.block import inner

NAMES = [kind.name for kind in inner.INNER_SOLVERS]


def prefer(monkeypatch, name):
    def biased(kind):
        class Biased(kind):
            def cost(self, chosen, passes):
                # The direct one applies only once the others have needed many passes.
                cost = super().cost(chosen, 1e9 if kind.name == name == "direct" else passes)
                return -1.0 if kind.name == name and cost < math.inf else cost

            def __init__(self, *arguments):
                super().__init__(*arguments)
                self.takes_all_violators &= kind.name == name

        return Biased

    monkeypatch.setattr(inner, "INNER_SOLVERS", tuple(map(biased, inner.INNER_SOLVERS)))
