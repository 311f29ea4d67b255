"""Reads SymPy expressions, node by node, into a program. No text is ever executed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from symreach.common.ranges import name_of
from symreach.errors import ModelError
from symreach.frontend import rewriting
from symreach.frontend.constants import constant, formula_of
from symreach.frontend.formulas import formula, is_variable
from symreach.frontend.indexing import Argmax, Entry
from symreach.frontend.layers import apply_network
from symreach.frontend.networks import NetworkOutput
from symreach.frontend.piecewise import Case, as_kinks, piecewise
from symreach.frontend.splines import NoTableError, Spline
from symreach.frontend.tables import Interpolation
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
from symreach.program.operations import Domain, Floor, Sign, Smooth
from symreach.program.program import Origin

MOST_EXPONENT = 10**6
USER_FUNCTIONS: dict[Any, Smooth] = {}
BUILT_IN = {getattr(sp, name): f for name, f in functions.FUNCTIONS.items() if hasattr(sp, name)}
RECIPROCAL_OF = {
    sp.sec: sp.cos,
    sp.csc: sp.sin,
    sp.csch: sp.sinh,
    sp.coth: sp.tanh,
}
OF_RECIPROCAL = {
    sp.acot: sp.atan,
    sp.asec: sp.acos,
    sp.acsc: sp.asin,
    sp.acoth: sp.atanh,
    sp.asech: sp.acosh,
    sp.acsch: sp.asinh,
}
PARTIAL = {*RECIPROCAL_OF, *OF_RECIPROCAL, sp.cot, sp.atan2, Entry}  # besides those in the table


class Parser:
    """`inputs` become the program's inputs; `values` binds further symbols."""

    def __init__(self, inputs: Sequence[Any], values: Mapping[Any, Fraction] | None = None) -> None:
        self.builder = Builder([name_of(symbol) for symbol in inputs])
        self.bound = {symbol: Affine.variable(i) for i, symbol in enumerate(inputs)}
        self.bound |= {symbol: Affine.number(value) for symbol, value in (values or {}).items()}
        self.differences: list[Affine] = []  # the two sides of each comparison read, subtracted
        self.finds_kinks = False  # in a Piecewise: an integrator has no use for its conditions
        self._place = ""
        self._known: dict[tuple[Any, Any], Any] = {}

    def read(self, expression: Any, place: str) -> Affine:
        return self._guarded(self._form, expression, place)

    def read_condition(self, condition: Any, place: str) -> Condition:
        return self._guarded(self._condition, condition, place)

    def _guarded(self, read: Callable[[Any], Any], expression: Any, place: str) -> Any:
        self._place = place
        try:
            return read(formula(expression, place))
        except RecursionError:
            raise ModelError(f"The formula in {place} is nested too deeply to read.") from None

    def _refuse(self, expression: Any, reason: str) -> ModelError:
        return ModelError(f"{expression} in {self._place} {reason}")

    def _remember(self, key: Any, build: Callable[[], Any]) -> Any:
        for branch in (*self.builder.enclosing, self.builder.branch):
            if (key, branch) in self._known:
                return self._known[key, branch]
        self._known[key, self.builder.branch] = result = build()
        return result

    def _form(self, expression: Any) -> Affine:
        if expression in self.bound:
            return self.bound[expression]
        if expression.is_Number or expression.is_NumberSymbol:
            return self._constant(expression, expression)
        return self._remember(expression, partial(self._compound, expression))

    def _constant(self, value: Any, source: Any) -> Affine:
        try:
            return Affine.number(constant(value, "it"))
        except ModelError:
            kind = (
                "complex" if value.is_finite and not value.is_real else "not a finite real number"
            )
            raise self._refuse(source, f"is {kind}; a model must be real and finite.") from None

    def _compound(self, expression: Any) -> Affine:
        if is_variable(expression) and expression.func not in USER_FUNCTIONS:
            raise self._undeclared(expression)
        if isinstance(expression, sp.Piecewise):
            return self._piecewise(expression)
        if isinstance(expression, NetworkOutput):
            return self._network(expression)
        if isinstance(expression, Interpolation):
            inputs = [self._form(arg) for arg in expression.inputs]
            self.builder.origin = Origin(expression, expression, self._place)
            return expression.data.build(self.builder, *inputs)
        if isinstance(expression, Entry):
            return self._entry(expression)
        if isinstance(expression, Argmax):
            scores = list(map(self._form, expression.args))
            self.builder.origin = Origin(expression, expression, self._place)
            return self.builder.argmax(scores)
        if not isinstance(expression, sp.Expr):
            raise self._refuse(
                expression, "is no number. Use Piecewise to make one of a condition."
            )
        if expression.is_Add:
            return Affine.combine((1, self._form(term)) for term in expression.args)
        if expression.is_Mul:
            return self._product(expression)
        if not expression.args:
            return self._constant(expression, expression)
        build = self._rule(expression)
        args = [self._form(arg) for arg in expression.args]
        if all(arg.is_constant for arg in args) and expression.func not in USER_FUNCTIONS:
            exact = [formula_of(arg.constant) for arg in args]
            # SymPy can take for ever over a root or a high power of a long rational.
            if expression.is_Pow and not (exact[1].is_Integer and abs(exact[1]) < 100):
                return self._constant(sp.Pow(*exact, evaluate=False), expression)
            if isinstance(expression, sp.UnevaluatedExpr):
                return args[0]
            try:
                return self._constant(expression.func(*exact), expression)
            except ZeroDivisionError:
                raise self._refuse(expression, "divides by zero.") from None
        self.builder.origin = Origin(expression, expression.args[0], self._place)
        return build(*args)

    def _undeclared(self, symbol: Any) -> ModelError:
        if any(name_of(known) == name_of(symbol) for known in self.bound):
            return self._refuse(
                symbol,
                "is not the declared symbol of that name: their assumptions or kinds differ. "
                "Create each symbol once and use it throughout.",
            )
        reason = (
            "is not declared. Give it a value or a range in parameters=, disturbances= or inputs= "
            "(for graph and region, in the domain), or a formula of its own"
        )
        if isinstance(symbol, AppliedUndef):
            reason += ", or if it is a function, add it with register_function"
        return self._refuse(symbol, reason + ".")

    def _rule(self, expression: Any) -> Callable[..., Affine]:
        """How to build this kind of expression from its arguments' forms."""
        head, b = expression.func, self.builder
        smooth = USER_FUNCTIONS.get(head) or BUILT_IN.get(head)
        if head is sp.log and len(expression.args) == 1:
            return partial(rewriting.logarithm, b)
        if smooth and len(expression.args) == 1:
            return partial(b.apply, smooth)
        invert = partial(b.power, exponent=Fraction(-1))
        if head in RECIPROCAL_OF:
            b_head = RECIPROCAL_OF[head]
            return lambda x: self._invert(b.apply(BUILT_IN[b_head], x), b_head(expression.args[0]))
        if head in OF_RECIPROCAL:
            return lambda x: b.apply(BUILT_IN[OF_RECIPROCAL[head]], invert(x))
        rules: dict[Any, Callable[..., Affine]] = {
            sp.Pow: partial(self._power, expression),
            sp.cot: lambda x: b.multiply(
                b.apply(functions.cos, x),
                self._invert(b.apply(functions.sin, x), sp.sin(expression.args[0])),
            ),
            sp.erfc: lambda x: 1 - b.apply(functions.erf, x),
            sp.atan2: b.angle,
            sp.Abs: b.magnitude,
            sp.Max: lambda *forms: b.extreme(forms, largest=True),
            sp.Min: lambda *forms: b.extreme(forms, largest=False),
            sp.sign: partial(b.jump, Sign()),
            sp.Heaviside: partial(self._heaviside, expression),
            sp.floor: partial(b.jump, Floor()),
            sp.ceiling: lambda x: -b.jump(Floor(), -x),
            sp.frac: b.remainder,
            sp.Mod: partial(self._modulo, expression),
            sp.re: lambda x: x,
            sp.im: lambda x: Affine.number(0),
            sp.conjugate: lambda x: x,
            sp.UnevaluatedExpr: lambda x: x,
        }
        if head not in rules:
            heads = {*BUILT_IN, *RECIPROCAL_OF, *OF_RECIPROCAL, *rules, sp.Piecewise}
            names = sorted(
                (h.__name__ for h in heads - {sp.Pow, sp.UnevaluatedExpr}), key=str.lower
            )
            raise self._refuse(
                expression,
                f"uses {head.__name__}, which is not supported. Supported are arithmetic, powers, "
                f"{', '.join(names)}; register_function adds more.",
            )
        return rules[head]

    def _invert(self, form: Affine, subject: Any) -> Affine:
        self.builder.origin = Origin(self.builder.origin.expression, subject, self._place)
        return self.builder.power(form, Fraction(-1))

    def _product(self, expression: Any) -> Affine:
        # Factors of the same symbols meet first, so that together they make one leaf.
        alike: dict[frozenset[Any], list[Affine]] = {}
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

    def _factors(self, product: Any) -> list[tuple[Any, Affine]]:
        """Each with its form. Factors that are tame only together are joined."""
        factors = {arg: factor for arg in product.args if (factor := self._factor(arg))}
        self.builder.origin = Origin(product, product, self._place)
        found, rest = [], list(product.args)
        for joined in rewriting.joins(self.builder, factors):
            if joined.singular is not None and not self.builder.is_nonzero(joined.singular):
                for member in joined.members:  # as written, they check their own domains
                    self._form(member)
            self.builder.origin = Origin(product, joined.members[0].as_base_exp()[0], self._place)
            found.append((sp.Tuple(*joined.members), joined.build()))
            for member in joined.members:  # once: an unevaluated product may repeat a factor
                rest.remove(member)
        return [*((arg, self._form(arg)) for arg in rest), *found]

    def _factor(self, factor: Any) -> rewriting.Factor | None:
        """Its parts, read without the power or logarithm that may be singular."""
        if not self._symbols(factor):
            return None
        base, exponent = factor.args if factor.is_Pow else (factor, sp.S.One)
        if self._symbols(exponent) or not self._symbols(base):
            base, exponent = factor, sp.S.One
        power = self._form(exponent).constant
        if not 0 < abs(power) < rewriting.MOST_POWER:
            return None
        is_log = isinstance(base, sp.log) and len(base.args) == 1
        form = self._form(base.args[0] if is_log else base)
        origin = Origin(base, base.args[0], self._place) if is_log else None
        return None if form.is_constant else rewriting.Factor(form, power, origin)

    def _symbols(self, expression: Any) -> set[Any]:
        if expression in self.bound:
            return set() if self.bound[expression].is_constant else {expression}
        key = ("symbols", expression)
        return self._remember(key, lambda: set().union(*map(self._symbols, expression.args)))

    def _power(self, expression: Any, base: Affine, exponent: Affine) -> Affine:
        if exponent.is_constant:
            if abs(exponent.constant) > MOST_EXPONENT:
                raise self._refuse(expression, f"has an exponent beyond {MOST_EXPONENT:,}.")
            return rewriting.power(self.builder, base, exponent.constant)
        if not base.is_constant:
            return self.builder.apply(functions.VariablePower(), base, exponent)
        if base.constant <= 0:
            raise self._refuse(expression, "needs a positive base to be real.")
        rate = self._constant(sp.log(formula_of(base.constant)), expression).constant
        return self.builder.apply(functions.exp, exponent * rate) if rate else Affine.number(1)

    def _heaviside(self, expression: Any, x: Affine, at_zero: Affine) -> Affine:
        if not at_zero.is_constant:
            raise self._refuse(expression, "needs a number for its value at zero.")
        share = at_zero.constant
        if share == Fraction(1, 2):
            return (self.builder.jump(Sign(), x) + 1) * share
        parts = [(1 - share, compare(x, strict=True)), (share, compare(x, strict=False))]
        return Affine.combine((w, self.builder.indicator(c)) for w, c in parts if w)

    def _modulo(self, expression: Any, x: Affine, period: Affine) -> Affine:
        if period.is_constant and not period.constant:
            raise self._refuse(expression, "divides by zero.")
        if period.is_constant:
            return self.builder.remainder(x, period.constant)
        inverse = self._invert(period, expression.args[1])
        return self.builder.multiply(
            period, self.builder.remainder(self.builder.multiply(x, inverse))
        )

    def _piecewise(self, whole: Any) -> Affine:
        origin = Origin(whole, whole, self._place)
        if self.finds_kinks and self._is_total(whole):
            with suppress(ModelError):  # of a constant in a case that never applies
                read = [(self._condition(when), self._form(value)) for value, when in whole.args]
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
            Case(
                partial(self._condition, when),
                None if value is sp.nan else partial(self._form, value),
            )
            for value, when in whole.args
        ]
        return piecewise(self.builder, cases, origin)

    def _is_total(self, whole: Any) -> bool:
        """Whether each case of a Piecewise can be read outside its branch."""
        nested = (sp.Piecewise, Interpolation, Entry, NetworkOutput, sp.nan)
        return not self._hazards(whole) and not any(case.has(*nested) for case in whole.args)

    def _entry(self, entry: Any) -> Affine:
        index, *values = entry.args
        form, origin = self._form(index), Origin(entry, index, self._place)
        self.builder.origin, last = origin, len(values) - 1
        if not (isinstance(index, Argmax) and len(index.args) <= len(values)):
            self.builder.require(form, Domain(0.0, float(last)))
        below = [compare(Fraction(2 * i + 1, 2) - form, strict=True) for i in range(last)]
        cases = [
            Case(partial(all_of, [when]), partial(self._form, value))
            for when, value in zip([*below, TRUE], values, strict=True)
        ]
        return piecewise(self.builder, cases, origin)

    def _network(self, output: Any) -> Affine:
        def outputs() -> list[Affine]:
            inputs = [self._form(arg) for arg in output.inputs]
            self.builder.origin = Origin(output, output, self._place)
            return apply_network(self.builder, output.network, inputs)

        return self._remember((output.network._digest, output.inputs), outputs)[output.index]

    def _hazards(self, expression: Any) -> int:
        """How deeply functions that are not defined everywhere are nested in it."""
        if expression in self.bound or not expression.args:
            return 0

        def depth() -> int:
            head = expression.func
            smooth = USER_FUNCTIONS.get(head) or BUILT_IN.get(head)
            if expression.is_Pow:
                own = not (expression.exp.is_Integer and expression.exp >= 0)
            elif head is sp.Mod:
                own = bool(self._symbols(expression.args[1]))
            else:
                own = smooth.is_partial if smooth else head in PARTIAL
            inner = max(map(self._hazards, expression.args))
            return inner + (own and bool(self._symbols(expression)))

        return self._remember(("hazards", expression), depth)

    def _junction(self, parts: Sequence[Any], needs_all: bool) -> Condition:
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

    def _inputs(self, expression: Any) -> set[int]:
        forms = (self.bound[symbol] for symbol in self._symbols(expression))
        return self.builder.inputs_behind({v for form in forms for v in form.terms})

    def _part(self, part: Any, guard: Condition, elsewhere: bool = False) -> Condition:
        """A condition that has to be defined only where `guard` holds."""
        if guard == TRUE or not self._hazards(part):
            return self._condition(part)
        if guard == FALSE:
            return TRUE if elsewhere else FALSE
        builder = self.builder
        inside = builder.within(guard, partial(self._condition, part))

        def everywhere(comparison: Comparison) -> Condition:
            stand_in = Affine.number(1 if elsewhere else -1)
            form = builder.select(builder.indicator(guard), comparison.form, stand_in)
            if builder.branch is None:
                self.differences.append(form)
            return compare(form, comparison.strict)

        return fold(inside, everywhere, all_of, any_of)

    def _condition(self, condition: Any) -> Condition:
        if condition is sp.true or condition is sp.false:
            return TRUE if condition is sp.true else FALSE
        if isinstance(condition, sp.And | sp.Or):
            return self._junction(condition.args, needs_all=isinstance(condition, sp.And))
        if isinstance(condition, sp.Not):
            return ~self._condition(condition.args[0])
        if isinstance(condition, sp.ITE):
            test = self._condition(condition.args[0])
            sides = zip((test, ~test), condition.args[1:], strict=True)
            return any_of(all_of([when, self._part(part, when)]) for when, part in sides)
        if isinstance(condition, sp.Xor | sp.Implies | sp.Equivalent):
            return self._condition(condition.to_nnf(simplify=False))
        if not isinstance(condition, sp.Rel):
            raise self._refuse(
                condition, "is no condition. Compare it with something, as in x > 0."
            )
        sign = -1 if condition.rel_op in ("<", "<=") else 1
        if {condition.lhs, condition.rhs} & {sp.oo, -sp.oo}:
            above = condition.lhs is sp.oo or condition.rhs is -sp.oo
            holds = {"==": False, "!=": True}.get(condition.rel_op, above == (sign > 0))
            return TRUE if holds else FALSE
        difference = (self._form(condition.lhs) - self._form(condition.rhs)) * sign
        self.builder.origin = Origin(condition, condition, self._place)
        over, under = self.builder.positive(difference), self.builder.positive(-difference)
        if self.builder.branch is None:
            self.differences.append(difference)
        if condition.rel_op in ("==", "!="):
            equal = all_of([~under, ~over])
            return equal if condition.rel_op == "==" else ~equal
        return over if condition.rel_op in ("<", ">") else ~under
