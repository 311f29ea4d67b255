"""Order reduction that does not wrap: generators are absorbed by those that stay.

If D = K·A + R, the zonotope of [K, D] lies in that of K, with each generator stretched by the sum
of its row of |A|, plus the box of R. That holds for any A. Boxing in a frame (Lohner, 1987) is the
case of a square K. Here the box is kept to the size of the newest errors, so that losses add up
where those of boxing alone multiply.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.kernel.boxing import reduce_order
from symreach.kernel.taylor import TaylorModels

FLAT = 1e-8  # a direction in which the squared extent is less, relatively, is left to the box
FEEDBACK = 2.0  # times the newest errors: a larger box is feeding on itself
GOLDEN = 0.618034


def absorbed(models: TaylorModels, fixed: int, keep: int) -> TaylorModels:
    """With at most `keep` columns past the `fixed` ones, and then one for each variable.

    Columns past those are taken to be the errors that are new since the last call.
    """
    models = reduce_order(models, fixed, models.coefficients.shape[1])
    count, width, _ = models.coefficients.shape
    if width <= fixed + keep + count:
        return models
    pool = np.ascontiguousarray(models.coefficients[:, fixed:].transpose(2, 0, 1))
    scale = np.abs(pool).sum(axis=2) + TINY
    unit = np.nan_to_num(pool / scale[..., None], posinf=0.0, neginf=0.0)
    kept, box = stretched(pool, *_by_nearest(unit, keep))
    newest = np.abs(unit[..., keep + count :]).sum(axis=(1, 2))
    if (wraps := (box / scale).sum(axis=1) > FEEDBACK * newest).any():
        kept[wraps], box[wraps] = stretched(pool[wraps], *_by_all(unit[wraps], keep))
    parts = (part.transpose(1, 2, 0) for part in (kept, box[..., None] * np.eye(count)))
    return models._replace(coefficients=np.hstack([models.coefficients[:, :fixed], *parts]))


def stretched(pool: Array, order: Array, shares: Array) -> tuple[Array, Array]:
    """Generators and a box's radii whose sum holds the zonotopes (pieces, variables, columns).

    `order` permutes each piece's columns. `shares` is any finite (pieces, first columns, others).
    """
    kept, dropped = np.split(_columns(pool, order), [shares.shape[1]], axis=2)
    result = kept * (1 + np.abs(shares).sum(axis=2))[:, None]
    rest = np.abs(dropped - kept @ shares).sum(axis=2)
    rounding = (pool.shape[2] + 8) * EPS
    return result, rest + rounding * (rest + 2 * np.abs(result).sum(axis=2)) + TINY


# The proposals of an order and shares, which prove nothing.


def _by_nearest(pool: Array, keep: int) -> tuple[Array, Array]:
    """Each column that is dropped goes to the one that is most nearly parallel."""
    lengths = np.sqrt((pool * pool).sum(axis=1)) + FLAT**2
    axes = pool / lengths[:, None]
    # Longer ones come first, but shuffled, so that a fan of like ones is thinned out evenly.
    rank = lengths * (1 + 3 * (GOLDEN * np.arange(pool.shape[2]) % 1))
    single = axes.astype(np.float32)
    cosines = np.ascontiguousarray(single.transpose(0, 2, 1)) @ single
    np.abs(cosines, out=cosines)
    rank = rank.astype(np.float32)
    cosines *= rank[..., None] > rank[:, None]
    losses = lengths**2 * (1.000001 - cosines.max(axis=1) ** 2)
    order = np.argpartition(-losses, keep, axis=1)
    along = _columns(pool, order[:, keep:]).transpose(0, 2, 1) @ _columns(axes, order[:, :keep])
    nearest = np.abs(along).argmax(axis=2)
    pieces, dropped = np.indices(nearest.shape, sparse=True)
    shares = np.zeros((len(pool), keep, nearest.shape[1]))
    shares[pieces, nearest, dropped] = (
        along[pieces, dropped, nearest] / lengths[pieces, order[pieces, nearest]]
    )
    return order, shares


def _by_all(pool: Array, keep: int) -> tuple[Array, Array]:
    """The same where the zonotope is round; what is left goes to all, by least squares."""
    round_ = np.linalg.solve(np.linalg.cholesky(_gram(pool)), pool)
    order, shares = _by_nearest(round_, keep)
    kept, dropped = np.split(_columns(round_, order), [keep], axis=2)
    rest = np.linalg.solve(_gram(kept), dropped - kept @ shares)
    return order, shares + kept.transpose(0, 2, 1) @ rest


def _gram(pool: Array) -> Array:
    return np.asarray(pool @ pool.transpose(0, 2, 1) + FLAT * np.eye(pool.shape[1]))


def _columns(pool: Array, chosen: Array) -> Array:
    return np.take_along_axis(pool, chosen[:, None], axis=2)
