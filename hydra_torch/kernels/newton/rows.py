"""One thread's rows, and the sums over them that give the loss and its gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..native import Floats, Int32s, Ints, Struct, c_function, tail
from .design import Design, add_product, transposed_product
from .losses import LOG_LINKS, PASSES, SOFTMAX_ROWS, RowLoss
from .vectors import add_multiple, fill


class Rows(Struct):
    design: Design
    loss: RowLoss
    loss_pass: Callable[[RowLoss, Floats], None]
    offset: Floats
    has_offset: int
    #: Softmax's Hessian has terms between the outputs.
    coupled: int
    #: What `freeze` keeps: √(w·ℓ″) for each output, and for softmax √w·p after those.
    roots: Floats
    stride: int
    #: The rest is scratch for hessian.py: a block of rows, and some numbers for each slot or column of it.
    block: Floats
    block_slots: Int32s
    row_lengths: Ints
    member_count: int
    members: Ints
    cursors: Ints
    outputs_of: Ints
    places: Ints
    #: For several outputs: room for so many sums by pairs of columns, and a block's by pairs of classes.
    pair_room: int
    pair_sums: Floats
    class_pairs: Floats


def rows_of(design: Design, loss: str, parameter: float, outputs: int, targets: Sequence[Any]) -> Rows:
    """`targets` are y, with a column for each of several outputs, the weights, and an offset or None."""
    height, coupled, (y, weights, offset) = design.height, loss == "softmax", targets
    size, rows = outputs * height, Rows(coupled=coupled)
    rows.design, rows.loss_pass = design, PASSES[loss]
    rows.loss = own = RowLoss(height=height, outputs=outputs, parameter=parameter)
    own.allocate(np.empty, z=size, curvatures=size, scratch=4 * SOFTMAX_ROWS).curvatures[:] = 1.0
    own.y, own.weights = np.ascontiguousarray(y.T, np.float64).ravel(), weights
    if loss in LOG_LINKS:
        own.log_y = np.log(own.y + (own.y == 0))
    if offset is not None and not coupled:  # softmax does not see a common shift
        rows.offset, rows.has_offset = np.ascontiguousarray(offset, np.float64), 1
    return rows


@c_function
def evaluate(rows: Rows, x: Floats, columns: Ints, count: int, totals: Floats) -> None:
    """The loss's pass at x, which is 0 off the listed columns. It leaves the derivatives in `loss.z`."""
    loss = rows.loss
    fill(loss.z, 0.0, loss.outputs * loss.height)
    for k in range(loss.outputs):
        z = tail(loss.z, k * loss.height)
        if rows.has_offset:
            add_multiple(z, 1.0, rows.offset, loss.height)
        add_product(rows.design, tail(x, k), loss.outputs, columns, count, z)
    rows.loss_pass(loss, totals)


@c_function
def gradient(rows: Rows, columns: Ints, count: int, g: Floats) -> None:
    """At the last point, on the coordinates of the listed columns."""
    transposed_product(rows.design, rows.loss.z, rows.loss.outputs, columns, count, g)
