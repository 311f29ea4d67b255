"""The result of a traced function: its entries in order, and the same in SymPy."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from symreach.errors import ModelError
from symreach.model.expressions import FALSE, TRUE, UNDEFINED, Expr, parts_of, tree
from symreach.model.sympy_functions import Argmax, Interpolation, TableEntries
from symreach.model.tracing.elementwise import INFINITY, MINUS_INFINITY
from symreach.model.tracing.values import Traced, objects

ATOMS = {TRUE: sp.true, FALSE: sp.false, UNDEFINED: sp.nan, INFINITY: sp.oo, MINUS_INFINITY: -sp.oo}
CLASSES = {**sp.Rel.ValidRelationOperator, "Argmax": Argmax}


def rebuilt(result: Any, change: Callable[[str, Any], Any], place: str = "result") -> Any:
    """The result with `change(place, entry)` for each number, and an array for each vector."""
    if isinstance(result, Mapping):
        return {key: rebuilt(x, change, f"{place}[{key!r}]") for key, x in result.items()}
    if isinstance(result, list | tuple):
        parts = [rebuilt(x, change, f"{place}[{k}]") for k, x in enumerate(result)]
        if hasattr(result, "_fields"):
            return type(result)(*parts)
        is_vector = not any(isinstance(x, np.ndarray | dict | list | tuple) for x in parts)
        if is_vector and (isinstance(result, list) or len(parts) == 1):
            return np.fromiter(parts, dtype=object)
        return parts if isinstance(result, list) else tuple(parts)
    if isinstance(result, Traced | np.ndarray):
        entries = objects(result).copy()
        for index, entry in np.ndenumerate(entries):
            own = place + "".join(f"[{k}]" for k in index)
            entries[index] = change(own, _checked(entry, own))
        return entries if entries.ndim else entries.item()
    return change(place, _checked(result, place))


def _checked(entry: Any, place: str) -> Any:
    if isinstance(entry, sp.Basic) and entry.is_Number:
        return float(entry)
    if isinstance(entry, numbers.Real | np.bool_):
        return entry
    hint = " Pass each symbol as an argument of trace." * isinstance(entry, sp.Basic)
    raise ModelError(
        "A traced function must return real numbers, or arrays, lists, tuples or dicts of them, "
        f"but its {place} is {entry!r:.80}.{hint}"
    )


def entries_by_place(result: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    rebuilt(result, found.setdefault)
    return found


def every_part(formulas: Iterable[Expr]) -> list[Expr]:
    """Each distinct subtree, after its arguments."""
    return list(parts_of(tree("Results", *formulas)))[:-1]


def in_sympy(formulas: Iterable[Expr], symbols: Mapping[Expr, Any]) -> dict[Expr, Any]:
    """For each of their parts. A shared part stays one object."""
    done = {**ATOMS, **symbols}
    for part in every_part(formulas):
        if part not in done:
            done[part] = _node(part, [done[arg] for arg in part.args])
    return done


def _node(part: Expr, args: list[Any]) -> Any:
    if part.value is not None:
        return sp.Float(float(part.value)) if part.head == "Float" else sp.Rational(part.value)
    if part.head == "Table":
        return _unevaluated(Interpolation, TableEntries(part.data), *args)
    if part.head == "Piecewise":
        args = [
            _unevaluated(ExprCondPair, *case) for case in zip(args[::2], args[1::2], strict=True)
        ]
    return _unevaluated(CLASSES.get(part.head) or getattr(sp, part.head), *args)


def _unevaluated(kind: Any, *args: Any) -> Any:
    """Even with evaluate=False, SymPy's constructors sort and search their arguments, which takes
    exponential time where parts are shared, and they rewrite a Piecewise within a condition."""
    node = sp.Basic.__new__(kind, *args)
    if kind in (sp.Add, sp.Mul, sp.Pow):
        node.is_commutative = True
    elif kind in (sp.And, sp.Or, sp.Max, sp.Min):
        node._argset = frozenset(args)
    elif issubclass(kind, sp.Function):
        node.nargs = kind.nargs
    hash(node)  # which is kept, so that hashing a deep formula does not recurse
    return node
