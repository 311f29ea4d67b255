"""Order reduction: fewer noise columns that hold the same set, or a slightly larger one."""

from __future__ import annotations

import numpy as np

from .assumptions import ROUNDING, SAFELY, UNDERFLOW
from .intervals import Array
from .models import Model, polynomial_width


def reduced(x: Model, keep: int) -> Model:
    """A vector of n entries with `keep` + n noise columns, which take in its errors too.

    The noise factors get new meanings, so no model from before may be used with the result.
    """
    first, n = polynomial_width(x.d), x.error.shape[1]
    terms, is_finite = x.padded(first + keep), np.isfinite(x.size)
    noise = np.where(is_finite, terms[first:], 0.0).swapaxes(0, 1)  # (pieces, columns, n)
    units = np.abs(noise).sum(axis=1, keepdims=True) + np.fmin(x.error, 1e300)[:, None]
    order = _most_slanted_first(noise / units)
    noise = np.take_along_axis(noise, order[..., None], axis=1)
    kept, dropped = noise[:, :keep], noise[:, keep:]
    kept, radii = absorbed(kept, dropped, _shares(kept / units, dropped / units))
    box = (np.where(is_finite, radii + x.error, 0.0) * SAFELY)[..., None] * np.eye(n)
    noise = np.concatenate([kept, box], axis=1).swapaxes(0, 1)
    return Model(np.concatenate([terms[:first], noise]), np.where(is_finite, 0.0, np.inf), x.d)


def absorbed(kept: Array, dropped: Array, shares: Array) -> tuple[Array, Array]:
    """Generators and the radii of a box, whose sum holds the zonotope of both sets of rows.

    For any `shares`, dropped = shares @ kept + rest. So each generator that is kept is stretched by
    the sizes of its shares, and the rest is boxed.
    """
    stretch = np.abs(shares).sum(axis=1) * SAFELY
    stretched = kept * (1 + stretch)[..., None]
    rest = np.abs(dropped - shares @ kept).sum(axis=1)
    rounding = (kept.shape[1] + 4) * ROUNDING * np.abs(stretched).sum(axis=1)
    return stretched, (rest + rounding) * SAFELY + UNDERFLOW


# The rest only proposes. Each entry has been divided by its own size, so units do not matter.


def _slant(generators: Array) -> Array:
    """What a box around each would add to it (Girard, 2005)."""
    sizes = np.abs(np.moveaxis(generators, -1, 0), order="C")
    return sizes.sum(axis=0) - sizes.max(axis=0)


def _most_slanted_first(noise: Array) -> Array:
    """Ties go by size, so that the zeros which other pieces bring in change nothing."""
    sizes = np.einsum("pcn->pc", np.abs(noise))
    return np.argsort(-_slant(noise) - sizes / 1024, axis=1, kind="stable")


def _shares(kept: Array, dropped: Array) -> Array:
    """Each goes to the one that is most nearly parallel, if that loses less than a box does."""
    if not kept.shape[1]:
        return np.zeros((*dropped.shape[:2], 0))
    lengths = np.sqrt(np.einsum("pcn,pcn->pc", kept, kept)) + 1e-100
    along = dropped @ (kept / lengths[..., None]).swapaxes(1, 2)
    nearest = np.abs(along).argmax(axis=2)
    pieces, rows = np.indices(nearest.shape, sparse=True)
    share = along[pieces, rows, nearest] / lengths[pieces, nearest]
    lost = np.einsum("pcn->pc", np.abs(dropped - share[..., None] * kept[pieces, nearest]))
    shares = np.zeros_like(along)
    shares[pieces, rows, nearest] = np.where(
        (lost < _slant(dropped)) & (abs(share) < 1e3), share, 0
    )
    return shares
