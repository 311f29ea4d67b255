"""The rounding of a centre never costs a cut the pieces that it only touches."""

import numpy as np
import pytest
from examples import x, y

import symreach as sr


def segments(*places):
    """Upright ones, of which the second is from y = 2 to 3."""
    first, *others = (sr.box({x: at, y: (2 * i, 2 * i + 1)}) for i, at in enumerate(places))
    return first.union(*others)


def through_file(given, folder, suffix="npz"):
    given.save(path := folder / f"set.{suffix}")
    return sr.load(path)


def stepped(start, low, high):
    after = sr.System({x: x, y: y}).compile({x: (low, high), y: (0, 5)}).reach(start, 2)[2]
    assert (after.ng, after.nc) == after.Ac.shape[::-1]
    return after


# Each keeps the segment at b, and nothing above it.
CUTS = {
    "a range": lambda a, b, c, _: segments(a, b, c) & {x: (a, b)},
    "a value": lambda a, b, c, _: segments(a, b, c) & {x: b},
    "half-spaces": lambda a, b, c, _: segments(a, b, c).intersect_halfspaces([[1, 0]], [b]),
    "of a finite set": lambda a, b, c, _: sr.box({x: {a, b, c}, y: (2, 3)}) & {x: b},
    "by a union": lambda a, b, c, _: sr.box({x: b, y: (0, 9)}) & segments(a, b, c),
    "after a shift": lambda a, b, c, _: (segments(a, b, c) + np.array([-a, 0])) & {x: b - a},
    "after a sum": lambda a, b, c, _: (segments(a, b, c) + sr.box({x: -a, y: 0})) & {x: b - a},
    "after a map": lambda a, b, c, _: (np.diag([4.0, 1]) @ segments(a, b, c)).intersect_halfspaces(
        [[1, 0]], [4 * b]
    ),
    "after a union": lambda a, b, c, _: (segments(a, b, c) | sr.box({x: c, y: 7})) & {x: b},
    "after reduce": lambda a, b, c, _: segments(a, b, c).reduce() & {x: b},
    "after a file": lambda a, b, c, folder: through_file(segments(a, b, c), folder) & {x: b},
    "after a shift and a file": lambda a, b, c, folder: (
        through_file(segments(a, b, c) + np.array([-a, 0]), folder) & {x: b - a}
    ),
    "after a .json file": lambda a, b, c, folder: (
        through_file(segments(a, b, c), folder, "json").rename(["x", "y"]) & {x: b}
    ),
    "after a compiled step": lambda a, b, c, _: stepped(segments(a, b, c), a, c) & {x: b},
    "after a difference": lambda a, b, c, _: (
        sr.box({x: (a, c), y: (2, 3)}).difference(sr.box({x: (a - 1, b), y: (0, 5)})) & {x: (a, b)}
    ),
}


@pytest.mark.parametrize("name", CUTS)
def test_the_matrices_of_a_cut_have_the_piece_that_it_touches(name, tmp_path):
    random = np.random.default_rng(0)
    for offset in (20, 300, 10_000) * 3:
        places = offset + np.sort(random.choice(100, 3, replace=False)) / 100
        cut = CUTS[name](*places.tolist(), tmp_path)
        bare = sr.HybridZonotope(cut.Gc, cut.Gb, cut.c, cut.Ac, cut.Ab, cut.b)
        assert max(piece.support([0, 1]) for piece in bare.pieces()) == pytest.approx(3, abs=1e-6)


def test_the_matrices_of_a_compiled_step_have_the_piece_at_the_edge_of_its_domain():
    random = np.random.default_rng(0)
    for offset in (20, 300, 10_000) * 4:
        a, b, c = (offset + np.sort(random.choice(100, 3, replace=False)) / 100).tolist()
        after = stepped(segments(a, b) | sr.box({x: c, y: (4, 5)}), a, c)
        bare = sr.HybridZonotope(after.Gc, after.Gb, after.c, after.Ac, after.Ab, after.b)
        assert len(bare.pieces()) == 3


def test_such_a_piece_is_a_start():
    start = segments(300.08, 300.58, 300.61) & {x: (300.08, 300.58)}
    assert sr.System({x: x, y: y}).verify(start, 1, safe=y < 1.5).status == "violated"


def test_a_cut_of_a_box_needs_no_more_factors_far_from_the_origin():
    near, far = (
        sr.box([at, 0], [at + 1, 1]).project([0]) & sr.box([at], [at + 0.5]) for at in (0, 1e6)
    )
    assert near.ng == far.ng


def test_a_cut_stays_sharp_after_many_turns():
    turned, turn = sr.box([299, -1], [301, 1]), np.array([[1, -1], [1, 1]]) / np.sqrt(2)
    for _ in range(400):
        turned = turn @ turned
    for cut in (turned & sr.box([0, -9], [300, 9]), turned.intersect_halfspaces([[1, 0]], [300])):
        assert cut.support([1, 0]) == pytest.approx(300, abs=1e-9)


def test_a_set_keeps_the_sizes_of_the_matrices_in_its_file(monkeypatch, tmp_path):
    with monkeypatch.context() as patches:  # as before version 5
        patches.setattr("symreach.kernel.tolerances.centre_error", np.zeros_like)
        cut = sr.box({x: {300.08, 300.58, 300.61}, y: (2, 3)}) & {x: (300, 300.6)}
        (2 * cut).save(tmp_path / "set.npz")
    loaded = sr.load(tmp_path / "set.npz")
    assert loaded.ng == loaded.Gc.shape[1] == cut.ng
