"""Formulas as trees of our own. Building one never simplifies, rounds or evaluates it.

| Head | Arguments | Data |
|---|---|---|
| Variable | | Its name, and whether it is the user's |
| Number | | A fraction |
| Float | | Its binary value, and the decimal that it stands for as a time |
| Constant | | "pi" or "E"; or the text and the digits of any other irrational |
| Add, Mul, Pow, and SymPy's names of functions | As in SymPy | |
| Piecewise | A value, its condition, a value, and so on | |
| Undefined | | |
| Argmax | The scores | |
| Entry | An index, then the values | |
| Table | One or two | Its `TableData` |
| Network | The inputs | The network, and the number of an output |
| Registered | One | The user's function, and the tree of its derivative |
| Assumed | A value | The `Assumption` that it must keep |
| <, <=, ==, !=, >=, > | Two values | |
| And, Or, Not, Xor, Implies, Equivalent, ITE | Conditions | |
| Always, Eventually, Until, Release | Conditions, then the two ends of a window | |
| Slacks | A condition, whose comparisons are to be monitored in their own units | |
| Refused | | The text of something that has no tree, and why |
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from threading import Lock
from typing import Any
from weakref import WeakValueDictionary

from symreach.model.printing import text_of

OPPOSITES = {"<": ">=", "<=": ">", "==": "!=", "!=": "==", ">=": "<", ">": "<="}
CONNECTIVES = ("And", "Or", "Not", "Xor", "Implies", "Equivalent", "ITE")
TEMPORAL = ("Always", "Eventually", "Until", "Release")


@dataclass(frozen=True, eq=False, repr=False, slots=True, weakref_slot=True)
class Expr:
    """Made only by `tree`, so that equal trees are one object."""

    head: str
    args: tuple[Expr, ...]
    data: Any
    _variables: frozenset[Expr]
    is_temporal: bool  # whether it has a temporal operator

    @property
    def variables(self) -> frozenset[Expr]:
        return frozenset([self]) if self.head == "Variable" else self._variables

    @property
    def name(self) -> str:
        return self.data[0] if self.head == "Variable" else text_of(self)

    @property
    def value(self) -> Fraction | None:
        """Of a Number or a Float."""
        return (
            self.data if self.head == "Number" else self.data[0] if self.head == "Float" else None
        )

    @property
    def is_comparison(self) -> bool:
        return self.head in OPPOSITES

    @property
    def is_condition(self) -> bool:
        return self.head in OPPOSITES or self.head in CONNECTIVES or self.head in TEMPORAL

    @property
    def cases(self) -> list[tuple[Expr, Expr]]:
        """Of a Piecewise: each value with its condition."""
        return list(zip(self.args[::2], self.args[1::2], strict=True))

    def has(self, *heads: str) -> bool:
        return any(part.head in heads for part in parts_of(self))

    def with_args(self, args: Iterable[Expr]) -> Expr:
        return tree(self.head, *args, data=self.data)

    def __add__(self, other: Operand) -> Expr:
        return tree("Add", self, as_tree(other))

    def __mul__(self, other: Operand) -> Expr:
        return tree("Mul", self, as_tree(other))

    def __neg__(self) -> Expr:
        return number(-1) * self

    def __sub__(self, other: Operand) -> Expr:
        return self + -as_tree(other)

    def __truediv__(self, other: Operand) -> Expr:
        return self * as_tree(other) ** -1

    def __pow__(self, other: Operand) -> Expr:
        return tree("Pow", self, as_tree(other))

    def __repr__(self) -> str:
        return text_of(self)

    def __deepcopy__(self, _: Any) -> Expr:
        return self

    def __reduce__(self) -> Any:
        return _unpickled, (self.head, self.args, self.data)


Operand = Expr | Fraction | int
_TREES: WeakValueDictionary[Any, Expr] = WeakValueDictionary()
_LOCK = Lock()


def tree(head: str, *args: Expr, data: Any = None) -> Expr:
    key = head, args, data
    with _LOCK:
        if (found := _TREES.get(key)) is None:
            read = {arg.variables for arg in args}
            variables = read.pop() if len(read) == 1 else frozenset[Expr]().union(*read)
            is_temporal = head in TEMPORAL or any(arg.is_temporal for arg in args)
            found = _TREES[key] = Expr(head, args, data, variables, is_temporal)
    return found


def _unpickled(head: str, args: tuple[Expr, ...], data: Any) -> Expr:
    return tree(head, *args, data=data)


def variable(name: str) -> Expr:
    return tree("Variable", data=(name, True))


def auxiliary(name: str) -> Expr:
    """A variable that is none of the user's, whatever its name."""
    return tree("Variable", data=(name, False))


def number(value: Fraction | int) -> Expr:
    return tree("Number", data=Fraction(value))


def as_tree(value: Operand) -> Expr:
    """An irrational constant gives the formula that it stands for."""
    return value if isinstance(value, Expr) else getattr(value, "formula", None) or number(value)


TRUE, FALSE, UNDEFINED = tree("And"), tree("Or"), tree("Undefined")


def every(*conditions: Expr) -> Expr:
    return _joined("And", conditions, FALSE)


def some(*conditions: Expr) -> Expr:
    return _joined("Or", conditions, TRUE)


def conjuncts(condition: Expr) -> tuple[Expr, ...]:
    return condition.args if condition.head == "And" else (condition,)


def _joined(head: str, conditions: Iterable[Expr], settling: Expr) -> Expr:
    flat = [p for whole in conditions for p in (whole.args if whole.head == head else [whole])]
    parts = list(dict.fromkeys(flat))
    return settling if settling in parts else parts[0] if len(parts) == 1 else tree(head, *parts)


def normal_form(condition: Expr, holds: bool = True) -> Expr:
    """It or its negation, in And and Or of comparisons alone. A temporal operator stays whole."""
    head, args = condition.head, condition.args
    if condition.is_comparison:
        return condition if holds else tree(OPPOSITES[head], *args)
    if head in ("And", "Or"):
        join = every if (head == "And") == holds else some
        return join(*(normal_form(part, holds) for part in args))
    if head == "Not":
        return normal_form(args[0], not holds)
    if head == "Implies":
        return normal_form(tree("Or", tree("Not", args[0]), args[1]), holds)
    if head == "Equivalent":
        links = (tree("Implies", a, b) for a, b in pairwise((*args, args[0])))
        return normal_form(tree("And", *links), holds)
    if head == "Xor":
        half = len(args) // 2  # so that it grows with the square of its parts, and no faster
        a, b = (tree("Xor", *own) if own[1:] else own[0] for own in (args[:half], args[half:]))
        return normal_form(tree("ITE", a, tree("Not", b), b), holds)
    if head == "ITE":
        test, then, otherwise = args
        return some(
            every(normal_form(test), normal_form(then, holds)),
            every(normal_form(test, False), normal_form(otherwise, holds)),
        )
    if head in TEMPORAL and not holds:
        return tree("Not", condition)
    return condition  # no condition: the parser refuses it


def parts_of(whole: Expr, enters: Callable[[Expr], bool] = bool) -> Iterator[Expr]:
    """Each distinct subtree, after its arguments. Only those that it `enters` are opened."""
    seen, stack = set[Expr](), [(whole, False)]
    while stack:
        part, is_ready = stack.pop()
        if is_ready:
            yield part
        elif part not in seen:
            seen.add(part)
            stack.append((part, True))
            stack.extend((arg, False) for arg in reversed(part.args if enters(part) else ()))


def substituted(whole: Expr, changes: Mapping[Expr, Expr]) -> Expr:
    """With all these subtrees replaced at once."""
    done = dict(changes)
    for part in parts_of(whole, lambda part: part not in changes) if changes else ():
        if part not in done:
            done[part] = part.with_args(done[arg] for arg in part.args) if part.args else part
    return done.get(whole, whole)
