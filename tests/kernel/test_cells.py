"""The cells of a mesh as polytopes and affine maps, against fractions."""

import itertools

import numpy as np
import pytest
from rationals import exact, scattered

from symreach.kernel import cells


@pytest.fixture(params=range(20))
def random(request):
    return np.random.default_rng(request.param)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_cell_is_covered_whatever_its_slopes_and_normals(random, dim):
    vertices, values = scattered(random, 1, dim + 1, dim), scattered(random, 1, dim + 1, 2)
    steps, rises = vertices[:, 1:] - vertices[:, :1], values[:, 1:] - values[:, :1]
    slopes = np.linalg.solve(steps, rises).transpose(0, 2, 1) * random.choice([1, 1, 0.9])
    radius = random.choice([0, 0.01]) * np.ptp(vertices, axis=1)
    normals = random.normal(size=(1, 5, dim))
    remainder = cells.cell_remainder(vertices, values, slopes, radius)[0]
    offsets = cells.cell_offsets(vertices, normals, radius)[0]
    for vertex, value in zip(exact(vertices[0]), exact(values[0]), strict=True):
        for signs in itertools.product([-1, 1], repeat=dim):
            point = vertex + exact(radius[0]) * signs
            mapped = exact(values[0, 0]) + exact(slopes[0]) @ (point - exact(vertices[0, 0]))
            assert (abs(value - mapped) <= exact(remainder)).all()
            assert (exact(normals[0]) @ point <= exact(offsets)).all()


def test_one_map_covers_several_cells(random):
    corners, values = scattered(random, 3, 4, 2), scattered(random, 3, 4, 1)
    radii = random.choice([0, 0.1]) * np.ptp(values, axis=1)
    slopes = random.normal(size=(1, 2)) * np.ptp(values) / np.ptp(corners)
    centres, wide, rounding = map(
        exact, cells.covering_map(corners, values, radii, slopes, np.zeros(2))
    )
    missed = abs(exact(values) - exact(corners) @ exact(slopes).T - centres)
    # Its user adds the rounding of applying the map.
    rounding += exact(cells.map_rounding(centres.astype(float), slopes, np.zeros(2)))
    assert (missed + exact(radii)[:, None] <= wide + rounding).all()


def test_a_clipped_segment_ends_at_the_range_and_keeps_its_line(random):
    knots, values = np.sort(scattered(random, 4)), scattered(random, 3, 2, 2)
    vertices = np.column_stack([knots[:-1], knots[1:]])[..., None]
    low, high = random.uniform(*knots[:2]), random.uniform(*knots[2:])
    ends, found, rounding = cells.clipped_segments(vertices, values, low, high)
    assert ends.ravel().tolist() == [low, *knots[[1, 1, 2, 2]], high]
    old, new = exact(vertices), exact(ends)
    share = (new - old[:, :1]) / (old[:, 1:] - old[:, :1])
    line = (1 - share) * exact(values[:, :1]) + share * exact(values[:, 1:])
    assert (abs(exact(found) - line) <= exact(rounding)).all()
    assert (rounding <= 1e-14 * np.abs(values).max(axis=(0, 1))).all()
