"""The constants of floating-point rounding."""

import numpy as np

EPS = float(np.finfo(float).eps)  # twice the largest relative error of one rounded operation
TINY = 1e-300  # covers underflow, which relative errors do not
