"""The kinds of thing that public functions take.

SymPy's objects are described by their shape, so that only the front of the library imports SymPy.
"""

from collections.abc import Iterable, Sequence, Set
from typing import Protocol, SupportsFloat, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from symreach.common.arrays import Array

Key_co = TypeVar("Key_co", covariant=True)
Value_co = TypeVar("Value_co", covariant=True)


class Symbolic(Protocol):
    """A SymPy object: a symbol, an expression, a condition, an interval or a matrix."""

    @property
    def free_symbols(self) -> object: ...


class MappingLike(Protocol[Key_co, Value_co]):
    """A mapping. Unlike `Mapping`, it lets a type checker accept narrower keys."""

    def items(self) -> Iterable[tuple[Key_co, Value_co]]: ...


class Sparse(Protocol):
    """A SciPy sparse array or matrix."""

    def toarray(self) -> Array: ...


class StateSet(Protocol):
    """A `HybridZonotope`."""

    @property
    def Gc(self) -> object: ...


class StateSpace(Protocol):
    """A StateSpace of python-control or SciPy. It also has B, C, D and dt."""

    @property
    def A(self) -> ArrayLike: ...


Number = SupportsFloat  # of Python, NumPy or SymPy
Variable = Symbolic  # a symbol, a function of time such as q(t), or a derivative of one
Formula = Symbolic | Number
Formulas = Symbolic | Sequence[Formula] | Array  # a Matrix or a list
Conditions = Symbolic | Sequence[Symbolic]  # one, or several that must all hold
RightHandSide = MappingLike[Variable, Formula] | Formulas

Name = str | Variable
Coordinate = int | Name
Coordinates = Coordinate | Iterable[Coordinate] | slice

# (low, high), a number, an Interval, or a set of values
RangeLike = Sequence[Number] | Array | Number | Symbolic | Set[Number]
Ranges = MappingLike[Variable, RangeLike]
BoxLike = MappingLike[Coordinate, RangeLike]

VectorLike = ArrayLike | Sequence[Number] | Symbolic
Corners = tuple[VectorLike, VectorLike]  # (lower, upper)
Described = Symbolic | Sequence[Symbolic | BoxLike]  # conditions and ranges that must all hold
# Conditions, a set of states, or either of those for each name.
Requirements = Conditions | BoxLike | StateSet | MappingLike[str, Conditions | BoxLike | StateSet]
MatrixLike = VectorLike | Sequence[Sequence[Number]] | Sparse
Values = MatrixLike | MappingLike[Name, VectorLike]  # by symbol, or with those in the last axis
Tolerance = Number | Sequence[Number] | Array | MappingLike[Name, Number]  # for all rows, or each
Seed = int | Sequence[int] | np.random.SeedSequence | np.random.Generator
