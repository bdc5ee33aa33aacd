"""Choosing between the primal and the dual, before the data is divided."""

from ..comm import Communicator
from ..errors import InputError
from ..inputs.source import Source
from ..methods.block.inner import gram
from ..methods.block.inner.gram_model import WIDEST
from ..methods.block.method import BlockHydra
from ..methods.newton import Shape
from ..problem.dual import NEEDS_RIDGE
from ..problem.family import Family
from ..problem.losses import traits_of
from ..problem.penalties import AnyPenalty, StandardPenalty
from .settings import Settings

#: The dual wins while one example's curvature, γ·w·‖a‖², is at most this many times the L2 weight.
#: It wins for longer where the primal is too wide for a Gram matrix.
_WELL_CONDITIONED, _FAIRLY_CONDITIONED = 10.0, 40.0
#: Beyond this, Newton's steps in a wide primal are many and short.
_STIFF = 1000.0


def prefers_dual(
    comm: Communicator, source: Source, settings: Settings, penalty: AnyPenalty, free: bool, damped: bool
) -> bool:
    """`free` says that nothing else, such as the kernels or a starting point, calls for the primal.

    `damped` says that the ranks would slow the dual down, so that only a stiff, wide problem is left to it.
    """
    traits = traits_of(settings.loss)
    ridge = isinstance(penalty, StandardPenalty) and penalty.is_ridge
    if not traits.smooth:
        if comm.max(not ridge)[0]:
            raise InputError(NEEDS_RIDGE)
        return True
    eligible = (
        free
        and ridge
        and traits.has_dual
        and source.targets.y.ndim == 1
        and isinstance(settings.method, BlockHydra)
        and not source.is_shard
        and not (settings.primal or settings.standardize)
    )
    if comm.max(not eligible)[0]:
        return False
    assert isinstance(penalty, StandardPenalty)
    totals = [
        source.matrix.shape[0],
        source.matrix.stored.nnz,
        source.matrix.squares,
        source.targets.weights.sum(),
    ]
    height, nnz, squares, weight = comm.sum(*totals) if source.is_examples else comm.max(*totals)
    if not nnz or gram.suits(int(height), source.width, int(nnz)):
        return False
    if Shape(height, source.width, nnz, 1, comm.size).suits(Family(penalty), 1):
        return False
    stiffness = settings.loss.curvature * weight / height * squares / height / float(penalty.l2.min())
    limit = _WELL_CONDITIONED if source.width <= WIDEST else _FAIRLY_CONDITIONED
    wide = height <= source.width and not settings.intercept
    return bool(wide and stiffness > _STIFF if damped else stiffness <= limit or wide)
