"""A claim in words. Every constant is shown in full, and no name can pass for anything else."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Iterator
from decimal import Context
from fractions import Fraction

from ..arithmetic.layers import Layer
from ..arithmetic.tables import Exact, Table
from .claim import Assumption, Claim, Range
from .formulas import COMPARISONS, Combination, Formula, Network

LONGEST_REPEATED = 60  # characters; a longer part that is used again gets a name
MOST_SHOWN = 64  # numbers of a table
INFIX = {"Add": " + ", "Mul": "*", "Pow": "**", "And": " and ", "Or": " or "}
INFIX |= {sign: f" {sign} " for sign in COMPARISONS}
BINDING = {"Or": 0, "And": 0, **dict.fromkeys(COMPARISONS, 1), "Add": 2, "Mul": 3, "Pow": 4}
METHODS = {"euler": "Euler's method", "rk4": "the classical Runge-Kutta method"}
SIGNS = {-1: "negative", 0: "zero", 1: "positive"}
LATTICES = {(1, 0): "whole", (2, 0): "even", (2, 1): "odd"}


def _number(x: Exact) -> str:
    """A double by its shortest decimal, unless it is as short a ratio."""
    ratio, is_double = str(Fraction(x)), -1e308 < x < 1e308 and float(x) == x
    return repr(float(x)) if is_double and len(repr(float(x))) <= len(ratio) else ratio


def _name(name: str) -> str:
    is_plain = re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", name)
    return name if is_plain and name not in ("pi", "E", "undefined") else ascii(name)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _table(table: Table) -> str:
    size = " x ".join(str(len(axis)) for axis in table.axes)
    title = f"a {table.method!r} table of {size} points"
    if len(table.values) > MOST_SHOWN:
        return f"{title}, with digest {_digest(table.axes, table.values)}"
    *axes, values = (
        f"[{', '.join(_number(x) for x in row)}]" for row in (*table.axes, table.values)
    )
    return f"{title}, {' by '.join(axes)}, with the values {values}"


def _network(network: Network) -> str:
    def numbers(layer: Layer | Combination) -> list[object]:
        return [own.tolist() if hasattr(own, "tolist") else own for own in vars(layer).values()]

    kinds = (own.activation if isinstance(own, Layer) else own.function for own in network.layers)
    layers = ", ".join(f"{n} {kind}" for n, kind in zip(network.widths[1:], kinds, strict=True))
    digest = _digest(network.reads, *map(numbers, network.layers))
    return f"a network of {network.widths[0]} inputs, then {layers}, with digest {digest}"


class Printer:
    """`texts` has each formula, and `legend` says what the names that start with # stand for."""

    def __init__(self, formulas: list[Formula]) -> None:
        self.texts: dict[Formula, str] = {}
        self.legend: list[str] = []
        self._named: dict[object, str] = {}
        uses = Counter(arg for formula in formulas for arg in formula.args)
        for formula in formulas:
            self.texts[formula] = own = self._text(formula)
            if len(own) > LONGEST_REPEATED * (1 if uses[formula] > 1 else 20):
                self.texts[formula] = self._label(formula, own)

    def _label(self, thing: object, meaning: str) -> str:
        self._named[thing] = name = f"#{len(self._named) + 1}"
        self.legend.append(f"{name} is {meaning}")
        return name

    def _operand(self, arg: Formula, head: str) -> str:
        own, binding = self.texts[arg], BINDING.get(arg.head, 9)
        if arg.head in ("Number", "Float") and ("/" in own or own.startswith("-")):
            binding = BINDING["Mul"]
        return own if binding > BINDING[head] or arg in self._named else f"({own})"

    def _text(self, formula: Formula) -> str:
        head, data = formula.head, formula.data
        args = [self.texts[arg] for arg in formula.args]
        if head in INFIX and args:
            return INFIX[head].join(self._operand(arg, head) for arg in formula.args)
        match head:
            case "Variable":
                return _name(data)
            case "Number" | "Float":
                return _number(data if head == "Number" else data[0])
            case "Constant" if not isinstance(data, str):
                digits = Context(prec=40).divide(*data[1].as_integer_ratio())
                return self._label(formula, f"{data[0]!a}, taken to be {digits} to 30 digits")
            case "Constant":
                return data
            case "And" | "Or":
                return "true()" if head == "And" else "false()"
            case "Undefined" | "Refused" | "Registered":
                return "undefined"
            case "Piecewise":
                cases = (f"{a} if {b}" for a, b in zip(args[::2], args[1::2], strict=True))
                return f"first({'; '.join(cases)})"
            case "Always" | "Eventually" | "Until":
                return f"{head.lower()}({', '.join(args[:-2])}, [{args[-2]}, {args[-1]}])"
            case "Entry":
                return f"[{', '.join(args[1:])}][{args[0]}]"
            case "Table":
                head = self._named.get(data) or self._label(data, _table(data))
            case "Network":
                name = self._named.get(data[0]) or self._label(data[0], _network(data[0]))
                return f"{name}({', '.join(args)})[{data[1]}]"
        return f"{head}({', '.join(args)})"

    def ranges(self, own: list[Range]) -> str:
        def one(span: Range) -> str:
            low = "(-inf" if span.low is None else "[("[span.open_low] + self.texts[span.low]
            high = "inf)" if span.high is None else self.texts[span.high] + "])"[span.open_high]
            return f"{low}, {high}"

        return " or ".join(map(one, own))


def _assumption(assumption: Assumption) -> str:
    words = [" or ".join(SIGNS[sign] for sign in sorted(assumption.signs)) or "nothing"]
    return ", and ".join(words + ([LATTICES[assumption.lattice]] if assumption.lattice else []))


def _system(claim: Claim, show: Printer) -> Iterator[str]:
    system, text = claim.system, show.texts
    if system.length:
        how = "exactly"
        if system.method != "exact":
            how = f"by {system.substeps} step(s) of {METHODS[system.method]}"
        yield f"Over each step of length {text[system.length]}, {how}:"
        yield from (f"  d{text[x]}/dt = {text[rate]}" for x, rate in system.rates.items())
    if system.updates:
        yield "From each step to the next:"
        yield from (f"  next {text[x]} = {text[row]}" for x, row in system.updates.items())
    for u, law in system.control.items():
        yield f"The input {text[u]} = {text[law]}, from each sample to the next."
        if system.inputs.get(u):
            yield f"The input {text[u]} is defined only in {show.ranges(system.inputs[u])}."
    yield from (f"The output {text[y]} = {text[row]}." for y, row in system.outputs.items())
    for w, own in system.signals.items():
        varies = w in system.disturbances and system.method == "exact"
        when = "instant" if varies else "step"
        yield f"{text[w]} takes any value in {show.ranges(own)} at each {when}."
    for p, own in system.parameters.items():
        yield f"{text[p]} is any constant in {show.ranges(own)}."
    for x, assumption in system.assumptions.items():
        yield f"{text[x]} is defined only if it is {_assumption(assumption)}."
    if system.time:
        name, dt = text[system.time], text[system.dt]
        yield f"{name} is the time: 0 at step 0, and {dt} more at each step."


def _start(claim: Claim, show: Printer) -> Iterator[str]:
    start, text = claim.start, show.texts
    yield "A trajectory starts with any"
    yield from (f"  {text[x]} in {show.ranges(own)}" for x, own in start.ranges.items())
    if start.condition.head != "And" or start.condition.args:
        yield f"  such that {text[start.condition]}"
    yield from (
        f"  where the state {text[x]} is {text[row]} of those"
        for x, row in start.states.items()
        if row is not x
    )


def _verdict(claim: Claim, show: Printer) -> Iterator[str]:
    steps = "from 0 on, for ever" if claim.steps is None else f"from 0 to {claim.steps}"
    when = "at all times in the steps" if claim.system.method == "exact" else "at each step"
    parts, kinds = [], [own.is_goal for own in claim.requirements]
    for is_goal, condition, name in claim.requirements:
        fits = ", if its windows end by then" * (condition.is_temporal and claim.steps is not None)
        named = f"{name!a}, " * bool(name)
        parts.append(
            f"{named}{'at some step' if is_goal else when} {steps}{fits}: {show.texts[condition]}"
        )
    if claim.verdict == "verified":
        until = " until it meets the goal" * (claim.steps is None and all(kinds))
        yield f"VERIFIED: every trajectory is defined{until}, and has"
    else:
        which = {1: "", 2: " both of these"}.get(len(parts), " all of these")
        yield f"VIOLATED: some trajectory does not have{which}"
    yield from (f"  {part}" for part in parts)
    if any(own.condition.is_temporal for own in claim.requirements):
        yield f"A window counts from that time, and a step is {show.texts[claim.system.dt]} long."
        yield "What must happen in one does so at a step, and until(a, b) needs a only before b."
    if claim.verdict == "violated" and claim.system.method == "exact":
        yield "That is so if the equation has solutions, as it does if its rates are continuous."


def words(claim: Claim) -> str:
    show = Printer(claim.formulas)
    lines = [*_system(claim, show), *_start(claim, show), *_verdict(claim, show)]
    lines += ["Here a decimal stands for the nearest double, and a ratio for itself.", *show.legend]
    return "\n".join(lines)
