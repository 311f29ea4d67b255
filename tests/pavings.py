"""Random subdivisions, unions of zonotopes and brackets, made without a search."""

import numpy as np

import symreach as sr
from symreach.arithmetic.interval import Interval
from symreach.kernel.subdivision import Subdivision
from symreach.sets import Bounds
from symreach.sets.derived import Union
from symreach.sets.paved import Paved
from symreach.sets.unions import ZonotopeUnion

MODES = np.array([-1.0, 0.25, 0.5, 1.0])


def public(structure):
    return sr.HybridZonotope._of(structure, None)


def random_tree(random, dim, rounds, listed=False):
    """Over [-1, 1] in each axis. If `listed`, the last takes only the values `MODES`."""
    tree = Subdivision.of(Interval(-np.ones(dim), np.ones(dim)), {dim - 1: MODES} if listed else {})
    for _ in range(rounds):
        cells = random.permutation(tree.cells)[: 1 + 2 * len(tree.cells) // 3]
        axes = random.integers(dim - listed, size=len(cells))
        share = random.choice([0.5, 0.5, 0.3], len(cells))
        tree = tree.split(cells, axes, tree.lower[cells, axes] + share * tree.widths[cells, axes])
    return tree


def random_zonotopes(random, dim, count, size):
    centres = random.uniform(-0.8, 0.8, (count, dim))
    generators = size * random.normal(size=(count, dim, 2 * dim))
    reach = np.abs(generators).sum(axis=2) * random.uniform(0.4, 1, (count, dim))
    return ZonotopeUnion(centres, generators, centres - reach, centres + reach)


def bracket_of(inner, outer, **more):
    names, ones = ("x", "y", "z", "w")[: outer.dim], np.ones(outer.dim)
    given = {"domain": Bounds(-ones, ones), "gap": 0.25, "converged": True, "what": "basin"}
    return sr.Bracket(inner, outer, names, **given | more)


def random_bracket(random, dim, count=30, listed=False, **more):
    tree = random_tree(random, dim, 7, listed)
    draw = random.random(len(tree))
    inner = Paved(tree, draw < 0.3)
    if count:
        inner = Union((inner, random_zonotopes(random, dim, count, 0.04)))
    return bracket_of(inner, Paved(tree, draw < 0.7), **more)
