"""Sets that are described by conditions, ranges, or a list of both."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from symreach.api.extents import Extent, affine_form, excesses
from symreach.api.graphs import region_over
from symreach.common import hooks
from symreach.common.ranges import name_of
from symreach.errors import ModelError
from symreach.frontend.formulas import is_variable
from symreach.program.ranges import OpenRange, Range, read_open_range, read_values
from symreach.sets import HybridZonotope, matrices
from symreach.sets.hybrid_zonotope import check_keys
from symreach.sets.lazy import Plain

MOST_CASES = 256  # past this, alternatives stay together in one case
MOST_ROOT = 64  # SymPy can take for ever over a higher root of a rational


class Case(NamedTuple):
    """The points of a box where every atom holds."""

    ranges: list[Range]
    atoms: list[Any]


@dataclass(frozen=True)
class Description:
    """The points where `condition` holds and each symbol lies in one of its sides."""

    symbols: list[Any]
    sides: list[list[OpenRange]]
    condition: Any
    what: str

    @staticmethod
    def read(thing: Any, names: Sequence[str] | None, what: str) -> Description:
        if not names:
            raise ModelError(f"{what} is a condition, but these coordinates have no names.")
        sides, conditions = {name: [OpenRange(None, None)] for name in names}, []
        for part in thing if isinstance(thing, list | tuple) else [thing]:
            if not isinstance(part, Mapping):
                conditions.append(_checked(part, what))
                continue
            check_keys([*names, *map(name_of, part)], names, what)
            for name, given in zip(map(name_of, part), part.values(), strict=True):
                values = read_values(given, name) or ()
                own = [OpenRange(v, v) for v in values] or [read_open_range(given, name)]
                sides[name] = [
                    both for a in sides[name] for b in own if not (both := a.meet(b)).is_empty
                ]
        condition = _without_floats(sp.And(*conditions))
        found = condition.atoms(sp.Symbol, AppliedUndef, sp.Derivative)
        read = {name_of(s): s for s in sorted(filter(is_variable, found), key=str)}
        symbols = [read.get(name, sp.Symbol(name)) for name in names]
        hidden = condition.xreplace({s: sp.Dummy() for s in symbols})
        if strangers := sorted(map(name_of, hidden.free_symbols & condition.free_symbols)):
            raise ModelError(
                f"{what} reads {', '.join(strangers)}, but takes only {', '.join(names)}."
            )
        return Description(symbols, list(sides.values()), condition, what)

    def within(self, lower: Any, upper: Any) -> list[Range]:
        """The box around the sides, with these ends where they are open."""
        hulls = map(OpenRange.around, self.sides)
        return [side.closed(a, b) for side, a, b in zip(hulls, lower, upper, strict=True)]

    @cached_property
    def cases(self) -> list[Case]:
        """Their union is the set. ModelError if one cannot be shown to be bounded."""
        if (count := math.prod(map(len, self.sides))) > MOST_CASES:
            raise ModelError(
                f"{self.what} has {count:,} combinations of values, and with a condition the "
                f"limit is {MOST_CASES}."
            )
        cases, choices = [], _alternatives(sp.to_nnf(self.condition, False), self.symbols)
        for sides, atoms in product(product(*self.sides), choices):
            if (found := Extent(self.symbols, sides, atoms)).empty:
                continue
            for symbol, side in zip(self.symbols, found.sides, strict=True):
                if not side.is_closed:
                    raise ModelError(
                        f"{self.what} is unbounded, as far as can be shown: nothing limits "
                        f"{name_of(symbol)} from {'above' if side.high is None else 'below'}. "
                        "Add a limit for it."
                    )
            if case := self._case([side.closed(0, 0) for side in found.sides], atoms):
                cases.append(case)
        return cases

    def _case(self, ranges: list[Range], atoms: list[Any]) -> Case | None:
        """Without the atoms that its box settles; None if one fails."""
        pairs = zip(self.symbols, ranges, strict=True)
        fixed = {s: sp.Rational(span.low) for s, span in pairs if span.low == span.high}
        left = []
        for atom in atoms:
            forms = [affine_form(excess, self.symbols) for excess in excesses(atom)]
            is_side = bool(forms) and all(f is not None and len(f.terms) == 1 for f in forms)
            if is_side and atom.rel_op not in ("<", ">"):
                continue
            try:
                atom = atom.xreplace(fixed)
            except TypeError:  # SymPy's refusal to compare what is not real
                raise ModelError(f"{self.what} is undefined where {fixed}: {atom}.") from None
            if atom == sp.false:
                return None
            if atom != sp.true:
                left.append(atom)
        return Case(ranges, left)

    def over(self, ranges: list[Range], atoms: Sequence[Any]) -> tuple[HybridZonotope, bool]:
        """The closure of a case, and whether that is exact rather than outer."""
        return region_over(sp.And(*atoms), dict(zip(self.symbols, ranges, strict=True)))

    def whole(self) -> tuple[HybridZonotope, bool]:
        """The closure of the set, and whether that is exact rather than outer."""
        if not self.cases:
            nothing = Plain(matrices.empty(len(self.symbols)))
            return HybridZonotope._of(nothing, tuple(map(name_of, self.symbols))), True
        sets, exact = zip(*(self.over(*case) for case in self.cases), strict=True)
        return sets[0].union(*sets[1:]) if sets[1:] else sets[0], all(exact)


def _without_floats(condition: Any) -> Any:
    """The same condition, which SymPy can now rearrange without rounding."""
    exact = {x: sp.Rational(x) for x in condition.atoms(sp.Float)}
    powers = (p for p in condition.atoms(sp.Pow) if p.exp in exact)
    return condition.xreplace(exact | {p: p for p in powers if exact[p.exp].q > MOST_ROOT})


def _checked(part: Any, what: str) -> Any:
    if isinstance(part, bool) or part is sp.true or part is sp.false:
        raise ModelError(
            f"{what} has a condition that was already {part} when it was passed. Write Eq(a, b), "
            "not a == b, and declare symbols only real."
        )
    if not isinstance(part, sp.logic.boolalg.Boolean) or part.is_Symbol:
        raise ModelError(f"{what} holds {part!r:.80}, which is neither a condition nor ranges.")
    return part


def _alternatives(condition: Any, symbols: list[Any]) -> list[list[Any]]:
    """Lists of atoms. The condition holds just where all those of some list do."""
    if isinstance(condition, sp.Rel) and {condition.lhs, condition.rhs} & {sp.oo, -sp.oo}:
        ends = (side if side.is_infinite else 0 for side in condition.args)
        condition = condition.func(*ends)
    if condition in (sp.true, sp.false):
        return [[]] if condition else []
    if isinstance(condition, sp.And):
        lists: list[list[Any]] = [[]]
        for part in condition.args:
            if len(own := _alternatives(part, symbols)) * len(lists) > MOST_CASES:
                own = [[part]]
            lists = [a + b for a in lists for b in own]
        return lists
    lists = []
    for part in condition.args if isinstance(condition, sp.Or) else _unkinked(condition, symbols):
        if len(lists := lists + _alternatives(part, symbols)) > MOST_CASES:
            return [[condition]]
    return lists if isinstance(condition, sp.Or) or lists else [[condition]]


def _unkinked(atom: Any, symbols: list[Any]) -> list[Any]:
    """A condition for each side of one Abs, Max or Min of affine terms; none if it has none."""
    kinks = sorted(atom.atoms(sp.Abs, sp.Max, sp.Min), key=sp.default_sort_key)
    if 2 ** len(kinks) > MOST_CASES:
        return []
    for kink in kinks:
        if all(affine_form(arg, symbols) is not None for arg in kink.args):
            values = (kink.args[0], -kink.args[0]) if isinstance(kink, sp.Abs) else kink.args
            sign = -1 if isinstance(kink, sp.Min) else 1
            return [
                sp.And(atom.xreplace({kink: v}), *(sign * (v - other) >= 0 for other in values))
                for v in values
            ]
    return []


@hooks.described.register(sp.Basic)
@hooks.described.register(list)
@hooks.described.register(tuple)
def _described(
    thing: Any, names: Sequence[str] | None, frame: Any, what: str
) -> tuple[HybridZonotope, bool]:
    description = Description.read(thing, names, what)
    if frame is None or not all(description.sides):
        return description.whole()
    found, exact = description.over(description.within(*frame), [description.condition])
    values: dict[Any, Any] = {
        symbol: {side.low for side in sides}
        for symbol, sides in zip(description.symbols, description.sides, strict=True)
        if len(sides) > 1
    }
    return found & values if values else found, exact
