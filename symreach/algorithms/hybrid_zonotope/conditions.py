"""A set that is described by conditions, as a hybrid zonotope."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy as sp

from symreach.algorithms.hybrid_zonotope.graphs import region_over
from symreach.common import hooks
from symreach.model.expressions import Expr, every
from symreach.model.problem import names_of
from symreach.model.regions import Region
from symreach.program.ranges import Range
from symreach.sets import HybridZonotope, matrices
from symreach.sets.lazy import Plain


def closure(region: Region) -> tuple[HybridZonotope, bool]:
    """Also whether that is exact rather than outer."""
    if not region.cases:
        nothing = Plain(matrices.empty(len(region.variables)))
        return HybridZonotope._of(nothing, names_of(region.variables)), True
    sets, exact = zip(*(_over(region, *case) for case in region.cases), strict=True)
    return sets[0].union(*sets[1:]) if sets[1:] else sets[0], all(exact)


def _over(region: Region, ranges: list[Range], atoms: list[Expr]) -> tuple[HybridZonotope, bool]:
    sides = {x: (span,) for x, span in zip(region.variables, ranges, strict=True)}
    return region_over(every(*atoms), sides)


@hooks.described.register(sp.Basic)
@hooks.described.register(list)
@hooks.described.register(tuple)
def _described(
    thing: Any, names: Sequence[str] | None, frame: Any, what: str
) -> tuple[HybridZonotope, bool]:
    region = Region.read(thing, names, what)
    if frame is None or not all(region.sides):
        return closure(region)
    found, exact = _over(region, region.box_within(*frame), [region.condition])
    values: dict[Any, Any] = {
        x.name: {side.low for side in sides}
        for x, sides in zip(region.variables, region.sides, strict=True)
        if len(sides) > 1
    }
    return found & values if values else found, exact
