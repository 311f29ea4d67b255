"""A lazy set as plain data: a JSON list of records, and two flat arrays that they index.

A record is [kind, field, ...]. The kinds and the order of their fields are part of the file format.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import sparse

from symreach.algorithms.hybrid_zonotope.compiled_system import CompiledSystem
from symreach.algorithms.hybrid_zonotope.successors.iteration import Iteration
from symreach.algorithms.hybrid_zonotope.successors.precursors import Precursor, recognised
from symreach.algorithms.hybrid_zonotope.successors.sets import Graph, Successor
from symreach.algorithms.hybrid_zonotope.successors.tightened import (
    Fit,
    StepRanges,
    TightenedIteration,
    TightenedSuccessor,
)
from symreach.algorithms.invariance.policy import CellPolicy
from symreach.common.arrays import Array
from symreach.dynamics.compiled.pipeline import Pipeline, Stage
from symreach.kernel.subdivision import Subdivision
from symreach.model.signature import Signature
from symreach.program.affine import Rows
from symreach.results.model import Model
from symreach.sets import derived
from symreach.sets.boxed import Boxed, clipped
from symreach.sets.compact import resolved
from symreach.sets.convex import ConstrainedZonotope, Polytope
from symreach.sets.lazy import Plain
from symreach.sets.matrices import Matrices
from symreach.sets.paved import Paved
from symreach.sets.polyhedra import ClippedBox, PolytopicPolicy
from symreach.sets.unions import Listed, PolytopeUnion, Unbounded, ZonotopeUnion


def checked_csr(data: Array, indices: Array, indptr: Array, shape: Any) -> Any:
    matrix = sparse.csr_array((data, indices, indptr), shape=tuple(map(int, shape)))
    matrix.check_format(full_check=True)
    return matrix


def _subdivision(lower: Array, upper: Array, first: Array, axis: Array, cut: Array) -> Subdivision:
    """Checked, since a walk through what is no tree might never end."""
    count, dim = lower.shape
    if upper.shape != lower.shape or not first.shape == axis.shape == cut.shape == (count,):
        raise ValueError("the arrays of a tree differ in length")
    if not (count and dim and first.dtype.kind == axis.dtype.kind == "i"):
        raise ValueError("a tree has no node, or indices that are not whole")
    parents = np.flatnonzero(first >= 0)
    below = first[parents]
    if (below <= parents).any() or not np.array_equal(np.sort(below), np.arange(1, count, 2)):
        raise ValueError("the nodes of a tree do not each follow one parent")
    if count % 2 == 0 or ((axis < 0) | (axis >= dim)).any():
        raise ValueError("a tree has a child or an axis out of range")
    if not (np.isfinite(lower) & np.isfinite(upper) & (lower <= upper)).all():
        raise ValueError("a cell of a tree is not a finite box")
    if not np.isfinite(cut).all():
        raise ValueError("a cut of a tree is not finite")
    return Subdivision(lower, upper, first, axis, cut)


def _paved(tree: Subdivision, chosen: Array) -> Paved:
    if not isinstance(tree, Subdivision) or chosen.shape != (len(tree),):
        raise ValueError("a paving does not fit its tree")
    return Paved(tree, chosen)


def _model(*fields: Any) -> Model:
    """Version 1 ends before the horizon, and versions 2 and 3 before the fit."""
    return Model(CompiledSystem(*fields))


MODEL_FIELDS = "signature dynamics law domain errors unsure horizon fit"
KINDS: dict[str, tuple[Any, str]] = {
    "csr": (sparse.csr_array, "data indices indptr shape"),
    "matrices": (Matrices, "G c A b binary drift"),
    "plain": (Plain, "given"),
    "section": (ConstrainedZonotope, "centre generators rows low high"),
    "polygon": (Polytope, "corners margin"),
    "listed": (Listed, "members space"),
    "image": (derived.Image, "base matrix offset"),
    "rewritten": (derived.Rewritten, "base given"),
    "product": (derived.CartesianProduct, "first second"),
    "union": (derived.Union, "members"),
    "intersection": (derived.Intersection, "base other R"),
    "clipped": (derived.Clipped, "base H h"),
    "zonotopes": (ZonotopeUnion, "centres generators lower upper"),
    "polygons": (PolytopeUnion, "points counts margin"),
    "subdivision": (Subdivision, "lower upper first axis cut"),
    "paved": (Paved, "tree chosen"),
    "unbounded": (Unbounded, "lower upper"),
    "polytopic policy": (PolytopicPolicy, "regions moves size lower upper"),
    "rows": (Rows, "matrix constant exact error"),
    "stage": (Stage, "args vertices values thickness arguments expressions gate"),
    "pipeline": (Pipeline, "lower upper stages outputs encoding"),
    "flow": (Iteration, "pipeline state_inputs initial"),
    "step": (Successor, "iteration count"),
    "graph": (Graph, "iteration count"),
    "step ranges": (StepRanges, "inputs arguments"),
    "tightened flow": (TightenedIteration, "pipeline state_inputs initial ranges"),
    "tightened step": (TightenedSuccessor, "iteration count"),
    "fit": (Fit, "start ranges gap converged"),
    "cell policy": (
        CellPolicy,
        "tree ranks plans allowed lower upper intermediates intermediate_ranks intermediate_plans",
    ),
    "signature": (Signature, "states parameters inputs disturbances controlled"),
    "model": (Model, " ".join(f"_system.{name}" for name in MODEL_FIELDS.split())),
}
KIND_OF = {cls: kind for kind, (cls, _) in KINDS.items()} | {
    Precursor: "image",
    Boxed: "clipped",
    ClippedBox: "clipped",
}
# In place of the class.
READERS: dict[str, Any] = {
    "csr": checked_csr,
    "model": _model,
    "image": lambda *fields: recognised(derived.Image(*fields)),
    "clipped": clipped,
    "subdivision": _subdivision,
    "paved": _paved,
}


def encode(root: Any, named: Mapping[str, Array] | None = None) -> tuple[Any, Array, Array]:
    """The JSON document, the floats and the integers. It refers to `named` arrays by their keys."""
    keys = {id(array): key for key, array in (named or {}).items()}
    records: list[list[Any]] = []
    numbers: dict[int, int] = {}
    pools: dict[str, list[Array]] = {
        "floats": [np.zeros(0)],
        "integers": [np.zeros(0, dtype=np.int64)],
    }
    sizes = dict.fromkeys(pools, 0)

    def plain(value: Any) -> Any:
        value = resolved(value)
        if id(value) in keys:
            return {"array": keys[id(value)]}
        if isinstance(value, np.ndarray):
            pool = "floats" if value.dtype.kind == "f" else "integers"
            pools[pool].append(value.ravel())
            sizes[pool] += value.size
            return {
                "booleans" if value.dtype == bool else pool: sizes[pool] - value.size,
                "shape": value.shape,
            }
        if isinstance(value, tuple | list):
            return list(map(plain, value))
        if type(value) not in KIND_OF:
            return value.item() if isinstance(value, np.generic) else value
        if id(value) not in numbers:
            kind = KIND_OF[type(value)]
            records.append(
                [kind, *(plain(attrgetter(name)(value)) for name in KINDS[kind][1].split())]
            )
            numbers[id(value)] = len(records) - 1
        return {"record": numbers[id(value)]}

    document = {"root": plain(root), "records": records}
    return document, np.concatenate(pools["floats"]), np.concatenate(pools["integers"])


def decode(
    document: Any, floats: Array, integers: Array, named: Mapping[str, Array] | None = None
) -> Any:
    made: list[Any] = []
    pools = {"floats": floats, "integers": integers, "booleans": integers != 0}

    def rich(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(rich, value))
        if not isinstance(value, dict):
            return value
        if "record" in value:
            return made[value["record"]]
        if "array" in value:
            return (named or {})[value["array"]]
        (pool,) = value.keys() & pools.keys()
        return pools[pool][value[pool] : value[pool] + math.prod(value["shape"])].reshape(
            value["shape"]
        )

    for kind, *fields in document["records"]:
        made.append(READERS.get(kind, KINDS[kind][0])(*map(rich, fields)))
    return rich(document["root"])
