"""Functions that a user adds to the table."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import sympy as sp

from symreach.arithmetic.interval import ASSUMED_ACCURACY, Interval, quietly, stated_error
from symreach.common.arrays import Array
from symreach.common.ranges import read_number
from symreach.common.types import Formula, Number
from symreach.errors import ModelError
from symreach.model.derivatives import ARGUMENT
from symreach.model.parser import Parser
from symreach.model.reader import USER_FUNCTIONS, Reader
from symreach.program.functions import FUNCTIONS
from symreach.program.operations import Domain, Jump, Select, Within
from symreach.program.registered import Calculus, Registered


def register_function(
    function: sp.FunctionClass,
    *,
    value: Callable[[Array], Array],
    derivative: Callable[[sp.Symbol], Formula],
    domain: tuple[Number, Number] = (-np.inf, np.inf),
    accuracy: float = ASSUMED_ACCURACY,
) -> None:
    """Make a function of one argument usable in formulas.

    Error bounds are derived from `value` and `derivative`, so they are as sound as these are.

    Parameters
    ----------
    function
        Its SymPy class, such as `sympy.Si` or `sympy.Function("stribeck")`.
    value
        Computes it on a NumPy array.
    derivative
        Takes a symbol and gives the derivative, which must be continuous, in functions that are
        supported already.
    domain
        The closed range where it is defined.
    accuracy
        `value` is right to within `accuracy * (1 + abs(result))`.

    Raises
    ------
    ModelError
        If the function is built in, the domain is empty, or the derivative jumps or is seen not to
        match the values.

    Examples
    --------
    >>> gd, x = sp.Function("gd"), sp.Symbol("x")
    >>> sr.register_function(
    ...     gd, value=lambda x: np.arctan(np.sinh(x)), derivative=lambda x: 1 / sp.cosh(x)
    ... )
    >>> [0, 0] in sr.graph(gd(x), {x: (-1, 1)}, cells=4)
    True
    """
    built_in = [getattr(sp, name, None) for name in FUNCTIONS]
    if not isinstance(function, sp.FunctionClass) or function in built_in:
        raise ModelError(
            f"register_function needs a SymPy function class that is not built in, such as "
            f"sympy.Function('f'), not {function!r}."
        )
    x, place = sp.Symbol(ARGUMENT.name, real=True), f"the derivative of {function}"
    formula, parser = Reader([x]).read(derivative(x), place), Parser([ARGUMENT])
    slope = parser.builder.finish([parser.read(formula, place)])
    if any(isinstance(node.operation, Jump | Select | Within) for node in slope.nodes):
        raise ModelError(f"The derivative of {function} must be continuous: use Piecewise outside.")
    low, high = (float(end) for end in domain)
    if not low < high:
        raise ModelError(f"The domain of {function} must be (low, high), not {domain!r}.")
    calculus = Calculus(value, slope, stated_error(float(read_number(accuracy, "accuracy"))))
    _check_agreement(str(function), calculus, low, high)
    USER_FUNCTIONS[function] = Registered.of(str(function), calculus, Domain(low, high)), formula


@quietly
def _check_agreement(name: str, calculus: Calculus, low: float, high: float) -> None:
    """Catch a derivative that does not belong to the values: it would make every bound wrong."""
    start = max(low, min(high, 4.0) - 8.0)
    edges = np.linspace(start, min(high, start + 8.0), 513)
    a, b = edges[:-1], edges[1:]
    rise = calculus.at(b) - calculus.at(a)
    expected = calculus.first(Interval(a, b)) * (Interval.of(b) - a)
    wrong = (rise.lo > expected.hi) | (rise.hi < expected.lo)
    if wrong.any():
        raise ModelError(
            f"The derivative given for {name} does not match its values near {a[wrong][0]:.4g}."
        )
