"""Rows of the loss's Hessian, as a packed lower triangle in which row i begins at i·(i + 1)/2."""

import math

import numpy as np

from ..native import Floats, Ints, c_function, tail
from .design import values_of
from .rows import Rows
from .vectors import dots_4x3, fill, triangle

#: It is summed over blocks of so many rows.
BLOCK = 256
#: A panel of so many of a block's columns stays in the cache.
_PANEL = 64
#: Nanoseconds for a product in a tile, and for one of two entries that share a row.
_TILED, _PAIRED = 0.05, 0.8
#: For softmax: to begin on such a pair, and for each pair of classes.
_VECTOR, _LANE = 2.5, 0.15
#: And to put a number into a dense block, or an entry into a sparse one, or to pass over a 0.
_FILLING, _SORTING, _SKIPPING = 0.4, 10.0, 6.0


def make_room(rows: Rows, size: int) -> None:
    """For Hessians on so many coordinates."""
    outputs, block = rows.loss.outputs, BLOCK * (size + 8)
    rows.pair_room = (outputs > 1) * size * size
    rows.allocate(
        np.empty, roots=(1 + rows.coupled) * outputs * rows.loss.height, block=block, block_slots=block // 2
    )
    rows.allocate(np.empty, members=size, cursors=size, outputs_of=size, places=size, row_lengths=BLOCK)
    if outputs > 1:
        rows.allocate(np.empty, pair_sums=rows.pair_room, class_pairs=min(BLOCK * outputs**2, rows.pair_room))


@c_function
def freeze(rows: Rows, floor: float, stride: int) -> None:
    """Keep the last pass's curvatures, plus `floor`, for all rows of a Hessian that are still to come.

    One block in `stride` will stand for all. That needs dense columns.
    """
    loss, coupled, rows.stride = rows.loss, rows.coupled, stride
    w, whole, rest = loss.weights, loss.height // (BLOCK * stride), loss.height % (BLOCK * stride)
    scale = loss.height / max(1, whole * BLOCK + min(rest, BLOCK))
    for part in range(loss.outputs * (2 if coupled else 1)):
        h = tail(loss.curvatures, part % loss.outputs * loss.height)
        roots = tail(rows.roots, part * loss.height)
        # h, or for softmax first p - p², and then p².
        a, b, c = (floor, 1.0, -1.0 * coupled) if part < loss.outputs else (0.0, 0.0, 1.0)
        for j in range(loss.height):
            roots[j] = math.sqrt(scale * w[j] * abs(a + h[j] * (b + c * h[j])))


@c_function
def tile_time(height: float, first: int, size: int) -> float:
    """Nanoseconds for the rows from `first` on, by matrix products."""
    return height * (_FILLING * size + _TILED * (size - first) * (size + first + 8) / 2)


@c_function
def pair_time(height: float, entries: float, columns: int, first: int, lanes: int) -> float:
    """And by pairs, where the columns have so many entries, and those from `first` on have new slots."""
    share, each = 1 - (first / max(columns, 1)) ** 2, _PAIRED if lanes == 1 else _VECTOR + _LANE * lanes
    pairs = share * entries * (entries / max(height, 1.0) + 1) / 2
    return _SORTING * entries + each * pairs + (lanes > 1) * lanes * (share * columns * columns + height)


@c_function
def _dense_block(rows: Rows, roots: Floats, i: int, slot: int, begin: int, length: int, out: Floats) -> int:
    """Column i times `roots`, on the rows of a block. Returns the entry at which the next block begins."""
    design, entry = rows.design, rows.cursors[slot]
    values, factor = values_of(design, i), design.factors[i]
    if design.lengths[i] == design.height:
        values, roots = tail(values, begin), tail(roots, begin)
        for j in range(length):
            out[j] = factor * values[j] * roots[j]
        return 0
    fill(out, 0.0, length)
    places = tail(design.rows, design.row_starts[i])
    while entry < design.lengths[i] and places[entry] < begin + length:
        out[places[entry] - begin] = factor * values[entry] * roots[places[entry]]
        entry += 1
    return int(entry)


@c_function
def _add_tiles(rows: Rows, count: int, first: int, length: int, between: int, out: Floats) -> None:
    """Add the products of a block's columns, of the slots `members`; or subtract those `between` outputs."""
    block, members, outputs, tile = rows.block, rows.members, rows.outputs_of, rows.design.tile
    old = 0
    while old < count and members[old] < first:
        old += 1
    for panel in range(old, count, _PANEL):
        end = min(panel + _PANEL, count)
        for right in range(0, end, 3):
            p = tail(block, right * BLOCK)
            q, r = tail(p, BLOCK * (right + 1 < end)), tail(p, 2 * BLOCK * (right + 2 < end))
            for left in range(panel + max(0, right - panel) // 4 * 4, end, 4):
                a = tail(block, left * BLOCK)
                b, c = tail(a, BLOCK * (left + 1 < end)), tail(a, 2 * BLOCK * (left + 2 < end))
                dots_4x3(a, b, c, tail(a, 3 * BLOCK * (left + 3 < end)), p, q, r, length, tile)
                for down in range(min(4, end - left)):
                    slot = members[left + down]
                    row = tail(out, triangle(slot) - triangle(first))
                    for across in range(min(3, left + down + 1 - right)):
                        other = members[right + across]
                        if not between:
                            row[other] += tile[3 * down + across]
                        elif outputs[slot] != outputs[other]:
                            row[other] -= tile[3 * down + across]


@c_function
def _by_tiles(rows: Rows, coordinates: Ints, first: int, size: int, begin: int, out: Floats) -> None:
    """One block, as a matrix product for each output. For softmax one more gives the terms between them."""
    outputs, height = rows.loss.outputs, rows.loss.height
    length, rounds = min(BLOCK, height - begin), outputs + rows.coupled
    for k in range(rounds):
        count, between = 0, k == outputs
        for slot in range(size):
            output = rows.outputs_of[slot]
            if between or output == k:
                roots = tail(rows.roots, (output + outputs * between) * height)
                column = coordinates[slot] // outputs
                cursor = _dense_block(
                    rows, roots, column, slot, begin, length, tail(rows.block, count * BLOCK)
                )
                if between or not rows.coupled:
                    rows.cursors[slot] = cursor
                rows.members[count] = slot
                count += 1
        _add_tiles(rows, count, first, length, between, out)


@c_function
def _list_columns(rows: Rows, coordinates: Ints, first: int, size: int) -> int:
    """List the coordinates' columns in `members`, and each slot's place among them in `places`.

    Those with no new slot come first. Returns their number.
    """
    outputs, place_of, count, old = rows.loss.outputs, rows.design.listed, 0, 0
    for slot in range(size):
        place_of[coordinates[slot] // outputs] = -2 if slot < first else -1
    for mark in range(-2, 0):
        old = count
        for slot in range(size):
            column = coordinates[slot] // outputs
            if place_of[column] == mark:
                rows.members[count], place_of[column] = column, count
                count += 1
            rows.places[slot] = place_of[column]
    rows.member_count = count
    return old


@c_function
def _pair_classes(rows: Rows, begin: int, end: int, lanes: int) -> None:
    """Each row's w·(diag(p) - p·pᵀ), packed."""
    outputs, height, roots = rows.loss.outputs, rows.loss.height, rows.roots
    for k in range(outputs):
        for other in range(k + 1):
            a = tail(roots, (k if other == k else k + outputs) * height)
            b = a if other == k else tail(roots, (other + outputs) * height)
            sign = 1.0 if other == k else -1.0
            for j in range(begin, end):
                rows.class_pairs[(j - begin) * lanes + triangle(k) + other] = sign * a[j] * b[j]


@c_function
def _by_pairs(rows: Rows, first: int, begin: int, lanes: int, out: Floats) -> None:
    """One block, as a sum over the pairs of entries that share a row, for the `members` from `first` on.

    Under softmax a pair of columns has a lane for each pair of classes.
    """
    design, height, stride = rows.design, rows.loss.height, rows.member_count | 8
    end, lengths, roots = min(begin + BLOCK, height), rows.row_lengths, rows.roots
    for j in range(BLOCK):
        lengths[j] = 0
    if lanes > 1:
        _pair_classes(rows, begin, end, lanes)
    for member in range(rows.member_count):
        i = rows.members[member]
        entry = rows.cursors[member]
        sums = tail(out, lanes * max(0, triangle(member) - triangle(first)))
        places = tail(design.rows, design.row_starts[i])
        values = values_of(design, i)
        length = design.lengths[i]
        while entry < length:
            j = entry if length == height else places[entry]
            if j >= end:
                break
            value, count, entry = values[entry] * design.factors[i], lengths[j - begin], entry + 1
            if value == 0:
                continue
            others = tail(rows.block_slots, (j - begin) * stride)
            earlier = tail(rows.block, (j - begin) * stride)
            others[count], earlier[count], lengths[j - begin] = member, value, count + 1
            if member >= first and lanes == 1:
                value *= roots[j] * roots[j]
                for other in range(count + 1):
                    sums[others[other]] += value * earlier[other]
            elif member >= first:
                own = tail(rows.class_pairs, (j - begin) * lanes)
                for other in range(count + 1):
                    pair, product = tail(sums, others[other] * lanes), value * earlier[other]
                    for lane in range(lanes):
                        pair[lane] += product * own[lane]
        rows.cursors[member] = entry


@c_function
def _spread(rows: Rows, first: int, size: int, old: int, lanes: int, out: Floats) -> None:
    """From the sums by pairs of columns to the pairs of coordinates."""
    for slot in range(first, size):
        row, a, k = tail(out, triangle(slot) - triangle(first)), rows.places[slot], rows.outputs_of[slot]
        for other in range(slot + 1):
            b, h = rows.places[other], rows.outputs_of[other]
            pair, lane = triangle(max(a, b)) + min(a, b) - triangle(old), triangle(max(k, h)) + min(k, h)
            row[other] = rows.pair_sums[pair * lanes + lane] if lanes > 1 else rows.pair_sums[pair] * (k == h)


@c_function
def hessian(rows: Rows, coordinates: Ints, first: int, size: int, out: Floats) -> None:
    """Rows `first` to `size` of the Hessian on these coordinates, at the frozen curvatures."""
    outputs, height, entries, stored = rows.loss.outputs, rows.loss.height, 0.0, 0.0
    old, lanes = _list_columns(rows, coordinates, first, size), triangle(outputs) if rows.coupled else 1
    for member in range(rows.member_count):
        entries += rows.design.nonzeros[rows.members[member]]
        stored += rows.design.lengths[rows.members[member]]
    for slot in range(size):
        rows.cursors[slot], rows.outputs_of[slot] = 0, coordinates[slot] % outputs
    pairs = lanes * (triangle(rows.member_count) - triangle(old))
    fits = outputs == 1 or max(pairs, BLOCK * lanes) <= rows.pair_room
    by_pairs = pair_time(height, entries, rows.member_count, old, lanes) + _SKIPPING * (stored - entries)
    sparse = fits and rows.stride == 1 and by_pairs < tile_time(height, first, size)
    sums = rows.pair_sums if sparse and outputs > 1 else out
    fill(sums, 0.0, pairs if sparse else triangle(size) - triangle(first))
    for begin in range(0, height, BLOCK * rows.stride):
        if sparse:
            _by_pairs(rows, old, begin, lanes, sums)
        else:
            _by_tiles(rows, coordinates, first, size, begin, out)
    if sparse and outputs > 1:
        _spread(rows, first, size, old, lanes, out)
