"""The document of a saved system or verdict, and the `Problem` that it gives back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.checker.arithmetic import layers, tables
from symreach.checker.reading import claim, formulas
from symreach.checker.reading.archive import document_of
from symreach.common.arrays import Array
from symreach.common.ranges import name_of
from symreach.errors import FormatError
from symreach.model.assumptions import Assumption
from symreach.model.declarations import ROLES, Source
from symreach.model.documents.symbols import shown, symbol_of, symbol_row
from symreach.model.documents.writing import Writer, assumption_row
from symreach.model.expressions import Expr, tree, variable
from symreach.model.networks import Combination, Layer, Network
from symreach.model.networks.layer import Wiring
from symreach.model.parser import Parser
from symreach.model.problem import Problem, Requirement
from symreach.model.reader import USER_FUNCTIONS, Reader
from symreach.model.regions import Region
from symreach.model.table_data import TableData
from symreach.program.ranges import ExtendedRange, Range, hull_of

MOST_SHOWN = 100_000  # parts of one formula, with repeats; a larger one is printed as "..."


def saved_text(problem: Problem, source: Source, asked: Problem | None = None) -> Array:
    """A system; and what was `asked` of it, but for an initial set that is a `HybridZonotope`."""
    writer = Writer()
    document = {
        "system": writer.system(problem),
        "symbols": list(map(symbol_row, source.reader.symbols.values())),
        "of_time": writer.rows(source.of_time),
        "has_dt": problem.has_dt,
        "timed": problem.timed,
        "angles": list(map(writer.formula, problem.angles)),
    }
    if asked:
        assumptions = [[writer.formula(x), assumption_row(a)] for x, a in asked.assumptions.items()]
        document |= writer.question(asked) | {"assumptions": assumptions}
        document["written"] = [writer.formula(own.written) for own in asked.requirements]
        if isinstance(region := asked.initial, Region):
            named = [[own.name, assumption_row(own)] for own in region.assumptions]
            document["start"] = writer.start(region, {}) | {"assumptions": named}
    return writer.text(document)


def _layer(layer: layers.Layer | formulas.Combination) -> Layer | Combination:
    if isinstance(layer, formulas.Combination):
        return Combination(layer.function, np.array(layer.operands), layer.exponent)
    limits = (layer.lower, layer.upper) if layer.activation == "clip" else None
    divisors = None if (layer.divisors == 1).all() else layer.divisors
    return Layer(layer.weights, layer.biases, layer.activation, limits, layer.slope, divisors)


class _Shown(Mapping[Any, Any]):
    """Formulas for display, which become SymPy only when they are looked at."""

    def __init__(
        self, rows: Mapping[Expr, Expr], symbols: dict[str, Any], sizes: dict[Expr, int]
    ) -> None:
        self._symbols = symbols
        self._rows = {
            symbols[x.name]: row if sizes[row] <= MOST_SHOWN else variable("...")
            for x, row in rows.items()
        }

    def __getitem__(self, symbol: Any) -> Any:
        return shown(self._rows[symbol], self._symbols)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


class Restorer:
    """`problem` and `source` are those of the saved system."""

    def __init__(self, text: Array) -> None:
        self._document = document = document_of(text)
        self._fields = claim.Fields(read := formulas.read_formulas(document))
        self._made: dict[Any, Any] = {}
        sizes: dict[Expr, int] = {}
        for formula in read:
            args = [self._made[arg] for arg in formula.args]
            self._made[formula] = own = tree(formula.head, *args, data=self._data(formula))
            sizes[own] = min(1 + sum(sizes[arg] for arg in args), 2 * MOST_SHOWN)
        self.problem = problem = self._problem(claim.read_system(document["system"], self._fields))
        reader = Reader(map(symbol_of, document["symbols"]))
        names = {
            *problem.signature.variables,
            *(x.name for x in (*problem.outputs, *problem.fixed)),
        }
        if not names <= set(map(name_of, reader.symbols.values())):
            raise FormatError("a variable has no symbol.")
        rows = {role: dict[Expr, Expr]() for role in ROLES} | {
            "rhs": problem.rates,
            "updates": problem.updates,
        }
        rows |= {"control": problem.control, "outputs": problem.outputs}
        displayed: Any = {role: _Shown(own, reader.symbols, sizes) for role, own in rows.items()}
        of_time = self._rows(self._fields.rows(document["of_time"]))
        self.source = Source(reader, displayed, of_time, problem.time)

    def _data(self, formula: formulas.Formula) -> Any:
        data = formula.data
        match formula.head:
            case "Variable":
                return data, True
            case "Table":
                assert isinstance(data, tables.Table)
                return self._made.setdefault(data, TableData(data.axes, data.values, data.method))
            case "Network":
                if (own := data[0]) not in self._made:
                    self._made[own] = network = object.__new__(Network)
                    reads = tuple(map(tuple, own.reads))
                    network._wiring = Wiring(own.widths[0], tuple(map(_layer, own.layers)), reads)
                return self._made[own], data[1]
            case "Registered":
                for known in reversed(USER_FUNCTIONS.values()):
                    if known[0].name == data:
                        return known
                raise FormatError(
                    f"it uses the function {data!r:.80}, whose code is not saved. Call "
                    "register_function for it first."
                )
        return data

    def _rows(self, rows: claim.Rows) -> dict[Expr, Expr]:
        return {self._made[x]: self._made[row] for x, row in rows.items()}

    def _number(self, formula: formulas.Formula | None) -> Fraction | None:
        return Parser([]).read(self._made[formula], "a range").constant if formula else None

    def _range(self, own: claim.Range) -> ExtendedRange:
        span = ExtendedRange(self._number(own.low), self._number(own.high), *own[2:])
        if span.is_empty:
            raise FormatError("a range is reversed.")
        return span

    def _assumptions(
        self, given: Mapping[formulas.Formula, claim.Assumption]
    ) -> dict[Expr, Assumption]:
        return {self._made[x]: Assumption(x.data, *own) for x, own in given.items()}

    def _problem(self, system: claim.System) -> Problem:
        finite: dict[Expr, tuple[Fraction, ...]] = {}

        def ranges(choices: claim.Choices) -> dict[Expr, Any]:
            found: dict[Expr, Range | None] = {}
            for x, given in choices.items():
                own = list(map(self._range, given))
                if not all(
                    span.is_bounded and (span.low == span.high or len(own) == 1) for span in own
                ):
                    raise FormatError(
                        "a variable has neither one bounded range nor a set of values."
                    )
                found[self._made[x]] = hull_of(span.bounded() for span in own) if own else None
                if len(own) > 1:
                    finite[self._made[x]] = tuple(sorted(span.bounded().low for span in own))
            return found

        if not (dt := self._number(system.dt)) or dt < 0:
            raise FormatError("its dt is not positive.")
        return Problem(
            rates=self._rows(system.rates),
            updates=self._rows(system.updates),
            method=system.method,
            substeps=system.substeps,
            length=self._made.get(system.length),
            control=self._rows(system.control),
            outputs=self._rows(system.outputs),
            inputs=ranges(system.inputs),
            disturbances=ranges(system.disturbances),
            parameters=ranges(system.parameters),
            finite=finite,
            assumptions=self._assumptions(system.assumptions),
            time=self._made.get(system.time),
            dt=dt,
            has_dt=bool(self._document["has_dt"]),
            timed=bool(self._document["timed"]),
            angles=tuple(
                self._made[self._fields.variable(h)] for h in self._document.get("angles", ())
            ),
        )

    def asked(self) -> Problem:
        """With the question of a saved verdict. It has no start if that was a `HybridZonotope`."""
        document, fields = self._document, self._fields
        given = claim.read_requirements(document, fields)
        written = [fields.formula(own, is_condition=True) for own in document.get("written", ())]
        requirements = tuple(
            Requirement("goal" if is_goal else "safe", self._made[own], self._made[shown], name)
            for (is_goal, own, name), shown in zip(
                given, written or [own.condition for own in given], strict=True
            )
        )
        assumed = {
            x: claim.read_assumption(own)
            for x, own in fields.table(document["assumptions"]).items()
        }
        steps = document["steps"]
        return replace(
            self.problem,
            initial=self._region(document["start"]) if "start" in document else None,
            steps=np.inf if steps is None else formulas.whole(steps, 0, claim.MOST_STEPS, "steps"),
            requirements=requirements,
            assumptions=self._assumptions(assumed),
        )

    def _region(self, given: Any) -> Region:
        choices = self._fields.choices(given["ranges"])
        if [self._made[x] for x in choices] != self.problem.states:
            raise FormatError("its initial set is not one of its states.")
        return Region(
            tuple(self.problem.states),
            tuple(tuple(map(self._range, own)) for own in choices.values()),
            self._made[self._fields.formula(given["condition"], is_condition=True)],
            "The initial set",
            tuple(
                Assumption(formulas.text(x), *claim.read_assumption(own))
                for x, own in given["assumptions"]
            ),
        )
