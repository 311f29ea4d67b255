"""The annotations from which a compiled function gets its one signature.

Numbers are `float`, `int` and `bool`. A `NamedTuple` may hold those, and arrays that are not views.
"""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple

from symreach.common.arrays import Array


class ArrayType(NamedTuple):
    entry: Any  # a number's type, or a `Record`
    axes: int = 1
    is_view: bool = False  # with any strides, and only to be read


Vector = Annotated[Array, ArrayType(float)]
Matrix = Annotated[Array, ArrayType(float, 2)]
Matrices = Annotated[Array, ArrayType(float, 3)]
Indices = Annotated[Array, ArrayType(int)]

VectorView = Annotated[Array, ArrayType(float, 1, True)]
MatrixView = Annotated[Array, ArrayType(float, 2, True)]
MatricesView = Annotated[Array, ArrayType(float, 3, True)]
IndicesView = Annotated[Array, ArrayType(int, 1, True)]
Flags = Annotated[Array, ArrayType(bool)]
FlagsView = Annotated[Array, ArrayType(bool, 1, True)]
