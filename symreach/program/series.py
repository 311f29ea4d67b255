"""Taylor coefficients of a program along a curve, as more nodes of the same program.

For y = φ(a) they follow from y' = φ'(a) a' (Griewank and Walther, Evaluating Derivatives, 2008).
They are those of the true curve only while it meets no kink and no jump.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.functions import Angle, Multiply, VariablePower, exponent_of, named, power
from symreach.program.operations import (
    Jump,
    Kinked,
    Select,
    Slope,
    Smooth,
    UnitStep,
    Within,
)
from symreach.program.program import Node, Program
from symreach.program.registered import Registered
from symreach.program.tables import Table, TableCell, TableSlope

ZERO, HALF = Affine.number(0), Fraction(1, 2)

# Each function's derivative, from a way to call others, its argument x and its value y.
# A function that is not here has only a `Slope`, which limits the order to one.
DERIVATIVES: dict[str, Callable[[Callable[..., Affine], Affine, Affine], Affine]] = {
    "sin": lambda f, x, y: f("cos", x),
    "cos": lambda f, x, y: -f("sin", x),
    "tan": lambda f, x, y: f(2, y) + 1,
    "exp": lambda f, x, y: y,
    "log": lambda f, x, y: f(-1, x),
    "asin": lambda f, x, y: f(-HALF, 1 - f(2, x)),
    "acos": lambda f, x, y: -f(-HALF, 1 - f(2, x)),
    "atan": lambda f, x, y: f(-1, f(2, x) + 1),
    "sinh": lambda f, x, y: f("cosh", x),
    "cosh": lambda f, x, y: f("sinh", x),
    "tanh": lambda f, x, y: 1 - f(2, y),
    "asinh": lambda f, x, y: f(-HALF, f(2, x) + 1),
    "acosh": lambda f, x, y: f(-HALF, f(2, x) - 1),
    "atanh": lambda f, x, y: f(-1, 1 - f(2, x)),
    "logistic": lambda f, x, y: Fraction(1, 4) - f(2, y - HALF),
    "sech": lambda f, x, y: -f("*", y, f("tanh", x)),
    "xlogx": lambda f, x, y: f("log", x) + 1,
    "softplus": lambda f, x, y: f("logistic", x),
}


class Series:
    """`of_input` gives an input's coefficient of an order from 1 on, and may call `coefficient`.

    `kinks` and `jumps` collect forms that keep one value while the curve meets none of those. With
    `is_rough`, only the coefficients up to order 1 are true.
    """

    def __init__(
        self, program: Program, more_inputs: int, of_input: Callable[[int, int], Affine]
    ) -> None:
        self.builder = Builder([*program.inputs, *["rate"] * more_inputs])
        self.outputs = self.builder.graft(
            program, list(map(Affine.variable, range(len(program.inputs))))
        )
        self._own = len(self.builder.inputs) + len(self.builder.nodes)  # later jumps are of kinks
        self.kinks: list[Affine] = []
        self.jumps: list[Affine] = []
        self.is_rough = False
        self._of_input = of_input
        self._slopes = dict[tuple[Affine, int], Affine]()
        self._of_forms = dict[tuple[Affine, int], Affine]()
        self._known = dict[tuple[int, int], Affine]()

    def coefficient(self, form: Affine, order: int) -> Affine:
        if not order:
            return form
        if (found := self._of_forms.get((form, order))) is None:
            parts = ((w, self._of_variable(v, order)) for v, w in form.terms.items())
            found = self._of_forms[form, order] = Affine.combine(parts)
        return found

    def _of_variable(self, variable: int, order: int) -> Affine:
        if (variable, order) not in self._known:
            builder, first = self.builder, len(self.builder.inputs)
            outer = builder.branch, builder.origin
            if variable < first:
                found = self._of_input(variable, order)
            else:
                node = builder.nodes[variable - first]
                builder.branch, builder.origin = node.branch, node.origin
                found = self._of_node(node, Affine.variable(variable), order)
            builder.branch, builder.origin = outer
            self._known[variable, order] = found
        return self._known[variable, order]

    def _of_node(self, node: Node, value: Affine, order: int) -> Affine:
        operation, args, at, builder = node.operation, node.args, self.coefficient, self.builder
        if isinstance(operation, Within):
            return at(args[0], order)
        if isinstance(operation, Select):
            at(args[0], 1)  # so that the jumps behind the switch are noted
            return builder.select(args[0], at(args[1], order), at(args[2], order))
        if isinstance(operation, Multiply):
            pairs = ((at(args[0], j), at(args[1], order - j)) for j in range(order + 1))
            return Affine.combine((1, builder.multiply(a, b)) for a, b in pairs)
        # An argument may move though its slope is 0 at first, so inputs count and not orders.
        moving = [i for i, arg in enumerate(args) if self._moves(arg)]
        if isinstance(operation, Jump) and moving and order == 1 and max(value.terms) < self._own:
            self.jumps.append(value)
        if isinstance(operation, Jump | Slope):
            return ZERO
        return Affine.combine(
            (
                Fraction(j, order),
                builder.multiply(at(args[i], j), at(self._slope(node, value, i), order - j)),
            )
            for i in moving
            for j in range(1, order + 1)
        )

    def _moves(self, form: Affine) -> bool:
        """If not, it is constant while no jump that has been noted is met."""
        return self.coefficient(form, 1) != ZERO

    def _slope(self, node: Node, value: Affine, axis: int) -> Affine:
        if (value, axis) not in self._slopes:
            self._slopes[value, axis] = self._new_slope(node, value, axis)
        return self._slopes[value, axis]

    def _new_slope(self, node: Node, value: Affine, axis: int) -> Affine:
        operation, x, y, call = node.operation, node.args[0], node.args[-1], self._call
        if isinstance(operation, Kinked):
            return self._kinked(operation, x)
        if isinstance(operation, Table | TableSlope):
            return self._tabled(operation, node.args, axis)
        if isinstance(operation, VariablePower):
            return call("*", value, call("log", x) if axis else call("*", y, call(-1, x)))
        if isinstance(operation, Angle):
            return call("*", -x if axis else y, call(-1, call(2, x) + call(2, y)))
        if exponent := exponent_of(operation):
            return call(exponent - 1, x) * exponent
        if isinstance(operation, Registered):
            return self._applied(operation.calculus.derivative, x)
        if operation.name in DERIVATIVES:
            return DERIVATIVES[operation.name](call, x, value)
        assert isinstance(operation, Smooth)
        self.is_rough = True
        return self.builder.apply(Slope(operation), x)

    def _call(self, function: str | Fraction | int, x: Affine, *more: Affine) -> Affine:
        """A function of the table by its name, a power, or a product."""
        if function == "*":
            return self.builder.multiply(x, *more)
        if function == 1:
            return x
        return self.builder.apply(
            named(function) if isinstance(function, str) else power(Fraction(function)), x
        )

    def _applied(self, function: Program, x: Affine) -> Affine:
        """One that has no branches, within the present one."""
        values = [x]
        for node in function.nodes:
            args = (arg.substitute(values.__getitem__) for arg in node.args)
            values.append(self.builder.apply(node.operation, *args))
        return function.outputs[0].substitute(values.__getitem__)

    def _tabled(self, operation: Table | TableSlope, args: Sequence[Affine], axis: int) -> Affine:
        """Within a cell, a table is linear along each axis."""
        if isinstance(operation, TableSlope):
            table, axes = operation.table, operation.axes
        else:
            table, axes = operation, frozenset()
            cell = self.builder.apply(TableCell(table, frozenset({axis})), args[axis])
            self.kinks += [cell] * (cell not in self.kinks)
        return ZERO if axis in axes else self.builder.apply(TableSlope(table, axes | {axis}), *args)

    def _kinked(self, operation: Kinked, x: Affine) -> Affine:
        slope, slopes = Affine.number(operation.slopes[0]), operation.slopes
        for kink, before, after in zip(operation.kinks, slopes, slopes[1:], strict=False):
            past = Affine.number(int(kink < 0))
            if math.isfinite(kink):
                past = self.builder.apply(UnitStep(), x - Fraction(kink))
                self.kinks += [past] * (past not in self.kinks)
            slope += past * (after - before)
        return slope

    def finish(self, outputs: Sequence[Affine]) -> Program:
        return self.builder.finish(outputs)
