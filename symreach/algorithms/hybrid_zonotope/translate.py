"""From a program and a domain to a pipeline with proven errors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple, TypeVar

import numpy as np

from symreach.algorithms.hybrid_zonotope.assembly import Assembly, Meshing
from symreach.algorithms.hybrid_zonotope.leaves.plan import Plan, with_probes
from symreach.algorithms.hybrid_zonotope.leaves.ranges import BoxTest, analyse
from symreach.algorithms.hybrid_zonotope.leaves.units import NEAR_ZERO, Curves, Unit
from symreach.algorithms.hybrid_zonotope.meshes.budget import LEAST_WIDTH, ErrorBudget
from symreach.algorithms.hybrid_zonotope.meshes.grids import HEADROOM, MOST_CELLS, TooFineError
from symreach.algorithms.hybrid_zonotope.meshes.tables import Tabulated
from symreach.algorithms.hybrid_zonotope.options import PRODUCTS, MeshOptions
from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import upper_bound
from symreach.common.arrays import Array
from symreach.dynamics.compiled.pipeline import Pipeline
from symreach.errors import ModelError
from symreach.program.affine import Affine
from symreach.program.program import Program

DEFAULT_SHARE = 0.0025  # of a row's range, when neither tol nor cells is given
GUARD_SHARES = (1e-4, DEFAULT_SHARE)
MOST_OFFERS = 6  # coarser tolerances that are tried before a refusal

Result = TypeVar("Result")


class Compiled(NamedTuple):
    pipeline: Pipeline
    errors: Array  # of each output, away from jumps
    rounding: Array  # the part of each error that no finer mesh removes
    plan: Plan


class Translator:
    """Checks the program over the domain, and knows its ranges from then on."""

    @quietly
    def __init__(
        self,
        program: Program,
        lower: Array,
        upper: Array,
        products: str,
        misses: BoxTest | None = None,
    ) -> None:
        try:
            plans = [Plan(program, strategy) for strategy in PRODUCTS[products]]
        except RecursionError:
            raise ModelError("The model's functions are nested too deeply to compile.") from None
        self._plans = list({plan.outline: plan for plan in plans}.values())
        probes = list(set().union(*(plan.probes() for plan in self._plans)))
        found = analyse(with_probes(program, probes), lower, upper, misses)
        ends = (
            found.args[variable] for variable in range(program.size, program.size + len(probes))
        )
        ranges = {probe: (x.lo[0], x.hi[0]) for probe, x in zip(probes, ends, strict=True)}
        for plan in self._plans:
            plan.take_ranges(ranges)
        self._box = lower, upper
        self.outputs: Interval = found.outputs

    @property
    def sizes(self) -> Array:
        """The width of each output's range, or what stands in for it."""
        widths = self.outputs.hi - self.outputs.lo
        return np.maximum(widths, LEAST_WIDTH * self.outputs.magnitude) + NEAR_ZERO

    @quietly
    def compile(self, options: MeshOptions) -> Compiled:
        """With the strategy that needs the fewest binaries; for even grids, least for its error."""
        tol = DEFAULT_SHARE * self.sizes if options.tol is None else options.tol
        best, score, failures = None, np.inf, []
        for plan in self._plans:
            most = np.inf if options.cells else score - 1
            meshing = Meshing(options.cells, options.uniform, most, options.gradings)
            try:
                compiled = self._build(plan, meshing, tol)
                crowded = (compiled.errors > tol) & (4 * compiled.rounding < tol)
                if options.cells is None and crowded.any():  # leave room for the rounding
                    compiled = self._build(plan, meshing, tol - 2 * compiled.rounding * crowded)
            except TooFineError as failure:
                failures.append(failure)
                continue
            merit = sum(stage.binaries for stage in compiled.pipeline.stages)
            if options.cells:
                merit = (merit + 1) * (compiled.errors / self.sizes).max(initial=0.0)
            if best is None or merit < score:
                best, score = compiled, merit
        if best is None:
            raise _refusal(min(failures, key=lambda failure: failure.factor), options, tol)
        return best._replace(pipeline=replace(best.pipeline, encoding=options.encoding))

    def _build(self, plan: Plan, meshing: Meshing, tol: Array) -> Compiled:
        own: dict[Unit, Array] = defaultdict(lambda: np.ones(1))
        if meshing.cells is None:
            own = ErrorBudget(
                plan, tol, float(np.clip((tol / self.sizes).min(initial=1.0), *GUARD_SHARES))
            ).own
            _refuse_early(own, meshing)
        assembly = Assembly(*self._box, meshing)
        values = {i: Affine.variable(i) for i in range(len(plan.program.inputs))}
        bands, roundings = {}, {}
        for unit in plan.units:
            if unit.is_dead:
                values.update(dict.fromkeys(unit.slots.values(), Affine.number(0)))
                continue
            args = [arg.substitute(values.__getitem__) for arg in unit.args]
            shifts = np.zeros(len(args))
            if unit.active is not None:
                # Outside its branch, a leaf's argument is parked in range.
                switch = unit.active.substitute(values.__getitem__)
                for i, middle in enumerate(map(Fraction, unit.ranges.mid.tolist())):
                    args[i], shifts[i] = assembly.select(switch, args[i], Affine.number(middle))
            try:
                built = unit.build(assembly, args, own[unit])
            except TooFineError as failure:
                raise TooFineError(failure.factor, ", ".join(unit.texts[1])) from None
            if assembly.binaries > meshing.binaries:
                raise TooFineError(np.inf)
            bands[unit], roundings[unit] = built.band, built.rounding + unit.augmented(shifts)
            values.update(zip(unit.slots.values(), built.outputs, strict=True))
        outputs = [form.substitute(values.__getitem__) for form in plan.outputs]
        errors = propagate(plan, {}, bands)
        if meshing.cells is None and not (errors <= tol * (1 + HEADROOM)).all():
            raise TooFineError((errors / tol).max(), "the model")
        total = propagate(plan, {}, {unit: bands[unit] + roundings[unit] for unit in bands})
        total += np.array(list(map(assembly.rounding, outputs)))
        return Compiled(assembly.finish(outputs), total, total - errors, plan)


@quietly
def propagate(plan: Plan, input_errors: dict[int, float], bands: dict[Unit, Array]) -> Array:
    """The error of each output, from those of the inputs and the thickness of the bands."""
    errors = defaultdict(float, input_errors)

    def error_of(form: Affine) -> float:
        total = sum(abs(float(w)) * errors[v] for v, w in form.terms.items())
        return upper_bound(total, len(form.terms) + 8)  # with the sums that made each error

    for unit in plan.units:
        if not unit.is_dead:
            total = unit.augmented(np.array(list(map(error_of, unit.args)))) + bands.get(unit, 0.0)
            errors.update(zip(unit.slots.values(), total.tolist(), strict=True))
    return np.array(list(map(error_of, plan.outputs)), dtype=float)


def _refuse_early(own: dict[Unit, Array], meshing: Meshing) -> None:
    expected = {unit: unit.expected_cells(allowed) for unit, allowed in own.items()}
    if sum(expected.values()) > 2 * meshing.binaries + 8:
        raise TooFineError(np.inf)
    factors = {
        u: (cells / MOST_CELLS)
        ** (1 if isinstance(u, Curves | Tabulated) and len(u.args) == 2 else 2)
        for u, cells in expected.items()
    }
    worst = max(expected, key=factors.__getitem__, default=None)
    if worst and expected[worst] > 1.5 * MOST_CELLS:
        raise TooFineError(2 * factors[worst], ", ".join(worst.texts[1]))


def _refusal(failure: TooFineError, options: MeshOptions, tol: Array) -> ModelError:
    if options.cells:
        return ModelError(
            f"With cells={options.cells}, {failure.expression} has no finite error bound, "
            "or needs more "
            f"than the limit of {MOST_CELLS:,} cells in one mesh. Use fewer cells, "
            "or give tol instead."
        )
    return ToleranceError(failure, float(tol.max()))


class ToleranceError(ModelError):
    def __init__(self, failure: TooFineError, largest: float) -> None:
        self.factor, self.largest = failure.factor, largest
        super().__init__(
            f"The tolerance needs more than the limit of {MOST_CELLS:,} cells, or finer ones than "
            f"floats allow, for {failure.expression}."
        )


@quietly
def with_advice(
    attempt: Callable[[MeshOptions], Result], options: MeshOptions, rows: int
) -> Result:
    """`attempt(options)`. If its tolerance is refused, the error offers one that was seen to work.

    A tolerance has `rows` entries.
    """
    try:
        return attempt(options)
    except ToleranceError as refusal:
        reason, factor = str(refusal), refusal.factor
        tol = np.full(rows, refusal.largest) if options.tol is None else options.tol
    for _ in range(MOST_OFFERS):
        if not np.isfinite(factor * tol.max()):
            break
        texts = [f"{value:.1e}" for value in max(1.5 * factor, 2.0) * tol]
        tol = np.array(texts, dtype=float)
        try:
            attempt(replace(options, tol=tol))
        except ToleranceError as refusal:
            factor = refusal.factor
            continue
        offer = texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"
        raise ModelError(f"{reason} tol={offer} can be reached; or narrow the domain.")
    raise ModelError(f"{reason} Narrow the domain.")
