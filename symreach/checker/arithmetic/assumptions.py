"""All that the checker assumes, and the margins that follow from it.

1. Python's integers and fractions are exact, and a fraction converts to the nearest double.
2. NumPy's + - * / and square root are those of IEEE 754 doubles, rounded to nearest, with gradual
   underflow. `require_ieee` tries this before each check.
3. A sum of n products, in `sum`, `einsum` or `@`, errs no more than adding them in some order does:
   by n ROUNDING times the sum of their sizes, and by underflow.
4. NumPy's exp, log, power, sin, cos, tanh, cosh, arcsin, arctan and arcsinh, and `math.erf`, are
   within LIBRARY_ERROR of the true value, relatively, plus LEAST_NORMAL.
5. The claim's differential equation has a solution wherever its rates are defined. By Peano's
   theorem it does if they are continuous in the states, which is not checked. Only "violated" rests
   on this, and the claim's words then say so.

Nothing is assumed of `numpy.linalg`: what it returns is only a proposal.
"""

import numpy as np

ROUNDING = 2.0**-52  # twice the relative error of one operation
LIBRARY_ERROR = 2.0**-46
LEAST_NORMAL = 2.0**-1022

# A bound on an error is itself computed in floats, from terms that are not negative. This factor
# covers a million roundings in a row, and this term any number of underflows.
SAFELY = 1 + 2.0**-30
UNDERFLOW = 2.0**-800
MOST_TERMS = 500_000  # in one sum, so that SAFELY is enough


def require_ieee() -> None:
    """Some libraries switch the whole process to another rounding, or to flushing tiny numbers."""
    one, small = np.ones(16), np.full(16, LEAST_NORMAL)
    is_nearest = (one + 2.0**-53 == 1).all() and (one + 1.5 * 2.0**-53 > 1).all()
    if not (is_nearest and (small / 4 * 4 == small).all()):
        raise FloatingPointError("this process does not round as IEEE 754 does by default")
