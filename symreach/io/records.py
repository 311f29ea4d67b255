"""A lazy set as plain data: a JSON list of records, and two flat arrays that they index.

A record is [kind, field, ...]. The kinds and the order of their fields are part of the file format.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from symreach.api.model import Model
from symreach.api.signature import Signature
from symreach.common.arrays import Array
from symreach.compiler.stage import Pipeline, Stage
from symreach.program.affine import Rows
from symreach.propagate.compiled import Graph, Iteration, Precursor, Successor, recognised
from symreach.sets import derived
from symreach.sets.boxed import Boxed, clipped
from symreach.sets.compact import resolved
from symreach.sets.convex import ConstrainedZonotope, Polygon, Polytope
from symreach.sets.lazy import Plain
from symreach.sets.matrices import Matrices
from symreach.sets.unions import Listed, PolytopeUnion, Unbounded, ZonotopeUnion


def checked_csr(data: Array, indices: Array, indptr: Array, shape: Any) -> Any:
    matrix = sparse.csr_array((data, indices, indptr), shape=tuple(map(int, shape)))
    matrix.check_format(full_check=True)
    return matrix


def _polytope(corners: Array, margin: Array) -> Polytope:
    return (Polygon if corners.shape[1] == 2 else Polytope)(corners, margin)


def _model(*fields: Any) -> Model:
    """By name, since not every field of a Model is saved. Version 1 ends before the horizon."""
    return Model(**dict(zip(KINDS["model"][1].split(), fields, strict=False)))


KINDS: dict[str, tuple[Any, str]] = {
    "csr": (sparse.csr_array, "data indices indptr shape"),
    "matrices": (Matrices, "G c A b binary"),
    "plain": (Plain, "given"),
    "section": (ConstrainedZonotope, "centre generators rows low high"),
    "polygon": (Polygon, "corners margin"),
    "listed": (Listed, "members space"),
    "image": (derived.Image, "base matrix offset"),
    "rewritten": (derived.Rewritten, "base given"),
    "product": (derived.CartesianProduct, "first second"),
    "union": (derived.Union, "members"),
    "intersection": (derived.Intersection, "base other R"),
    "clipped": (derived.Clipped, "base H h"),
    "zonotopes": (ZonotopeUnion, "centres generators lower upper"),
    "polygons": (PolytopeUnion, "points counts margin"),
    "unbounded": (Unbounded, "lower upper"),
    "rows": (Rows, "matrix constant exact error"),
    "stage": (Stage, "args vertices values thickness arguments expressions gate"),
    "pipeline": (Pipeline, "lower upper stages outputs"),
    "flow": (Iteration, "pipeline carried initial"),
    "step": (Successor, "iteration count"),
    "graph": (Graph, "iteration count"),
    "signature": (Signature, "states parameters inputs disturbances controlled"),
    "model": (Model, "_signature _dynamics _law _domain _errors _unsure _horizon"),
}
KIND_OF = {cls: kind for kind, (cls, _) in KINDS.items()} | {
    Polytope: "polygon",
    Precursor: "image",
    Boxed: "clipped",
}
# In place of the class.
READERS: dict[str, Any] = {
    "csr": checked_csr,
    "polygon": _polytope,
    "model": _model,
    "image": lambda *fields: recognised(derived.Image(*fields)),
    "clipped": clipped,
}


def encode(root: Any) -> tuple[Any, Array, Array]:
    """The JSON document, the floats and the integers."""
    records: list[list[Any]] = []
    numbers: dict[int, int] = {}
    pools: dict[str, list[Array]] = {
        "floats": [np.zeros(0)],
        "integers": [np.zeros(0, dtype=np.int64)],
    }
    sizes = dict.fromkeys(pools, 0)

    def plain(value: Any) -> Any:
        value = resolved(value)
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
                [kind, *(plain(getattr(value, name)) for name in KINDS[kind][1].split())]
            )
            numbers[id(value)] = len(records) - 1
        return {"record": numbers[id(value)]}

    document = {"root": plain(root), "records": records}
    return document, np.concatenate(pools["floats"]), np.concatenate(pools["integers"])


def decode(document: Any, floats: Array, integers: Array) -> Any:
    made: list[Any] = []
    pools = {"floats": floats, "integers": integers, "booleans": integers != 0}

    def rich(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(rich, value))
        if not isinstance(value, dict):
            return value
        if "record" in value:
            return made[value["record"]]
        (pool,) = value.keys() & pools.keys()
        return pools[pool][value[pool] : value[pool] + math.prod(value["shape"])].reshape(
            value["shape"]
        )

    for kind, *fields in document["records"]:
        made.append(READERS.get(kind, KINDS[kind][0])(*map(rich, fields)))
    return rich(document["root"])
