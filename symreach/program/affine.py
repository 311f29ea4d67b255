"""Affine forms over numbered variables: exact one at a time, in floats by the block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, KeysView, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rows import enclose_rows, row_rounding
from symreach.common.arrays import Array
from symreach.errors import ModelError

Scalar = Fraction | int
ZERO, ONE = Fraction(0), Fraction(1)
KEPT_VARIABLES = 4096  # forms of one variable that are made once, with all that they cache


def as_fraction(number: Fraction | float) -> Fraction:
    """Unlike `Fraction(number)`, it lets an irrational constant keep its formula."""
    return number if isinstance(number, Fraction) else Fraction(number)


class Affine:
    """constant + Σ coefficient · variable, in rational arithmetic, so nothing is rounded."""

    def __init__(self, terms: Mapping[int, Fraction], constant: Scalar = ZERO) -> None:
        self.terms: Mapping[int, Fraction] = {v: terms[v] for v in sorted(terms) if terms[v]}
        self.constant = as_fraction(constant)

    @staticmethod
    def _in_order(terms: Mapping[int, Fraction], constant: Scalar) -> Affine:
        """The variables must rise, and no coefficient may be 0."""
        form = Affine.__new__(Affine)
        form.terms, form.constant = terms, as_fraction(constant)
        return form

    @staticmethod
    @lru_cache(KEPT_VARIABLES)
    def variable(index: int) -> Affine:
        return Affine._in_order({index: ONE}, ZERO)

    @staticmethod
    def number(value: Scalar) -> Affine:
        return Affine._in_order({}, value)

    @staticmethod
    def combine(parts: Iterable[tuple[Scalar, Affine]], constant: Scalar = ZERO) -> Affine:
        """constant + Σ weight · form."""
        terms: dict[int, Fraction] = {}
        for scalar, form in parts:
            weight = ONE if scalar is ONE or scalar == 1 else as_fraction(scalar)
            if form.constant is not ZERO and form.constant:
                constant += scalar * form.constant
            for variable, own in form.terms.items():
                term = own if weight is ONE else weight if own is ONE else weight * own
                terms[variable] = terms[variable] + term if variable in terms else term
        return Affine(terms, constant)

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        ratios = (value.as_integer_ratio() for value in (self.constant, *self.terms.values()))
        return (*self.terms, *ratios)

    @cached_property
    def _hash(self) -> int:
        """Of only two of the numbers, since a neuron's are slow to make exact."""
        lead = self.lead.as_integer_ratio() if self.terms else 0
        return hash((*self.terms, lead, self.constant.as_integer_ratio()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Affine) or self._hash != other._hash:
            return False
        return self is other or self._key == other._key

    def __getstate__(self) -> dict[str, Any]:
        return {"terms": self.terms, "constant": self.constant}

    def __add__(self, other: Affine | Scalar) -> Affine:
        if isinstance(other, Affine):
            return Affine.combine([(1, self), (1, other)])
        return Affine._in_order(dict(self.terms), self.constant + other)

    def __mul__(self, weight: Scalar) -> Affine:
        if weight is ONE or weight == 1:
            return self
        if not (factor := as_fraction(weight)):
            return Affine.number(ZERO)
        terms = {v: factor if own is ONE else factor * own for v, own in self.terms.items()}
        return Affine._in_order(terms, factor * self.constant if self.constant else ZERO)

    def __neg__(self) -> Affine:
        return self._negated

    @cached_property
    def _negated(self) -> Affine:
        terms = {variable: -own for variable, own in self.terms.items()}
        return Affine._in_order(terms, -self.constant if self.constant else ZERO)

    def __sub__(self, other: Affine | Scalar) -> Affine:
        return self + -other

    def __rsub__(self, other: Scalar) -> Affine:
        return -self + other

    @property
    def is_constant(self) -> bool:
        return not self.terms

    @property
    def lead(self) -> Fraction:
        return self.terms[next(iter(self.terms))]

    @cached_property
    def monic(self) -> Affine:
        """With a first coefficient of 1: self = lead · this."""
        return self if self.lead == 1 else self * (1 / self.lead)

    @cached_property
    def direction(self) -> Affine:
        """The form with no constant and a first coefficient of 1: self = lead · this + constant."""
        return (Affine._in_order(dict(self.terms), ZERO) if self.constant else self).monic

    @cached_property
    def floats(self) -> tuple[list[float], float]:
        """The coefficients and the constant, each within one rounding."""
        return list(map(_to_float, self.terms.values())), _to_float(self.constant, is_weight=False)

    @cached_property
    def is_exact(self) -> bool:
        """Whether `floats` rounds nothing."""
        return all(map(_is_float, (self.constant, *self.terms.values())))

    def renumbered(self, number: Mapping[int, int]) -> Affine:
        return Affine({number[v]: weight for v, weight in self.terms.items()}, self.constant)

    def substitute(self, value: Callable[[int], Affine]) -> Affine:
        return Affine.combine(((w, value(v)) for v, w in self.terms.items()), self.constant)

    def text(self, name: Callable[[int], str]) -> str:
        factors = {variable: f"{float(weight):.6g}*" for variable, weight in self.terms.items()}
        parts = [{"1*": "", "-1*": "-"}.get(text, text) + name(v) for v, text in factors.items()]
        if self.constant or not parts:
            parts.append(f"{float(self.constant):.6g}")
        return " + ".join(parts).replace("+ -", "- ")


class _ExactFloats(Mapping[int, Fraction]):
    """Floats, each made a fraction only when it is asked for."""

    def __init__(self, floats: dict[int, float]) -> None:
        self.floats = floats

    def __getitem__(self, variable: int) -> Fraction:
        return Fraction(*self.floats[variable].as_integer_ratio())

    def __iter__(self) -> Iterator[int]:
        return iter(self.floats)

    def __len__(self) -> int:
        return len(self.floats)

    def keys(self) -> KeysView[int]:
        return self.floats.keys()


class NeuronSum(Affine):
    """A form whose coefficients are floats. A network has too many to make each a fraction."""

    terms: _ExactFloats

    def __init__(
        self, variables: Iterable[int], weights: Iterable[float], constant: Fraction
    ) -> None:
        """The variables rise, and the weights lie from 1e-150 to 1e150 in size."""
        self.terms, self.constant = (
            _ExactFloats(dict(zip(variables, weights, strict=True))),
            constant,
        )

    @cached_property
    def floats(self) -> tuple[list[float], float]:
        return list(self.terms.floats.values()), _to_float(self.constant, is_weight=False)

    @cached_property
    def is_exact(self) -> bool:
        return _is_float(self.constant)

    def renumbered(self, number: Mapping[int, int]) -> Affine:
        """They must keep their order."""
        return NeuronSum(map(number.__getitem__, self.terms), self.floats[0], self.constant)


@dataclass(frozen=True)
class Rows:
    """Affine forms in floats: matrix @ z + constant, each entry within one rounding of exact."""

    matrix: sparse.csr_array
    constant: Array
    exact: Any = False  # for each row, whether nothing was rounded
    error: Any = 0.0  # for each row, what it has lost beyond that one rounding

    @staticmethod
    def of(forms: Sequence[Affine], width: int) -> Rows:
        values = [weight for form in forms for weight in form.floats[0]]
        columns = [variable for form in forms for variable in form.terms]
        starts = np.cumsum([0, *(len(form.terms) for form in forms)])
        entries = (np.array(values, dtype=float), np.array(columns, dtype=int), starts)
        matrix = sparse.csr_array(entries, shape=(len(forms), width))
        constant = np.array([form.floats[1] for form in forms], dtype=float)
        return Rows(matrix, constant, np.array([form.is_exact for form in forms], dtype=bool))

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def errors(self) -> Array:
        return self.error + np.zeros(len(self))

    @cached_property
    def used(self) -> Array:
        """The variables that occur; `weights` has a column for each."""
        return np.unique(self.matrix.indices)

    @cached_property
    def weights(self) -> Array:
        dense = np.zeros((len(self), len(self.used)))
        rows = np.repeat(np.arange(len(self)), np.diff(self.matrix.indptr))
        dense[rows, np.searchsorted(self.used, self.matrix.indices)] = self.matrix.data
        return dense

    @cached_property
    def rounding(self) -> Array:
        """Each row's error in floats, relative to the sum of its terms' magnitudes."""
        return row_rounding(np.diff(self.matrix.indptr))

    def enclose(self, z: Interval) -> Interval:
        """Over finite intervals shaped (variables, count)."""
        return enclose_rows(self.weights, self.constant, self.rounding, z[self.used])


def _to_float(value: Fraction, is_weight: bool = True) -> float:
    """A constant term multiplies nothing, so it may be as small as it likes."""
    numerator, denominator = value.as_integer_ratio()
    size = numerator.bit_length() - denominator.bit_length()
    if size >= 500 or (numerator and is_weight and size <= -500):
        raise ModelError(
            "A coefficient of the model lies outside 1e-150 to 1e150. Rescale the variables."
        )
    return numerator / denominator


def _is_float(value: Fraction) -> bool:
    ratio = value.as_integer_ratio()
    return (ratio[0] / ratio[1]).as_integer_ratio() == ratio
