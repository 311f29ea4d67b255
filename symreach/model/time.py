"""Time is step × dt in decimals: with dt=0.1, both t <= 0.3 and t >= 0.3 hold at step 3."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction

from symreach.model.expressions import OPPOSITES, Expr, number, parts_of, substituted, tree

JUMPS = (*OPPOSITES, "Heaviside", "sign", "floor", "ceiling", "Mod", "frac")
STORED = ("Table", "Network")  # their values stay floats, so what they are compared with must too
LAST_DIGITS = 5e-16  # a float this near a simple ratio was typed as it, like 1/30 or t/0.3
SIMPLE = 10**6
SHORT_BITS = 30  # a float of so few, such as 2**-24, is no rounded decimal


def as_typed(value: float) -> Fraction:
    """The decimal or simple ratio that a float stands for."""
    exact = Fraction(value)
    if exact.numerator.bit_length() <= SHORT_BITS:
        return exact
    simple = exact.limit_denominator(SIMPLE)
    return simple if abs(simple - exact) <= LAST_DIGITS * abs(value) else Fraction(repr(value))


def in_decimals(formula: Expr) -> Expr:
    floats = (part for part in parts_of(formula) if part.head == "Float")
    return substituted(formula, {part: number(part.data[1]) for part in floats})


def with_typed_times(formula: Expr, time: Expr, known: Mapping[Expr, Expr]) -> Expr:
    """With the decimals that were typed in each comparison, jump or table of the time alone.

    `known` has a formula in the time, or in nothing, for each variable that has one.
    """

    def is_timed(part: Expr) -> bool:
        return any(v is time or (v in known and known[v].variables) for v in part.variables)

    def is_of_time(part: Expr) -> bool:
        is_known = all(v is time or v in known for v in part.variables)
        return is_known and is_timed(part) and not part.has(*STORED)

    def typed(part: Expr) -> Expr:
        return in_decimals(substituted(part, known)) if is_of_time(part) else part

    done: dict[Expr, Expr] = {}
    for part in parts_of(formula, is_timed):
        if not (part.args and is_timed(part)):
            done[part] = part
            continue
        done[part] = new = part.with_args(done[arg] for arg in part.args)
        if part.head == "Table":
            table = part.data.as_typed(as_typed, list(map(is_of_time, part.args)))
            done[part] = tree("Table", *map(typed, new.args), data=table)
        elif part.head == "Entry":
            done[part] = new.with_args([typed(new.args[0]), *new.args[1:]])
        elif part.head in JUMPS:
            done[part] = typed(new)
    return done[formula]
