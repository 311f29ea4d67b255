"""Array types and floating-point constants shared by every part."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)  # twice the largest relative error of one rounded operation
TINY = 1e-300  # covers underflow, which relative errors do not
