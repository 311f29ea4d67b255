"""Removes factors and constraints that do not shape the set."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.tolerances import IMPLIED, NOISE, PINNED, ROW_SLACK
from symreach.sets import matrices
from symreach.sets.matrices import Matrices, above, csr, nearest_ends, row_sizes, selector
from symreach.solve import LinearProgram

NARROWEST = 1e-6  # a factor with a shorter range keeps its whole one, which scales better
LEAST_PIVOT = 1e-4  # of its row: a smaller one would magnify rounding
DENSE_ENTRIES = 4_000_000


def reduce(whole: Matrices, deadline: Deadline) -> Matrices:
    """The same set, to within about 1e-10 of the sum of its generators' sizes."""
    while True:
        before = whole.sizes
        narrowed = _narrow(_tidy(whole))
        if narrowed is None:
            return matrices.empty(whole.dim)
        whole = _merge_columns(_relax_one_per_group(narrowed))
        whole = _merge_columns(_eliminate(whole, _implied(whole, deadline)))
        whole = _independent_rows(whole)
        if whole.sizes == before or deadline.passed:
            return whole


def _tidy(whole: Matrices) -> Matrices:
    """Rows scaled alike, and no factor that only absorbs less rounding than queries allow for."""
    entries = whole.A.tocoo()
    sizes = row_sizes(whole.A)
    scale = np.ldexp(1.0, -np.frexp(sizes)[1])
    kept = np.abs(entries.data) > ROW_SLACK * sizes[entries.row]
    values = (entries.data * scale[entries.row])[kept], (entries.row[kept], entries.col[kept])
    return replace(whole, A=sparse.csr_array(values, shape=whole.A.shape), b=whole.b * scale)


def _narrow(whole: Matrices) -> Matrices | None:
    """Each factor over the range that the rows leave it."""
    problem = whole.problem.scaled
    ranges = problem.propagate(problem.lower, problem.upper)
    if ranges is None or LinearProgram(problem).maximise(problem.lower).point is None:
        return None
    lower, upper = ranges
    end, give = nearest_ends(lower, upper)
    pinned = _pinned(whole, give)
    # A range that is nearly whole stays whole, and one that is nearly a point stays usable.
    loose = (upper - lower > 0.999) | (upper - lower < NARROWEST)
    lower, upper = np.where(loose, -1.0, 2 * lower - 1), np.where(loose, 1.0, 2 * upper - 1)
    return whole.restricted(np.where(pinned, end, lower), np.where(pinned, end, upper))


def _pinned(whole: Matrices, give: Array) -> Array:
    """The factors, each within `give` of an end, that can be fixed there without losing points.

    A sliver of a long factor's range may be most of the set, or all that short factors move in.
    """
    pinned, entries = give <= PINNED, above([whole.G, whole.A]).tocoo()
    lost = np.abs(entries.data) * give[entries.col]
    rest = np.bincount(entries.row, np.abs(entries.data) * ~pinned[entries.col])[entries.row]
    in_constraint = entries.row >= whole.dim
    real = (give > whole.factor_slack)[entries.col]
    matters = (lost > IMPLIED * rest) & np.where(in_constraint, rest > 0, real)
    pinned[entries.col[matters]] = False
    return pinned


def _relax_one_per_group(whole: Matrices) -> Matrices:
    """In a one-hot group the other binaries make the last one whole."""
    binary = whole.binary.copy()
    for group in whole.problem.one_hot_groups:
        if binary[group].all():
            binary[group[-1]] = False
    return replace(whole, binary=binary)


def _implied(whole: Matrices, deadline: Deadline) -> list[int]:
    """Continuous factors whose limits can all be dropped together without letting anything in."""
    problem, width = whole.problem, len(whole.binary)
    program = LinearProgram(replace(problem, lower=problem.lower - 1, upper=problem.upper + 1))
    lower, upper, found = problem.lower, problem.upper, []
    uses = np.bincount(whole.A.indices, minlength=width)
    for j in np.argsort(uses, kind="stable").tolist():
        if deadline.passed:
            break
        if uses[j] and not whole.binary[j]:
            unit = np.eye(1, width, j)[0]
            low, high = lower - unit, upper + unit
            if -np.inf < program.maximise(-unit, low, high).bound <= IMPLIED and (
                program.maximise(unit, low, high).bound <= 1 + IMPLIED
            ):
                lower, upper = low, high
                found.append(j)
    return found


def _eliminate(whole: Matrices, free: list[int]) -> Matrices:
    """Solve one row for each free factor, and substitute it everywhere."""
    if not free:
        return whole
    dim, width = whole.dim, len(whole.binary)
    constants = np.concatenate([whole.c, -whole.b])[:, None]
    table = matrices.beside([above([whole.G, whole.A]), constants])
    rows, columns = np.ones(table.shape[0], dtype=bool), np.ones(width, dtype=bool)
    for j in free:
        column = table[:, [j]]
        weight = ratio(np.abs(column.toarray()[dim:, 0]), row_sizes(table)[dim:])
        if weight.max() < LEAST_PIVOT:
            continue
        steady = np.flatnonzero(weight >= 0.1 * weight.max()) + dim
        row = int(steady[np.argmin(np.diff(table.indptr)[steady])])
        update = (column / table[row, j]) @ table[[row]]
        table = table - update
        table = csr(table * (abs(table) > NOISE / 100 * abs(update)))
        rows[row] = columns[j] = False
    table = table[np.flatnonzero(rows)]
    factors, constants = table[:, np.flatnonzero(columns)], table[:, [width]].toarray()[:, 0]
    centre, binary = constants[:dim], whole.binary[columns]
    drift = whole.drift_after(centre - whole.c)
    return Matrices(factors[:dim], centre, factors[dim:], -constants[dim:], binary, drift)


def _merge_columns(whole: Matrices) -> Matrices:
    """Parallel continuous factors become one; a factor that acts on nothing goes."""
    stacked = above([whole.G, whole.A])
    stacked.eliminate_zeros()
    columns, sizes = sparse.csc_array(stacked), row_sizes(stacked)
    columns.sort_indices()
    groups: dict[object, int] = {}
    source, target, signs = [], [], []
    for j in range(len(whole.binary)):
        part = slice(columns.indptr[j], columns.indptr[j + 1])
        rows = columns.indices[part]
        if len(rows):
            values = columns.data[part] / sizes[rows]
            lead = values[np.argmax(np.abs(values) > 0.3 * np.abs(values).max())]
            key = j if whole.binary[j] else (rows.tobytes(), (values / lead).round(13).tobytes())
            source.append(j)
            target.append(groups.setdefault(key, len(groups)))
            signs.append(1.0 if whole.binary[j] else np.sign(lead))
    merge = sparse.csr_array((signs, (source, target)), shape=(len(whole.binary), len(groups)))
    binary = np.array([isinstance(key, int) for key in groups], dtype=bool)
    return replace(whole, G=csr(whole.G @ merge), A=csr(whole.A @ merge), binary=binary)


def _independent_rows(whole: Matrices) -> Matrices:
    from scipy.linalg import qr

    sizes = row_sizes(whole.A)
    # Cancellation can leave a row of nothing but rounding; the rows were all of size about 1.
    rows = np.flatnonzero(sizes > NOISE)
    if len(rows) > 1 and len(rows) * len(whole.binary) <= DENSE_ENTRIES:
        dense = np.column_stack([whole.A[rows].toarray(), whole.b[rows]]) / sizes[rows, None]
        triangle, order = qr(dense.T, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(triangle)) > NOISE)
        rows = np.sort(rows[order[:rank]])
    return replace(whole, A=csr(selector(rows, len(sizes)) @ whole.A), b=whole.b[rows])
