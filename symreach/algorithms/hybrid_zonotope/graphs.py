"""Sets straight from formulas: the envelope of a function, and the region of a condition."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from symreach.algorithms.hybrid_zonotope.leaves.ranges import BoxTest
from symreach.algorithms.hybrid_zonotope.options import MeshOptions, mesh_options
from symreach.algorithms.hybrid_zonotope.successors.iteration import Iteration
from symreach.algorithms.hybrid_zonotope.successors.sets import Graph
from symreach.algorithms.hybrid_zonotope.translate import Compiled, Translator, with_advice
from symreach.common.arrays import Array
from symreach.common.ranges import name_of
from symreach.common.types import Formula, Formulas, Number, Ranges, Symbolic, Tolerance
from symreach.dynamics.compiled.pipeline import Pipeline
from symreach.errors import ModelError
from symreach.model.assumptions import Assumption
from symreach.model.declarations import table
from symreach.model.expressions import TRUE, Expr, variable
from symreach.model.parser import Parser
from symreach.model.problem import names_of
from symreach.model.reader import Reader, constant
from symreach.program.affine import Affine
from symreach.program.conditions import Comparison, conjuncts
from symreach.program.program import Program
from symreach.program.ranges import Range, boxes, hull_of, read_choices
from symreach.sets import HybridZonotope
from symreach.sets.ranges import product_of

Sides = Mapping[Expr, Sequence[Range]]  # for each variable, ranges of which it lies in one


def between_values(sides: Sequence[Sequence[Range]]) -> BoxTest | None:
    """A test for boxes in which some coordinate has none of its values, if any has several."""
    finite = {i: boxes(side)[0] for i, side in enumerate(sides) if len(side) > 1}

    def misses(low: Array, high: Array) -> Array:
        gaps = [
            np.searchsorted(values.hi, low[i]) >= np.searchsorted(values.lo, high[i], "right")
            for i, values in finite.items()
        ]
        return np.any(gaps, axis=0)

    return misses if finite else None


def _translator(program: Program, domain: Sides, options: MeshOptions) -> Translator:
    sides = list(domain.values())
    box = boxes(map(hull_of, sides))[0]
    return Translator(program, box.lo, box.hi, options.products, between_values(sides))


def _over(domain: Sides, pipeline: Pipeline, values: list[str]) -> HybridZonotope:
    start, names = product_of(list(domain.values())), list(names_of(domain))
    iteration = Iteration(pipeline.with_inputs_shown(range(start.dim)), np.arange(start.dim), start)
    for text in values:
        while text in names:
            text += "'"
        names.append(text)
    return HybridZonotope._of(Graph(iteration), tuple(names))


def _domain(domain: Any) -> tuple[Reader, Sides]:
    if not (ranges := table(domain, "the domain")):
        raise ModelError("The domain needs the range of at least one symbol.")
    sides = {}
    for symbol, value in ranges.items():
        sides[variable(name_of(symbol))] = choices = read_choices(value, name_of(symbol), constant)
        Assumption.of(symbol).over(choices, "the domain")
    return Reader(ranges), sides


def graph(
    expr: Formula | Formulas,
    domain: Ranges,
    *,
    tol: Tolerance | None = None,
    cells: int | None = None,
    error: str = "cell",
    products: str = "auto",
    encoding: str = "sos",
) -> HybridZonotope:
    """An envelope of the graph of a function.

    Parameters
    ----------
    expr
        One SymPy expression, or a list or Matrix of them.
    domain
        `{symbol: (low, high) or set of values}`, with every symbol that they read.
    tol
        A number, or one for each expression: the envelope is this close to the true value, away
        from jumps. By default 0.25 % of the range of each.
    cells
        Instead of `tol`, an even grid with this many cells along each axis of each leaf.
    error
        "cell" gives each cell a one-sided band of its own; "uniform" is the paper's one symmetric
        band for each leaf.
    products
        Subtrees of two arguments go on "delaunay" triangles, or are nested, with each product as a
        difference of "squares". "auto" builds both and keeps the better.
    encoding
        "sos", "incremental" or "logarithmic", as for `System.compile`.

    Returns
    -------
    HybridZonotope
        Outer: it holds the whole graph. Its coordinates are the domain's symbols in order, then the
        values.

    Raises
    ------
    ModelError
        If a formula, range or option cannot be used, or the mesh would be too large.
    DomainError
        If an expression may be undefined somewhere in the domain.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> parabola = sr.graph(x**2, {x: (0, 2)}, tol=0.1)
    >>> [1, 1] in parabola, [1, 1.2] in parabola
    (True, False)
    """
    reader, ranges = _domain(domain)
    formulas = (
        list(expr)
        if isinstance(expr, list | tuple | sp.MatrixBase | sp.Tuple | np.ndarray)
        else [expr]
    )
    if not formulas:
        raise ModelError("graph needs at least one expression.")
    parser = Parser(list(ranges))
    places = (
        ["the expression"]
        if len(formulas) == 1
        else [f"expression {i + 1}" for i in range(len(formulas))]
    )
    program = parser.builder.finish(
        list(map(parser.read, map(reader.read, formulas, places), places))
    )
    texts = [
        text if len(text := program.text(form)) <= 40 else f"f{i + 1}"
        for i, form in enumerate(program.outputs)
    ]
    options = mesh_options(tuple(texts), tol, cells, error, products, encoding)
    compiled = with_advice(_translator(program, ranges, options).compile, options, len(texts))
    return _over(ranges, compiled.pipeline, texts)


def region(
    condition: Symbolic | bool,
    domain: Ranges,
    *,
    tol: Number | None = None,
    cells: int | None = None,
) -> HybridZonotope:
    """The closure of the points of a box where a condition holds.

    Parameters
    ----------
    condition
        A SymPy condition, such as `(x > 0) & (x**2 + y**2 < 1)`.
    domain
        `{symbol: (low, high) or set of values}`, with every symbol that it reads.
    tol
        Each comparison is met to within this.
    cells
        Instead of `tol`, an even grid with this many cells along each axis of each leaf.

    Returns
    -------
    HybridZonotope
        Over the domain's symbols. Exact if the condition is piecewise affine; otherwise outer.

    Raises
    ------
    ModelError
        If the condition, a range or an option cannot be used, or the mesh would be too large.
    DomainError
        If the condition may be undefined somewhere in the domain.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> ends = sr.region(abs(x) >= 1, {x: (-2, 2)})
    >>> [1.5] in ends, [0] in ends
    (True, False)
    """
    reader, ranges = _domain(domain)
    return region_over(reader.read(condition, "the condition"), ranges, tol, cells)[0]


def region_over(
    condition: Expr, ranges: Sides, tol: Number | None = None, cells: int | None = None
) -> tuple[HybridZonotope, bool]:
    """As `region`, and whether the set is exact."""
    if condition is TRUE and tol is None and cells is None:
        return HybridZonotope._of(product_of(list(ranges.values())), names_of(ranges)), True
    parser = Parser(list(ranges))
    parts = conjuncts(parser.read_condition(condition, "the condition"))
    # Each of these has to be at least zero. Only a disjunction needs binaries of its own.
    tests: list[Affine] = [
        p.form if isinstance(p, Comparison) else parser.builder.indicator(p) * 2 - 1 for p in parts
    ]
    program = parser.builder.finish([*tests, *parser.differences])
    options = mesh_options(("",), tol, cells, "cell", "auto")
    translator = _translator(program, ranges, options)

    def attempt(options: MeshOptions) -> Compiled:
        if options.tol is None:
            return translator.compile(options)
        loose = np.maximum(translator.sizes[: len(tests)], options.tol)
        tol = np.r_[loose, options.tol.repeat(len(parser.differences))]
        return translator.compile(replace(options, tol=tol))

    compiled = with_advice(attempt, options, 1)
    tops = np.maximum(translator.outputs.hi + compiled.errors, 0.0)[: len(tests)]
    pipeline = compiled.pipeline.limiting(range(len(tests)), 0 * tops, tops).showing([])
    return _over(ranges, pipeline, []), not any(s.thickness.any() for s in pipeline.stages)
