"""A loss of your own: the pseudo-Huber loss, a smooth relative of the built-in `ht.Huber`."""

import numpy as np

import hydra_torch as ht


class PseudoHuber(ht.Loss):
    """δ²·(√(1 + (r/δ)²) - 1) for the error r: square near 0, and linear for wild targets."""

    curvature = 1.0  # optional: a bound on the second derivative, from which `Hydra` takes its steps

    def __init__(self, delta):
        self.delta = delta

    def value(self, z, y):
        return (z - y) ** 2 / (1 + (1 + ((z - y) / self.delta) ** 2).sqrt())

    def derivative(self, z, y):
        return (z - y) / (1 + ((z - y) / self.delta) ** 2).sqrt()

    def conjugate(self, u, y):  # optional: it gives the run a duality gap
        return u * y + u**2 / (1 + (1 - (u / self.delta) ** 2).clamp_min(0).sqrt())


rng = np.random.default_rng(0)
A, truth = rng.normal(size=(400, 50)), np.append([3.0, -2.0, 1.0], np.zeros(47))
y = A @ truth + 0.1 * rng.normal(size=400)
y[:20] += 100

for name, loss in (("square", "square"), ("Huber", ht.Huber(0.5)), ("pseudo-Huber", PseudoHuber(0.5))):
    result = ht.solve(A, y, loss=loss, penalty=ht.L1(5.0), intercept=True)
    error = np.linalg.norm(result.x.numpy() - truth)
    print(f"{name:13}error {error:.3f} with {result.nonzeros} nonzeros, gap {result.gap:.1e}")
