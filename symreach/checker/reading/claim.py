"""The question as the user gave it, and the verdict. It is all that is taken on trust."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from .archive import expect
from .formulas import Formula, listed, read_formulas, text, whole

VERSION = 6
FIRST_VERSION = 5
MOST_REQUIREMENTS = 200
MOST_STEPS = 300_000
MOST_SUBSTEPS = 1000
MOST_STATES = 2000  # with the parameters
MOST_VARIABLES = 20_000
METHODS = ("map", "euler", "rk4", "exact")


class Range(NamedTuple):
    """An end is a constant formula, or None if there is none."""

    low: Formula | None
    high: Formula | None
    open_low: bool
    open_high: bool


class Assumption(NamedTuple):
    """The value has one of the `signs`. With a `lattice` (m, r), it is m k + r for a whole k."""

    signs: frozenset[int]
    lattice: tuple[int, int] | None


Rows = dict[Formula, Formula]  # a formula for each variable
Choices = dict[Formula, list[Range]]  # each variable lies in one of its ranges


@dataclass(frozen=True)
class System:
    method: str
    substeps: int
    length: Formula | None  # of a step along the rates
    time: Formula | None  # the variable for step × dt
    dt: Formula
    rates: Rows
    updates: Rows
    control: Rows
    outputs: Rows
    inputs: Choices  # one with a law must stay in its range, if it has one
    disturbances: Choices
    parameters: Choices
    assumptions: dict[Formula, Assumption]

    @property
    def states(self) -> list[Formula]:
        return [*self.rates, *self.updates]

    @property
    def signals(self) -> Choices:
        """The inputs with no law, then the disturbances."""
        return {
            u: own for u, own in self.inputs.items() if u not in self.control
        } | self.disturbances

    @property
    def variables(self) -> list[Formula]:
        others = (*self.control, *self.outputs, *self.signals, *self.parameters)
        return [*self.states, *others, *([self.time] if self.time else [])]


@dataclass(frozen=True)
class Start:
    """The `states`, for all values of some variables in their ranges that meet the condition."""

    ranges: Choices
    condition: Formula
    states: Rows


class Requirement(NamedTuple):
    """It must hold at every step; or if it `is_goal`, at some step."""

    is_goal: bool
    condition: Formula
    name: str


@dataclass(frozen=True)
class Claim:
    formulas: list[Formula]
    system: System
    start: Start
    steps: int | None  # None for all time
    requirements: list[Requirement]
    verdict: str


class Fields:
    """Reads the parts of a document, which name formulas by their numbers."""

    def __init__(self, formulas: list[Formula]) -> None:
        self._formulas = formulas

    def formula(self, number: Any, is_condition: bool = False) -> Formula:
        found = self._formulas[whole(number, 0, len(self._formulas) - 1, "a formula's number")]
        expect(found.is_condition == is_condition, f"formula {number} is of the wrong kind")
        return found

    def optional(self, number: Any, is_condition: bool = False) -> Formula | None:
        return None if number is None else self.formula(number, is_condition)

    def variable(self, number: Any) -> Formula:
        expect(self.formula(number).head == "Variable", f"formula {number} is not a variable")
        return self.formula(number)

    def table(self, pairs: Any) -> dict[Formula, Any]:
        expect(
            len(listed(pairs, "a list of variables")) <= MOST_VARIABLES, "it has too many variables"
        )
        found = {self.variable(number): value for number, value in pairs}
        expect(len(found) == len(pairs), "a variable is listed twice")
        return found

    def rows(self, pairs: Any) -> Rows:
        return {x: self.formula(row) for x, row in self.table(pairs).items()}

    def choices(self, pairs: Any) -> Choices:
        return {
            x: list(map(self.range, listed(own, "ranges"))) for x, own in self.table(pairs).items()
        }

    def range(self, given: Any) -> Range:
        low, high, open_low, open_high = given
        expect(
            type(open_low) is type(open_high) is bool, "a range's ends are neither open nor closed"
        )
        return Range(self.optional(low), self.optional(high), open_low, open_high)


def read_assumption(given: Any) -> Assumption:
    signs, lattice = given
    expect(lattice in (None, [1, 0], [2, 0], [2, 1]), "an assumption is unknown")
    steps = None if lattice is None else (int(lattice[0]), int(lattice[1]))
    return Assumption(frozenset(whole(sign, -1, 1, "a sign") for sign in signs), steps)


def read_system(given: Any, fields: Fields) -> System:
    system = System(
        method=given["method"],
        substeps=whole(given["substeps"], 1, MOST_SUBSTEPS, "substeps"),
        length=fields.optional(given["length"]),
        time=None if given["time"] is None else fields.variable(given["time"]),
        dt=fields.formula(given["dt"]),
        rates=fields.rows(given["rates"]),
        updates=fields.rows(given["updates"]),
        control=fields.rows(given["control"]),
        outputs=fields.rows(given["outputs"]),
        inputs=fields.choices(given["inputs"]),
        disturbances=fields.choices(given["disturbances"]),
        parameters=fields.choices(given["parameters"]),
        assumptions={x: read_assumption(a) for x, a in fields.table(given["assumptions"]).items()},
    )
    expect(system.method in METHODS and system.states, "it has an unknown method, or no state")
    expect(len(system.states) + len(system.parameters) <= MOST_STATES, "it has too many states")
    has_rates = system.method != "map"
    expect(
        has_rates == bool(system.rates) == bool(system.length), "its rates do not fit its method"
    )
    expect(system.substeps == 1 or system.method in ("euler", "rk4"), "its method has no substeps")
    variables = system.variables
    is_both = system.inputs.keys() & system.disturbances.keys()
    expect(len(set(variables)) == len(variables) and not is_both, "a variable has two roles")
    expect(system.assumptions.keys() <= set(variables), "an assumption is of no variable")
    expect(all(system.signals.values()) and all(system.parameters.values()), "a range is missing")
    return system


def read_requirements(document: Any, fields: Fields) -> list[Requirement]:
    """Version 5 has at most one of each kind, with no name."""
    if "requirements" in document:
        rows = listed(document["requirements"], "requirements")
    else:
        rows = [
            [kind, document[kind], ""] for kind in ("safe", "goal") if document[kind] is not None
        ]
    expect(0 < len(rows) <= MOST_REQUIREMENTS, "it asks nothing, or too much")
    expect(all(row[0] in ("safe", "goal") for row in rows), "a requirement is of an unknown kind")
    return [
        Requirement(kind == "goal", fields.formula(number, is_condition=True), text(name))
        for kind, number, name in rows
    ]


def read_claim(document: Any) -> Claim:
    expect(document["format"] == "symreach claim", "its claim is not one of symreach")
    versions = range(FIRST_VERSION, VERSION + 1)
    expect(
        document["version"] in versions, f"this checker reads claims only up to version {VERSION}"
    )
    formulas = read_formulas(document)
    names = [formula.data for formula in formulas if formula.head == "Variable"]
    expect(len(set(names)) == len(names), "two variables have one name")
    fields, given, steps = Fields(formulas), document["start"], document["steps"]
    system = read_system(document["system"], fields)
    condition = fields.formula(given["condition"], is_condition=True)
    start = Start(fields.choices(given["ranges"]), condition, fields.rows(given["states"]))
    expect(list(start.states) == system.states, "its start does not give each state in order")
    others = set(system.variables) - set(system.states)
    expect(not others & start.ranges.keys(), "a variable of its start has another role")
    expect(all(start.ranges.values()), "a range is missing")
    expect(document["verdict"] in ("verified", "violated"), "its verdict is unknown")
    last = None if steps is None else whole(steps, 0, MOST_STEPS, "steps")
    return Claim(
        formulas, system, start, last, read_requirements(document, fields), document["verdict"]
    )
