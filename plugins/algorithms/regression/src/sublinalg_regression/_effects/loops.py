"""Loops over the rows of factors, which numba compiles for large work.

`codes` has a row for each factor, which numbers the levels of all factors in one run.
"""

from sublinalg.protocols import Array
from sublinalg_products import deferred

_MOST_TREES = 6  # for one clique; on a ring, they take a third of the steps that one does


@deferred
def sweep(codes: Array, weights: Array, change: Array, rows: Array, sums: Array) -> None:
    """Subtract each row's `change` of effects, and add what is left to its levels' `sums`.

    The last row of `sums` gains the squares. Without `weights`, each is 1.
    """
    for i in range(len(rows)):
        weight = weights[i] if len(weights) else 1.0
        for j in range(rows.shape[1]):
            value = rows[i, j]
            for factor in range(len(codes)):
                value -= change[codes[factor, i], j]
            rows[i, j] = value
            sums[-1, j] += weight * value * value
            for factor in range(len(codes)):
                sums[codes[factor, i], j] += weight * value


@deferred
def crossed(
    down: Array, across: Array, weights: Array, starts: Array, out: tuple[Array, ...]
) -> int:
    """The total weight of each pair of a level `down` and a level of the factors `across`.

    `starts` comes with the first row of each level, were the rows sorted, and leaves as that of a
    CSR array whose columns and entries are the first two of `out`. Gives their number.
    """
    cols, totals, order, places = out
    cursors = starts[:-1].copy()
    for i in range(len(down)):
        order[cursors[down[i]]] = i
        cursors[down[i]] += 1
    count = first = 0
    for level in range(len(starts) - 1):
        begin = count
        for i in order[first : cursors[level]]:
            weight = weights[i] if len(weights) else 1.0
            for factor in range(len(across) if weight else 0):
                col = across[factor, i]
                if places[col] < begin:
                    places[col], cols[count], totals[count] = count, col, 0.0
                    count += 1
                totals[places[col]] += weight
        first, starts[level], starts[level + 1] = cursors[level], begin, count
    return count


@deferred
def peel(
    codes: Array, is_kept: Array, counts: Array, row_sums: Array, stack: Array, top: int
) -> None:
    """Drop the only row of each level on the `stack`, and of each level that this leaves one.

    `counts` and `row_sums` are of each level's observations and of its rows' numbers.
    """
    while top:
        top -= 1
        if counts[stack[top]] == 1:
            row = row_sums[stack[top]]
            is_kept[row] = False
            for level in codes[:, row]:
                counts[level] -= 1
                row_sums[level] -= row
                if counts[level] == 1:
                    stack[top] = level
                    top += 1


@deferred
def _sort(keys: Array, items: Array, begin: int, end: int) -> None:
    """Shell's sort of one run, which as a rule is short."""
    gap = end - begin
    while gap > 1:
        gap = max(gap // 3, 1)
        for i in range(begin + gap, end):
            key, item, j = keys[i], items[i], i
            while j - gap >= begin and keys[j - gap] > key:
                keys[j], items[j] = keys[j - gap], items[j - gap]
                j -= gap
            keys[j], items[j] = key, item


@deferred
def eliminate(ends: Array, weights: Array, chance: Array, out: tuple[Array, ...]) -> int:
    """Approximate Cholesky of the Laplacian of these edges, in the order of the nodes.

    Eliminating a node joins all its neighbours. Random trees stand in for that clique, as many as
    the node's own edges can hold. `ends` and `weights` are used up; an edge is listed at its
    earlier end. Gives the factor's entries, or -1 if `out` has no room.
    """
    heads, following, places, starts, pivots, cols, shares = out
    for edge in range(len(weights)):
        first, last = min(ends[edge, 0], ends[edge, 1]), max(ends[edge, 0], ends[edge, 1])
        ends[edge, 1], following[edge], heads[first] = last, heads[first], edge
    count = 0
    for node in range(len(heads)):
        begin, edge, listed = count, heads[node], 0
        while edge >= 0:
            other = ends[edge, 1]
            if places[other] < begin:
                if count == len(cols):
                    return -1
                places[other], cols[count], shares[count] = count, other, 0.0
                count += 1
            shares[places[other]] += weights[edge]
            pivots[node] += weights[edge]
            edge, listed = following[edge], listed + 1
        starts[node + 1], edge, total = count, heads[node], pivots[node]
        _sort(shares, cols, begin, count)  # light neighbours go first, and join heavy ones
        running = 0.0
        for k in range(begin, count):
            running += shares[k]
            shares[k] = running
        trees = min(listed // max(count - begin - 1, 1), _MOST_TREES)
        for draw in range(trees * (count - begin - 1)):
            k = begin + draw // trees
            drawn = (
                shares[k] + (total - shares[k]) * (draw % trees + chance[k % len(chance)]) / trees
            )
            low, high = k + 1, count - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if shares[middle] < drawn else (low, middle)
            own, spare = shares[k] - (shares[k - 1] if k > begin else 0.0), following[edge]
            first, ends[edge, 1] = min(cols[k], cols[low]), max(cols[k], cols[low])
            weights[edge] = own * max(total - shares[k], 0.0) / total / trees
            following[edge], heads[first], edge = heads[first], edge, spare
        for k in range(count - 1, begin - 1, -1):
            shares[k] = (shares[k] - (shares[k - 1] if k > begin else 0.0)) / (total or 1.0)
    return count


@deferred
def substitute(
    first: int, starts: Array, cols: Array, shares: Array, pivots: Array, x: Array
) -> None:
    """Solve with that factor, in place, for an x that is zero at the nodes before `first`."""
    for node in range(first, len(x)):
        for k in range(starts[node], starts[node + 1]):
            for j in range(x.shape[1]):
                x[cols[k], j] += shares[k] * x[node, j]
    for node in range(len(x) - 1, first - 1, -1):
        for j in range(x.shape[1]):
            value = x[node, j] / pivots[node] if pivots[node] > 0 else 0.0
            for k in range(starts[node], starts[node + 1]):
                value += shares[k] * x[cols[k], j]
            x[node, j] = value
