"""A matrix product that compiled code can ask of BLAS, on the first columns of its tables."""

from symreach.common.arrays import Array


def product(out: Array, left: Array, right: Array, shape: tuple[int, int, int], adds: bool) -> None:
    """For a `shape` of (rows, inner, columns), none of them 0. It sets `out`, or `adds` to it.

    All three are contiguous, and `left` has no entries between those that count. What is written
    overlaps nothing that is read.
    """
    rows, inner, columns = shape
    found = left.ravel()[: rows * inner].reshape(rows, inner) @ right[:inner, :columns]
    out[:rows, :columns] = out[:rows, :columns] + found if adds else found
