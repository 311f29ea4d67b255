"""The lift: a pipeline over a domain as one hybrid zonotope.

P_a is the product of the domain with every leaf's set. P_b ties each leaf's arguments to the
affine forms that they stand for. A linear map of P_b gives the outputs.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from symreach.algorithms.hybrid_zonotope.encodings import ENCODINGS, convex
from symreach.arithmetic.rows import band_shares, lift_error
from symreach.dynamics.compiled.pipeline import Pipeline, Stage
from symreach.sets import matrices
from symreach.sets.matrices import Matrices, above, csr, row_sizes


def leaf_set(stage: Stage, encoding: str) -> Matrices:
    """Over (arguments, leaves). Each cell has weights of its own.

    Theorem 4 shares one weight per vertex, and needs a slack for each. This form has as many
    factors in one dimension, allows jumps, and its relaxation is the convex hull of the cells.
    """
    cells, corners, dim = stage.vertices.shape
    points = np.concatenate([stage.vertices, stage.values], axis=2).reshape(cells * corners, -1).T
    weights = cells * corners
    encode = ENCODINGS[encoding] if stage.binaries else convex
    code = encode(np.arange(weights).reshape(cells, corners))
    rows, picks = list(code.rows), weights + np.arange(code.binaries)

    width, bands = weights + code.binaries, []
    for leaf, thickness in enumerate(stage.thickness.T):
        if thickness.any():
            bands.append((dim + leaf, width, thickness.max()))
            width += 1
            if np.ptp(thickness) > 0:  # the band's weight, plus a slack, is the cell's share
                factors, coefficients, total = code.picked(band_shares(thickness))
                rows.append((np.r_[factors, width - 1, width], np.r_[coefficients, 1, 1], total))
                width += 1

    origin = 0.5 * points.min(axis=1) + 0.5 * points.max(axis=1)
    G = np.zeros((len(points), width))
    G[:, :weights] = 0.5 * (points - origin[:, None])
    for row, column, thickness in bands:
        G[row, column] = 0.5 * thickness
    centre = np.array(
        [math.fsum([start, *row]) for start, row in zip(origin, G.tolist(), strict=True)]
    )
    places, entries, totals = zip(*rows, strict=True)
    starts = np.cumsum([0, *map(len, places)])
    A = sparse.csr_array(
        (np.concatenate(entries), np.concatenate(places), starts), shape=(len(rows), width)
    )
    b = np.array([2 * total - row.sum() for row, total in zip(entries, totals, strict=True)])
    return Matrices(csr(G), centre, A, b, np.isin(np.arange(width), picks))


def lift(pipeline: Pipeline, domain: Matrices) -> Matrices:
    """The outputs, over inputs that lie in `domain`."""
    stages = pipeline.stages
    lifted = matrices.product([domain, *(leaf_set(s, pipeline.encoding) for s in stages)])
    roles = [(len(stage.args), stage.width) for stage in stages]
    is_argument = np.repeat(
        [False, *[True, False] * len(stages)], [domain.dim, *np.ravel(roles).astype(int)]
    )
    variables, arguments = np.flatnonzero(~is_argument), np.flatnonzero(is_argument)
    G, c = lifted.G[variables], lifted.c[variables]
    sizes = row_sizes(lifted.G) + np.abs(lifted.c)
    magnitudes = np.maximum(sizes[variables], pipeline.magnitudes)
    if stages:
        forms = above([stage.args.matrix for stage in stages])
        constants = np.concatenate([stage.args.constant for stage in stages])
        slack = np.concatenate([pipeline.slack(stage.args, magnitudes) for stage in stages])
        slack += lift_error(sizes[arguments])
        ties = forms @ G - lifted.G[arguments]
        lifted = lifted.constrained(ties, lifted.c[arguments] - (forms @ c + constants), slack)
    outputs = pipeline.outputs
    result = replace(lifted, G=lifted.G[variables], c=c).mapped(outputs.matrix, outputs.constant)
    slack = pipeline.slack(outputs, magnitudes) * (pipeline.plain_inputs(outputs) < 0)
    return matrices.minkowski_sum(result, matrices.box(-slack, slack))
