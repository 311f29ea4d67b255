"""The lift: a pipeline over a domain as one hybrid zonotope.

P_a is the product of the domain with every leaf's set. P_b ties each leaf's arguments to the
affine forms that they stand for. A linear map of P_b gives the outputs.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from symreach.algorithms.hybrid_zonotope.encodings import ENCODINGS, Row, convex
from symreach.arithmetic.rows import band_shares, lift_error
from symreach.common.arrays import Array
from symreach.dynamics.compiled.pipeline import Pipeline, Stage
from symreach.sets import matrices
from symreach.sets.matrices import Matrices, above, csr, row_sizes


def leaf_set(stage: Stage, encoding: str) -> Matrices:
    """Over (arguments, leaves): a point of one cell, and a place within each band above it."""
    dim = stage.vertices.shape[2]
    if encoding != "sos" and dim == 2:  # so that a branch parts the triangles along a line
        stage = stage.only(np.lexsort(stage.vertices.mean(axis=1).T[::-1]))
    is_hull = stage.gate or (encoding == "sos" and not stage.binaries)
    encode = convex if is_hull else ENCODINGS[encoding]
    form = encode(np.concatenate([stage.vertices, stage.values], axis=2))

    rows, width, bands = list(form.rows), form.factors, []
    for leaf, thickness in enumerate(stage.thickness.T):
        if thickness.any():
            bands.append((dim + leaf, width, thickness.max()))
            width += 1
            if np.ptp(thickness) > 0:  # the band's weight, plus a slack, is the cell's share
                factors, coefficients, total = form.picked(band_shares(thickness))
                rows.append((np.r_[factors, width - 1, width], np.r_[coefficients, 1, 1], total))
                width += 1

    G = np.zeros((len(form.origin), width))
    G[:, : len(form.moves)] = 0.5 * form.moves.T
    for row, column, thickness in bands:
        G[row, column] = 0.5 * thickness
    sums = zip(form.origin, G.tolist(), strict=True)
    centre = np.array([math.fsum([start, *row]) for start, row in sums])
    return Matrices(csr(G), centre, *_on_factors(rows, width), np.isin(range(width), form.binaries))


def _on_factors(rows: list[Row], width: int) -> tuple[sparse.csr_array, Array]:
    """A and b for factors in [-1, 1], from rows on weights in [0, 1]."""
    if not rows:
        return matrices.zeros(0, width), np.zeros(0)
    places, entries, totals = zip(*rows, strict=True)
    arrays = np.concatenate(entries), np.concatenate(places), np.cumsum([0, *map(len, places)])
    b = np.array([2 * total - row.sum() for row, total in zip(entries, totals, strict=True)])
    return sparse.csr_array(arrays, shape=(len(rows), width)), b


def lift(pipeline: Pipeline, domain: Matrices) -> Matrices:
    """The outputs, over inputs that lie in `domain`."""
    stages, domain = pipeline.stages, domain.widened()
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
    values = replace(lifted, G=lifted.G[variables], c=c, drift=0.0)
    result = values.mapped(outputs.matrix, outputs.constant)
    slack = pipeline.slack(outputs, magnitudes) * (pipeline.plain_inputs(outputs) < 0)
    whole = matrices.minkowski_sum(result, matrices.box(-slack, slack))
    return replace(whole, drift=0.0)  # an output is a plain copy, or its slack covers that
