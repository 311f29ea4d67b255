"""Turns trees into a program, with exact coefficients and equal nodes shared."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any

from symreach.common.budget import spend
from symreach.errors import ModelError
from symreach.model import expressions, rewriting
from symreach.model.assumptions import Assumption, AssumptionChecks
from symreach.model.constants import NotRealError, folded, is_foldable, is_irrational, value_of
from symreach.model.expressions import TEMPORAL, UNDEFINED, Expr, normal_form, tree
from symreach.model.layers import apply_network
from symreach.model.piecewise import Alternative, as_kinks, piecewise
from symreach.model.splines import NoTableError, Spline
from symreach.program import functions
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.conditions import (
    FALSE,
    TRUE,
    Comparison,
    Condition,
    all_of,
    any_of,
    compare,
    fold,
)
from symreach.program.lattices import Lattices
from symreach.program.operations import Domain, Floor, Sign, Smooth
from symreach.program.program import Origin

MOST_EXPONENT = 10**6
WHOLE_BITS = 100  # past so many, the leading bits of an irrational constant do not settle its floor
RECIPROCAL_OF = {"sec": "cos", "csc": "sin", "csch": "sinh", "coth": "tanh"}
OF_RECIPROCAL = {
    "acot": "atan",
    "asec": "acos",
    "acsc": "asin",
    "acoth": "atanh",
    "asech": "acosh",
    "acsch": "asinh",
}
COMPOSED = (*RECIPROCAL_OF, *OF_RECIPROCAL, "cot", "erfc", "atan2")  # of functions of the table
STAIRS = ("floor", "ceiling", "frac", "Mod")
PIECEWISE_AFFINE = ("Abs", "Max", "Min", "sign", "Heaviside", *STAIRS)
PARTIAL = {*COMPOSED, "Entry"} - {"erfc"}  # besides those in the table
HELPERS = ("logistic", "softplus", "exprel", "reciprocal_exprel", "xlogx")  # of `rewriting` alone


def supported_heads() -> set[str]:
    """The functions that a formula may use, by their names in SymPy."""
    return {*functions.FUNCTIONS, *COMPOSED, *PIECEWISE_AFFINE} - set(HELPERS)


def _smooth(expression: Expr) -> Smooth | None:
    if expression.head == "Registered":
        return expression.data[0]
    return functions.FUNCTIONS.get(expression.head)


class Parser:
    """`inputs` become the program's inputs; `values` binds further variables.

    The caller sees to it that the inputs keep their `assumptions`.
    """

    def __init__(
        self,
        inputs: Sequence[Expr],
        values: Mapping[Expr, Fraction] | None = None,
        assumptions: Mapping[Expr, Assumption] | None = None,
    ) -> None:
        self.builder = Builder([symbol.name for symbol in inputs])
        self.bound = {symbol: Affine.variable(i) for i, symbol in enumerate(inputs)}
        self.bound |= {symbol: Affine.number(value) for symbol, value in (values or {}).items()}
        self.checks = AssumptionChecks(self.builder, list(map((assumptions or {}).get, inputs)))
        self.differences: list[Affine] = []  # the two sides of each comparison read, subtracted
        self.finds_kinks = False  # in a Piecewise: an integrator has no use for its conditions
        self.opaque: Affine | None = None  # for a mere check: stands for what networks give
        self._place = ""
        self._known: dict[tuple[Any, Any], Any] = {}

    def read(self, expression: Expr, place: str) -> Affine:
        return self._guarded(self._form, expression, place)

    def read_condition(self, condition: Expr, place: str) -> Condition:
        return self._guarded(self._condition, condition, place)

    def _guarded(self, read: Callable[[Expr], Any], expression: Expr, place: str) -> Any:
        self._place = place
        try:
            return read(expression)
        except RecursionError:
            raise ModelError(f"The formula in {place} is nested too deeply to read.") from None

    def _refuse(self, expression: Expr, reason: str) -> ModelError:
        return ModelError(f"{expression} in {self._place} {reason}")

    def _remember(self, key: Any, build: Callable[[], Any]) -> Any:
        for branch in (*self.builder.enclosing, self.builder.branch):
            if (key, branch) in self._known:
                return self._known[key, branch]
        spend()
        self._known[key, self.builder.branch] = result = build()
        return result

    def _form(self, expression: Expr) -> Affine:
        if expression in self.bound:
            return self.bound[expression]
        if (value := expression.value) is not None:
            return Affine.number(value)
        try:
            return self._remember(expression, partial(self._compound, expression))
        except NotRealError as error:
            raise self._refuse(
                expression, f"is {error}; a model must be real and finite."
            ) from None

    def _compound(self, expression: Expr) -> Affine:
        head, builder = expression.head, self.builder
        whole = {
            "Mul": self._product,
            "Piecewise": self._piecewise,
            "Network": self._network,
            "Entry": self._entry,
        }
        if head in whole:
            return whole[head](expression)
        if head == "Constant":
            return Affine.number(value_of(expression))
        if not expression.args or expression.is_condition:
            hint = "is no number. Use Piecewise to make one of a condition."
            other = hint if expression.is_condition else "is not declared."
            raise self._refuse(expression, expression.data[1] if head == "Refused" else other)
        args = [self._form(arg) for arg in expression.args]
        if head == "Add":
            return Affine.combine((1, term) for term in args)
        is_smooth = head == "Pow" or head in COMPOSED or head in functions.FUNCTIONS
        if is_smooth and all(arg.is_constant for arg in args) and is_foldable(head):
            return Affine.number(folded(head, *(arg.constant for arg in args)))
        subject = expression if head in ("Table", "Argmax") else expression.args[0]
        builder.origin = Origin(expression, subject, self._place)
        if head in STAIRS and args[0].is_constant and args[-1].is_constant:
            self._check_size(expression, [arg.constant for arg in args])
        return self._rule(expression)(*args)

    def _check_size(self, expression: Expr, args: list[Fraction]) -> None:
        period = abs(args[1]) if len(args) > 1 else 1
        if any(map(is_irrational, args)) and abs(args[0]) > period * 2**WHOLE_BITS > 0:
            raise self._refuse(expression, "has an irrational argument that is too large for it.")

    def _rule(self, expression: Expr) -> Callable[..., Affine]:
        """How to build this kind of expression from its arguments' forms."""
        head, b, named = expression.head, self.builder, functions.named
        if head == "log":
            return partial(rewriting.logarithm, b)
        if smooth := _smooth(expression):
            return partial(b.apply, smooth)
        if inner := RECIPROCAL_OF.get(head):
            return lambda x: self._invert(b.apply(named(inner), x), tree(inner, *expression.args))
        if head in OF_RECIPROCAL:
            return lambda x: b.apply(named(OF_RECIPROCAL[head]), b.power(x, Fraction(-1)))
        rules: dict[str, Callable[..., Affine]] = {
            "Pow": partial(self._power, expression),
            "cot": lambda x: b.multiply(
                b.apply(functions.cos, x),
                self._invert(b.apply(functions.sin, x), tree("sin", *expression.args)),
            ),
            "erfc": lambda x: 1 - b.apply(functions.erf, x),
            "atan2": b.angle,
            "Abs": b.magnitude,
            "Max": lambda *forms: b.extreme(forms, largest=True),
            "Min": lambda *forms: b.extreme(forms, largest=False),
            "sign": partial(b.jump, Sign()),
            "Heaviside": partial(self._heaviside, expression),
            "floor": partial(b.jump, Floor()),
            "ceiling": lambda x: -b.jump(Floor(), -x),
            "frac": b.remainder,
            "Mod": partial(self._modulo, expression),
            "Argmax": lambda *scores: b.argmax(scores),
            "Table": lambda *forms: expression.data.build(b, *forms),
            "Assumed": partial(self._assumed, expression.data),
        }
        return rules[head]

    def _assumed(self, assumption: Assumption, form: Affine) -> Affine:
        self.checks.require(form, assumption)
        return form

    def _invert(self, form: Affine, subject: Expr) -> Affine:
        self.builder.origin = Origin(self.builder.origin.expression, subject, self._place)
        return self.builder.power(form, Fraction(-1))

    def _product(self, expression: Expr) -> Affine:
        # Factors of the same symbols meet first, so that together they make one leaf.
        alike: dict[frozenset[Expr], list[Affine]] = {}
        scale = Fraction(1)
        for factor, form in self._factors(expression):
            if form.is_constant:
                scale *= form.constant
            else:
                alike.setdefault(frozenset(self._symbols(factor)), []).append(form)
        self.builder.origin = Origin(expression, expression, self._place)
        result = Affine.number(scale)
        for forms in alike.values():
            part = Affine.number(1)
            for form in forms:
                part = self.builder.multiply(part, form)
            result = self.builder.multiply(result, part)
        return result

    def _factors(self, product: Expr) -> list[tuple[Any, Affine]]:
        """Each with its form. Factors that are tame only together are joined."""
        factors = {arg: factor for arg in product.args if (factor := self._factor(arg))}
        self.builder.origin = Origin(product, product, self._place)
        found, rest = [], list(product.args)
        for joined in rewriting.joins(self.builder, factors):
            if joined.singular is not None and not self.builder.is_nonzero(joined.singular):
                for member in joined.members:  # as written, they check their own domains
                    self._form(member)
            first = joined.members[0]
            subject = first.args[0] if first.head == "Pow" else first
            self.builder.origin = Origin(product, subject, self._place)
            found.append((tree("Mul", *joined.members), joined.build()))
            for member in joined.members:  # once: an unevaluated product may repeat a factor
                rest.remove(member)
        return [*((arg, self._form(arg)) for arg in rest), *found]

    def _factor(self, factor: Expr) -> rewriting.Factor | None:
        """Its parts, read without the power or logarithm that may be singular."""
        if not self._symbols(factor):
            return None
        base, exponent = factor.args if factor.head == "Pow" else (factor, expressions.number(1))
        if self._symbols(exponent) or not self._symbols(base):
            base, exponent = factor, expressions.number(1)
        power = self._form(exponent).constant
        if not 0 < abs(power) < rewriting.MOST_POWER:
            return None
        is_log = base.head == "log"
        form = self._form(base.args[0] if is_log else base)
        origin = Origin(base, base.args[0], self._place) if is_log else None
        return None if form.is_constant else rewriting.Factor(form, power, origin)

    def _symbols(self, expression: Expr) -> set[Expr]:
        """The variables that it reads and that are no constants."""
        forms = ((symbol, self.bound.get(symbol)) for symbol in expression.variables)
        return {symbol for symbol, form in forms if form is None or not form.is_constant}

    def _power(self, expression: Expr, base: Affine, exponent: Affine) -> Affine:
        if exponent.is_constant:
            if abs(exponent.constant) > MOST_EXPONENT:
                raise self._refuse(expression, f"has an exponent beyond {MOST_EXPONENT:,}.")
            return rewriting.power(self.builder, base, exponent.constant)
        if not base.is_constant:
            return self.builder.apply(functions.VariablePower(), base, exponent)
        if base.constant <= 0:
            raise self._refuse(expression, "needs a positive base to be real.")
        rate = folded("log", base.constant)
        return self.builder.apply(functions.exp, exponent * rate) if rate else Affine.number(1)

    def _heaviside(self, expression: Expr, x: Affine, at_zero: Affine) -> Affine:
        if not at_zero.is_constant:
            raise self._refuse(expression, "needs a number for its value at zero.")
        share = at_zero.constant
        if share == Fraction(1, 2):
            return (self.builder.jump(Sign(), x) + 1) * share
        parts = [(1 - share, compare(x, strict=True)), (share, compare(x, strict=False))]
        return Affine.combine((w, self.builder.indicator(c)) for w, c in parts if w)

    def _modulo(self, expression: Expr, x: Affine, period: Affine) -> Affine:
        if period.is_constant and not period.constant:
            raise self._refuse(expression, "divides by zero.")
        if period.is_constant:
            return self.builder.remainder(x, period.constant)
        inverse = self._invert(period, expression.args[1])
        return self.builder.multiply(
            period, self.builder.remainder(self.builder.multiply(x, inverse))
        )

    def _piecewise(self, whole: Expr) -> Affine:
        origin = Origin(whole, whole, self._place)
        if self.finds_kinks and self._is_total(whole):
            with suppress(ModelError):  # of a constant in a case that never applies
                read = [(self._condition(when), self._form(value)) for value, when in whole.cases]
                self.builder.origin = origin
                if (kinked := as_kinks(self.builder, read)) is not None:
                    return kinked
        with suppress(NoTableError):
            spline = Spline(whole, self.bound)
            # A table reads both its arguments everywhere, so neither may need the other's guard.
            if len(spline.directions) == 1 or not self._hazards(whole):
                self.builder.origin = origin
                return spline.build(self.builder, self._form)
        cases = [
            Alternative(
                partial(self._condition, when),
                None if value is UNDEFINED else partial(self._form, value),
            )
            for value, when in whole.cases
        ]
        return piecewise(self.builder, cases, origin)

    def _is_total(self, whole: Expr) -> bool:
        """Whether each case of a Piecewise can be read outside its branch."""
        nested = ("Piecewise", "Table", "Entry", "Network", "Undefined")
        return not self._hazards(whole) and not any(case.has(*nested) for case in whole.args)

    def _entry(self, entry: Expr) -> Affine:
        index, *values = entry.args
        form, origin = self._form(index), Origin(entry, index, self._place)
        self.builder.origin, last = origin, len(values) - 1
        if index.head == "Mod" and self._is_whole(form) and index.args[1].value == len(values):
            # No whole remainder is greater, though the range of a real one is.
            form = self.builder.clip(form, -math.inf, Fraction(last))
        if not (index.head == "Argmax" and len(index.args) <= len(values)):
            self.builder.require(form, Domain(0.0, float(last)))
        below = [compare(Fraction(2 * i + 1, 2) - form, strict=True) for i in range(last)]
        cases = [
            Alternative(partial(all_of, [when]), partial(self._form, value))
            for when, value in zip([*below, TRUE], values, strict=True)
        ]
        return piecewise(self.builder, cases, origin)

    def _is_whole(self, form: Affine) -> bool:
        return Lattices(self.builder.so_far, frozenset()).of(form) == 1

    def _network(self, output: Expr) -> Affine:
        network, index = output.data

        def outputs() -> list[Affine]:
            inputs = [self._form(arg) for arg in output.args]
            if self.opaque is not None:  # distinct multiples, so that no difference cancels
                first = len(self._known) * network.n_outputs + 1
                return [self.opaque * (first + i) for i in range(network.n_outputs)]
            self.builder.origin = Origin(output, output, self._place)
            return apply_network(self.builder, network, inputs, remember)

        def remember(key: Any, build: Callable[[], Any]) -> Any:
            return self._remember((network._digest, output.args, key), build)

        return remember(None, outputs)[index]

    def _hazards(self, expression: Expr) -> int:
        """How deeply functions that are not defined everywhere are nested in it."""
        if expression in self.bound or not expression.args:
            return 0

        def depth() -> int:
            head, smooth = expression.head, _smooth(expression)
            if head == "Pow":
                power = expression.args[1].value
                own = power is None or power < 0 or power.denominator != 1
            elif head == "Mod":
                own = bool(self._symbols(expression.args[1]))
            else:
                own = smooth.is_partial if smooth else head in PARTIAL
            inner = max(map(self._hazards, expression.args))
            return inner + (own and bool(self._symbols(expression)))

        return self._remember(("hazards", expression), depth)

    def _junction(self, parts: Sequence[Expr], needs_all: bool) -> Condition:
        """SymPy keeps no order of the parts, so the safer ones guard the others."""
        read: dict[Any, Condition] = {}
        for part in sorted(parts, key=self._hazards):
            guard = all_of(
                known if needs_all else ~known
                for other, known in (read.items() if self._hazards(part) else ())
                if self._inputs(other) & self._inputs(part)
            )
            read[part] = self._part(part, guard, elsewhere=not needs_all)
        return (all_of if needs_all else any_of)(read[part] for part in parts)

    def _inputs(self, expression: Expr) -> set[int]:
        forms = (self.bound[symbol] for symbol in self._symbols(expression))
        return self.builder.inputs_behind({v for form in forms for v in form.terms})

    def _part(self, part: Expr, guard: Condition, elsewhere: bool = False) -> Condition:
        """A condition that has to be defined only where `guard` holds."""
        if guard == TRUE or not self._hazards(part):
            return self._condition(part)
        if guard == FALSE:
            return TRUE if elsewhere else FALSE
        builder = self.builder
        inside = builder.within(guard, partial(self._condition, part))

        def everywhere(comparison: Comparison) -> Condition:
            elsewhere_value = Affine.number(1 if elsewhere else -1)
            form = builder.select(builder.indicator(guard), comparison.form, elsewhere_value)
            if builder.branch is None:
                self.differences.append(form)
            return compare(form, comparison.strict)

        return fold(inside, everywhere, all_of, any_of)

    def _condition(self, condition: Expr) -> Condition:
        head = condition.head
        if head in TEMPORAL:
            raise self._refuse(
                condition,
                "looks ahead in time. Only the `safe` and `goal` of verify and safe_parameters "
                "can, and not within a Piecewise.",
            )
        if head in ("And", "Or"):
            return self._junction(condition.args, needs_all=head == "And")
        if head == "Not":
            return ~self._condition(condition.args[0])
        if head == "ITE":
            test = self._condition(condition.args[0])
            sides = zip((test, ~test), condition.args[1:], strict=True)
            return any_of(all_of([when, self._part(part, when)]) for when, part in sides)
        if not condition.is_condition:
            other = "is no condition. Compare it with something, as in x > 0."
            raise self._refuse(condition, condition.data[1] if head == "Refused" else other)
        if not condition.is_comparison:
            return self._condition(normal_form(condition))
        sign = -1 if head in ("<", "<=") else 1
        difference = (self._form(condition.args[0]) - self._form(condition.args[1])) * sign
        self.builder.origin = Origin(condition, condition, self._place)
        over, under = self.builder.positive(difference), self.builder.positive(-difference)
        if self.builder.branch is None:
            self.differences.append(difference)
        if head in ("==", "!="):
            equal = all_of([~under, ~over])
            return equal if head == "==" else ~equal
        return over if head in ("<", ">") else ~under
