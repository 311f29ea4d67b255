"""Interval arithmetic, against fractions and Arb."""

import operator
from fractions import Fraction

from hypothesis import given
from hypothesis import strategies as st

from symreach.arithmetic.interval import Interval, quietly

finite = st.floats(-1e150, 1e150)


@given(
    finite, finite, st.sampled_from([operator.add, operator.sub, operator.mul, operator.truediv])
)
def test_arithmetic_holds_the_exact_result_and_little_else(a, b, operation):
    if operation is operator.truediv and abs(b) < 1e-150:
        b = 3.0
    result = quietly(operation)(Interval.of(a), Interval.of(b))
    exact = operation(Fraction(a), Fraction(b))
    assert Fraction(float(result.lo)) <= exact <= Fraction(float(result.hi))
    assert result.hi - result.lo <= 1e-14 * abs(float(exact)) + 1e-140
