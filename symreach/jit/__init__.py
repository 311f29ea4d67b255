"""Loops that Numba compiles when they are first called, and keeps on disk.

They are written in plain Python, over scalars, records and arrays that the caller has made. They
round as IEEE 754 says, and keep infinities and NaN. Importing this does not import Numba.
"""

from symreach.jit.decorators import callback, compiled, inlined, reduction, routine, view
from symreach.jit.records import Record

__all__ = ["Record", "callback", "compiled", "inlined", "reduction", "routine", "view"]
