"""Thinning the hull of a convex piece, against exact arithmetic."""

import pytest
import scipy.spatial
from convex_pieces import assert_just_holds, piece, seeds, support

from symreach.algorithms.merging.hulls import thinned
from symreach.kernel.polytopes import Polytopes


@seeds
@pytest.mark.parametrize("flat", [False, True])
def test_a_thinned_piece_holds_all_the_points_that_were_dropped(seed, flat):
    _, shapes, scale, directions = piece(seed, 150)
    if flat:
        shapes.points[:, -1] = shapes.points[:, 0] * (scale[-1] / scale[0])
    found = thinned(shapes, 2 * (shapes.dim > 2) * 50 + 3, 0.05)
    assert found.counts[0] <= 104
    assert_just_holds(
        support(found, directions), support(shapes, directions), 2.5 if shapes.dim == 2 else 0.8
    )


def test_a_piece_stays_whole_where_qhull_fails(monkeypatch):
    def fail(*_, **__):
        raise scipy.spatial.QhullError

    _, shapes, _, directions = piece(2, 150)
    monkeypatch.setattr(scipy.spatial, "ConvexHull", fail)
    found = thinned(Polytopes.join([shapes, shapes]), 10, 0.05)
    assert found.counts.tolist() == [shapes.counts[0]] * 2
    assert (support(found, directions) == support(shapes, directions)).all()
