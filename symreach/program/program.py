"""The program: a list of operations on affine forms of the inputs and of earlier results."""

from __future__ import annotations

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

from symreach.arithmetic.rounding import round_down, round_up
from symreach.program.affine import Affine
from symreach.program.operations import Gap, Operation

LONGEST_TEXT = 100


@dataclass(frozen=True)
class Branch:
    """The part of a Piecewise that a node belongs to. Elsewhere its value does not matter."""

    active: Affine  # 1 in the branch, 0 outside
    facts: tuple[Affine, ...] = field(compare=False)  # forms that are >= 0 in the branch
    holes: tuple[Affine, ...] = field(compare=False, default=())  # forms that are not 0 in it

    def excludes(self, form: Affine, value: float = 0.0) -> bool:
        """Whether the guards say that `form` is never exactly this finite `value` in the branch."""
        if form.is_constant:
            return form.constant != value
        root = (Fraction(value) - form.constant) / form.lead

        def there(known: tuple[Affine, ...]) -> list[Fraction]:
            return [k.lead * root + k.constant for k in known if k.direction == form.direction]

        return 0 in there(self.holes) or any(fact < 0 for fact in there(self.facts))

    def rewritten(self, rewrite: Callable[[Affine], Affine], variables: Set[int]) -> Branch:
        """In other variables, with only what it says of `variables`."""

        def kept(known: tuple[Affine, ...]) -> tuple[Affine, ...]:
            forms = (rewrite(form) for form in known if form.terms.keys() <= variables)
            return tuple(form for form in forms if not form.is_constant)

        return Branch(rewrite(self.active), kept(self.facts), kept(self.holes))

    def limits(self, form: Affine) -> tuple[float, float]:
        """What the facts say of `form`."""
        low, high = -float("inf"), float("inf")
        for fact in self.facts:
            if not form.is_constant and fact.direction == form.direction:
                ratio: Fraction = form.lead / fact.lead
                edge = form.constant - ratio * fact.constant
                if ratio > 0:
                    low = max(low, round_down(edge))
                else:
                    high = min(high, round_up(edge))
        return low, high


@dataclass(frozen=True)
class Origin:
    """Where in the user's formulas a node comes from; the objects are only ever printed."""

    expression: object
    subject: object  # the argument that has to stay in the operation's domain
    place: str  # such as "the update of h"


@dataclass(frozen=True)
class Node:
    operation: Operation
    args: tuple[Affine, ...]
    branch: Branch | None
    origin: Origin = field(compare=False)

    @cached_property
    def reads(self) -> frozenset[int]:
        forms = (*self.args, self.branch.active) if self.branch else self.args
        return frozenset().union(*(form.terms.keys() for form in forms))

    def complaint(self) -> str:
        """The start of a message that says what this node needs."""
        expression, place = self.origin.expression, self.origin.place
        if isinstance(self.operation, Gap):
            return f"{expression} in {place} needs one of its conditions to hold"
        return (
            f"{expression} in {place} needs {self.operation.requirement(str(self.origin.subject))}"
        )


@dataclass(frozen=True)
class Program:
    """Variables are numbered: the inputs first, then one for each node."""

    inputs: tuple[str, ...]
    nodes: tuple[Node, ...]
    outputs: tuple[Affine, ...]

    @property
    def size(self) -> int:
        return len(self.inputs) + len(self.nodes)

    def node(self, variable: int) -> Node:
        return self.nodes[variable - len(self.inputs)]

    def is_input(self, variable: int) -> bool:
        return variable < len(self.inputs)

    def behind(self, variables: Set[int], known: Set[int] = frozenset()) -> set[int]:
        """These variables and all that they depend on, without going into `known`."""
        seen = {variable for variable in variables if variable not in known}
        stack = list(seen)
        while stack:
            variable = stack.pop()
            if not self.is_input(variable):
                fresh = self.node(variable).reads - seen - known
                seen |= fresh
                stack.extend(fresh)
        return seen

    def inputs_behind(self, variables: set[int]) -> list[int]:
        return sorted(filter(self.is_input, self.behind(variables)))

    def only(self, kept: list[int], outputs: Sequence[Affine]) -> Program:
        """These variables, in order and with all that they depend on, numbered anew."""
        if len(kept) == self.size:
            return replace(self, outputs=tuple(outputs))
        number = {old: new for new, old in enumerate(kept)}

        def renumber(form: Affine) -> Affine:
            return form.renumbered(number)

        inputs, nodes = tuple(self.inputs[v] for v in kept if self.is_input(v)), []
        for node in map(self.node, kept[len(inputs) :]):
            branch = node.branch and node.branch.rewritten(renumber, number.keys())
            nodes.append(replace(node, args=tuple(map(renumber, node.args)), branch=branch))
        return Program(inputs, tuple(nodes), tuple(map(renumber, outputs)))

    @cached_property
    def _texts(self) -> list[str]:
        texts = list(self.inputs)
        for node in self.nodes:
            text = node.operation.text(*(arg.text(texts.__getitem__) for arg in node.args))
            short = node.operation.text(*["…"] * len(node.args))
            texts.append(text if len(text) <= LONGEST_TEXT else short)
        return texts

    def text(self, form: Affine) -> str:
        return form.text(self._texts.__getitem__)
