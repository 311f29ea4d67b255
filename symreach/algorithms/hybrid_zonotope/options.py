"""The settings of `System.compile`. None of them can make a result unsound."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from symreach.algorithms.arguments import per_row
from symreach.algorithms.hybrid_zonotope.encodings import ENCODINGS
from symreach.algorithms.hybrid_zonotope.leaves.plan import STRATEGIES
from symreach.algorithms.hybrid_zonotope.meshes.grading import Gradings
from symreach.common.arrays import Array
from symreach.errors import ModelError
from symreach.sets.arguments import whole_number

PRODUCTS = {"auto": STRATEGIES, "squares": STRATEGIES[:1], "delaunay": STRATEGIES[2:]}


@dataclass(frozen=True)
class MeshOptions:
    tol: Array | None = None  # the error allowed in each row; by default a share of its range
    cells: int | None = None  # along each argument of each leaf, in place of a tolerance
    uniform: bool = False  # whether the cells of a mesh are all of one size
    products: str = "auto"  # whether a product is one leaf on triangles, or two squares
    encoding: str = "sos"
    gradings: Gradings = field(default_factory=dict)


def encoding_of(given: Any) -> str:
    return _one_of(ENCODINGS, given, "encoding")


def _one_of(names: Iterable[str], given: Any, what: str) -> str:
    if not (isinstance(given, str) and given in names):
        raise ModelError(f"{what} must be one of {', '.join(map(repr, names))}, not {given!r}.")
    return given


def mesh_options(
    names: tuple[str, ...], tol: Any, cells: Any, error: Any, products: Any, encoding: Any = "sos"
) -> MeshOptions:
    if tol is not None and cells is not None:
        raise ModelError("Give either tol or cells, not both.")
    if error not in ("cell", "uniform"):
        raise ModelError(f"error must be 'cell' or 'uniform', not {error!r}.")
    tolerances = None if tol is None else per_row(tol, names, "tol")
    return MeshOptions(
        tolerances,
        None if cells is None else whole_number(cells, "cells", 1),
        error == "uniform",
        _one_of(PRODUCTS, products, "products"),
        encoding_of(encoding),
    )
