"""Each rule for cut zonotopes, against an LP solver or sampled factors."""

import numpy as np
import pytest
from scipy.optimize import linprog

from symreach.arithmetic.interval import Interval
from symreach.kernel.constrained import CutZonotopes, along, composed, lean
from symreach.kernel.taylor import TaylorModels, plain_ranges

COUNT = 4


def models_of(rng, rows, factors, remainder=0.0):
    table, rest = rng.normal(size=(rows, 1 + factors, COUNT)), np.full((rows, COUNT), remainder)
    return TaylorModels(table, rest, plain_ranges(table, rest + 1e-12))


def at(models, factors):
    return models.coefficients[:, 0] + np.einsum("vfp,f->vp", models.coefficients[:, 1:], factors)


def cut_pieces(rng):
    return CutZonotopes(
        models_of(rng, 2, 4), rng.normal(size=(COUNT, 3, 4)), rng.uniform(0, 1, (COUNT, 3))
    )


def exact(pieces, i, normal):
    row, cuts = normal @ pieces.models.coefficients[..., i], (pieces.normals[i], pieces.offsets[i])
    return [row[0] + s * linprog(s * row[1:], *cuts, bounds=(-1, 1)).fun for s in (1, -1)]


def test_tightening_gives_the_lp_bounds_and_drops_only_the_empty_piece():
    pieces = cut_pieces(np.random.default_rng(0))
    pieces.normals[1, 1], pieces.offsets[1, :2] = -pieces.normals[1, 0], -0.01
    found, left = pieces.tightened()
    assert left.tolist() == [0, 2, 3]
    ends = np.array([[exact(pieces, i, axis) for i in left] for axis in np.eye(2)])
    assert found.models.bounds.lo == pytest.approx(ends[..., 0])
    assert found.models.bounds.hi == pytest.approx(ends[..., 1])


def test_slabs_are_the_hull_of_each_group_and_bound_its_polytope():
    rng = np.random.default_rng(1)
    pieces, groups = cut_pieces(rng), np.array([0, 1, 1, 0])
    normals = np.concatenate([[np.eye(2)] * 2, rng.normal(size=(2, 1, 2))], axis=1)
    limits = pieces.slabs(normals, groups)[0]
    polytopes = CutZonotopes.between(normals, limits)
    for group, row in np.ndindex(2, 3):
        ends = [exact(pieces, i, normals[group, row]) for i in np.flatnonzero(groups == group)]
        hull = pytest.approx([np.min(ends), np.max(ends)])
        assert [limits.lo[row, group], limits.hi[row, group]] == hull
        assert exact(polytopes, group, normals[group, row]) == hull


def test_cuts_keep_just_the_factors_whose_values_may_be_within_the_limits():
    rng = np.random.default_rng(2)
    values, ones = models_of(rng, 2, 5, 0.2), np.ones((2, COUNT))
    cut = CutZonotopes.of(models_of(rng, 2, 3)).within(values, Interval(-ones, ones))
    for factors in rng.uniform(-1, 1, (200, 5)):
        kept = (cut.normals @ factors <= cut.offsets).all(axis=1)
        assert (kept == (np.abs(at(values, factors)) <= 1.2).all(axis=0)).all()


def test_maps_hold_the_true_values():
    rng = np.random.default_rng(3)
    inner, local = models_of(rng, 2, 3, 0.1), models_of(rng, 3, 4, 0.05)
    normals = rng.normal(size=(COUNT, 3, 2))
    both, turned = composed(local, inner), along(inner, normals)
    for factors in rng.uniform(-1, 1, (50, 5)):
        x = at(inner, factors[:3]) + rng.choice([-0.1, 0.1], (2, COUNT))
        unit = (x - inner.bounds.mid) / inner.bounds.radius
        true = np.array([at(local, [*unit[:, i], *factors[3:]])[:, i] for i in range(COUNT)]).T
        assert (np.abs(true - at(both, factors)) + 0.05 <= both.remainder).all()
        miss = np.einsum("pnv,vp->np", normals, x) - at(turned, factors[:3])
        assert (np.abs(miss) <= turned.remainder).all()


@pytest.mark.parametrize("own_columns", [False, True])
def test_dropping_lone_columns_keeps_the_zonotope(own_columns):
    rng = np.random.default_rng(4)
    models = models_of(rng, 2, 5, 0.1)
    models.coefficients[0, 3] = models.coefficients[1, 5] = 0.0
    found = lean(models, 3, own_columns)
    assert found.coefficients.shape[1] == 4 + 2 * own_columns
    for normal in rng.normal(size=(20, 2)):
        before, after = (
            np.abs(np.tensordot(normal, m.coefficients[:, 1:], 1)).sum(axis=0)
            + np.abs(normal) @ m.remainder
            for m in (models, found)
        )
        assert (before <= after).all()
        assert after == pytest.approx(before)
