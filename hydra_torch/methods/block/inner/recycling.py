"""A preconditioner for conjugate gradients, from the products of earlier solves."""

import torch
from torch import Tensor


class Recycled:
    """It inverts the Hessian on the span of earlier directions, and uses a diagonal on the rest.

    With the directions as S and their products as Y, that is the limited-memory preconditioner of Gratton,
    Sartenaer and Tshimanga (2011): PᵀDP + S (SᵀY)⁻¹ Sᵀ, for P = I - Y (SᵀY)⁻¹ Sᵀ. Successive Hessians differ,
    so SᵀY is taken as a triangle, which makes it the BFGS formula and keeps it positive definite.
    """

    def __init__(self, like: Tensor, memory: int) -> None:
        self.width, self.memory, self._new = len(like), memory, list[Tensor]()
        self._steps, self._products = like.new_zeros(2, 0, len(like))

    def add(self, step: Tensor, product: Tensor, bend: float) -> None:
        """`bend` is step·product. It takes effect at the next `begin`."""
        if len(self._new) < self.memory:
            self._new.append(torch.stack([step, product]).div_(bend**0.5))

    def begin(self, inverse: Tensor) -> None:
        """Start a solve whose inverse diagonal this is."""
        self._inverse = inverse
        if self._new:
            steps, products = torch.stack(self._new, 1)
            self._steps = torch.cat([self._steps, steps])[-self.memory :]
            self._products = torch.cat([self._products, products])[-self.memory :]
            self._new.clear()
        if len(self._steps):
            triangle = (self._steps @ self._products.T).triu_()
            identity = torch.eye(len(triangle), dtype=triangle.dtype, device=triangle.device)
            self._solver = torch.linalg.solve_triangular(triangle, identity, upper=True)
            self._inverse = inverse / ((self._products[-1] * inverse) @ self._products[-1]).clamp_min(1e-100)

    def __call__(self, g: Tensor) -> Tensor:
        if not len(self._steps):
            return g * self._inverse
        weights = self._solver @ (self._steps @ g)
        rest = torch.addmv(g, self._products.T, weights, alpha=-1).mul_(self._inverse)
        return rest.addmv_(self._steps.T, (weights - self._products @ rest) @ self._solver)
