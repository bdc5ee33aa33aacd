"""The columns' weighted means and sums of squares about them, in two passes."""

from ..native import Floats, Int32s, Ints, Struct, summing_c_function, tail


class Plain(Struct):
    """`Columns` with float64 values. A dense matrix has no rows, and a 0/1 matrix is not `valued`."""

    height: int
    width: int
    dense: int
    valued: int
    starts: Ints
    rows: Int32s
    values: Floats


@summing_c_function
def moments(columns: Plain, weights: Floats, means: Floats, squares: Floats) -> float:
    """Returns the sum of the weights. A column that is constant in the rows with weight gets exactly 0.

    For that, the first pass measures from one entry.
    """
    starts = columns.starts
    rows = columns.rows
    values = columns.values
    dense = columns.dense
    valued = columns.valued
    heaviest, used, total = 0, 0, 0.0
    for row in range(columns.height):
        heaviest = row if weights[row] > weights[heaviest] else heaviest
        used, total = used + (weights[row] > 0), total + weights[row]
    for i in range(columns.width if used else 0):
        own = tail(values, starts[i] * valued)
        places = tail(rows, starts[i])
        length = starts[i + 1] - starts[i]
        centre, absent = own[heaviest] if dense else 0.0, 0.0
        if not dense:
            count, absent = 0, total
            for entry in range(length):
                count, absent = count + (weights[places[entry]] > 0), absent - weights[places[entry]]
                centre = own[entry * valued] if places[entry] == heaviest else centre
            centre, absent = (centre, 0.0) if count == used else (0.0, max(absent, 0.0))
        for _ in range(2):
            first, second = -absent * centre, absent * centre * centre
            for entry in range(length if dense else 0):
                first += weights[entry] * (own[entry] - centre)
                second += weights[entry] * (own[entry] - centre) ** 2
            for entry in range(0 if dense else length):
                weight, value = weights[places[entry]], own[entry * valued] - centre
                first, second = first + weight * value, second + weight * value * value
            centre += first / total
        means[i], squares[i] = centre, second
    return total
