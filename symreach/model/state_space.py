"""The formulas of a python-control or SciPy StateSpace, read by its attributes alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.linalg import expm

from symreach.common.arrays import Array
from symreach.common.labels import in_order
from symreach.common.ranges import read_number
from symreach.errors import ModelError
from symreach.model.declarations import check_symbols
from symreach.model.formulas import entries, formula
from symreach.sets.arguments import numbers_of

LEAST_COEFFICIENT = 1e-150  # a program takes none that is smaller


class SampledPlant(NamedTuple):
    dynamics: dict[Any, Any]
    outputs: dict[Any, Any]
    dt: Any  # None if a step has no length


def sampled(plant: Any, x: Any, u: Any, y: Any, dt: Any, method: str) -> SampledPlant:
    """x⁺ = A x + B u and y = C x + D u, in the user's symbols. With "exact" the first is ẋ."""
    if method not in ("zoh", "exact"):
        raise ModelError(f"method must be 'zoh' or 'exact', not {method!r}.")
    A, B, C, D = _matrices(plant)
    states, inputs = _named(plant, x, "x", len(A)), _named(plant, u, "u", B.shape[1])
    outputs = [] if y is None else _named(plant, y, "y", len(C))
    check_symbols({"x": states, "y": outputs})
    terms = [*states, *(formula(entry, "each entry of u") for entry in inputs)]
    if dt is not None and read_number(dt, "dt") <= 0:
        raise ModelError(f"dt must be positive, not {dt}.")
    if not _is_continuous(plant):
        if method == "exact":
            raise ModelError('The plant is discrete, and method="exact" is for a continuous one.')
        step, dt = np.hstack([A, B]), _own_step(plant.dt, dt)
    elif dt is None:
        raise ModelError("The plant is continuous. Give dt=, the time between samples.")
    else:
        step = np.hstack([A, B]) if method == "exact" else _held(A, B, float(dt))
    return SampledPlant(_rows(states, step, terms), _rows(outputs, np.hstack([C, D]), terms), dt)


def _matrices(plant: Any) -> list[Array]:
    if not all(hasattr(plant, name) for name in ("A", "B", "C", "D", "dt")):
        raise ModelError(
            f"The plant must be a StateSpace of python-control or SciPy, not a "
            f"{type(plant).__name__}. Convert it with control.ss(plant) or plant.to_ss()."
        )
    matrices = [np.atleast_2d(numbers_of(getattr(plant, m), f"The plant's {m}")) for m in "ABCD"]
    shapes = [matrix.shape for matrix in matrices]
    n, m, p = shapes[0][0], shapes[1][1], shapes[2][0]
    if shapes != [(n, n), (n, m), (p, n), (p, m)]:
        raise ModelError(f"The plant's A, B, C and D have shapes {shapes}, which do not fit.")
    return matrices


def _named(plant: Any, given: Any, argument: str, count: int) -> list[Any]:
    """python-control has labels for them."""
    kind = {"x": "state", "u": "input", "y": "output"}[argument]
    given = in_order(given, getattr(plant, f"{kind}_labels", None), argument)
    if len(items := entries(given)) != count:
        raise ModelError(
            f"{argument} needs one entry for each {kind} of the plant: {count}, not {len(items)}."
        )
    return items


def _is_continuous(plant: Any) -> bool:
    """SciPy says so by its class. python-control says so with 0, and leaves it open with None."""
    if any(kind.__name__ == "dlti" for kind in type(plant).__mro__):
        return False
    if plant.dt is None and hasattr(plant, "isctime"):
        raise ModelError(
            "The plant has dt=None, so it may be continuous or discrete. Create it with dt=0 or "
            "with its sampling time."
        )
    return not plant.dt


def _own_step(own: Any, given: Any) -> Any:
    if own is True or own is None:  # discrete, with no stated length
        return given
    if read_number(own, "The plant's dt") <= 0:
        raise ModelError(f"The plant is discrete, so its dt must be positive, not {own}.")
    if given is not None and not math.isclose(float(given), own):
        raise ModelError(f"The plant is discrete with dt={own}, so dt cannot be {given}.")
    return own


def _held(A: Array, B: Array, dt: float) -> Array:
    """[A B] under a zero-order hold: the top rows of exp([A B; 0 0] dt) (Van Loan, 1978)."""
    n, m = B.shape
    with np.errstate(all="ignore"):
        step = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)[:n]
    if not np.isfinite(step).all():
        raise ModelError(f"The plant grows past every float within dt={dt:g}. Sample it faster.")
    # A mode that dies within a step leaves entries too small to be coefficients.
    return np.where(np.abs(step) < LEAST_COEFFICIENT, 0.0, step)


def _rows(symbols: Sequence[Any], matrix: Array, terms: Sequence[Any]) -> dict[Any, Any]:
    """Unevaluated, since SymPy rounds when it multiplies floats out."""

    def times(weight: float, term: Any) -> Any:
        return term if weight == 1 else sp.Mul(sp.Float(weight), term, evaluate=False)

    return {
        symbol: sp.Add(*(times(w, t) for w, t in zip(row, terms, strict=True) if w), evaluate=False)
        for symbol, row in zip(symbols, matrix.tolist(), strict=False)
    }
