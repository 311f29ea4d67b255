"""Records: the fields of one entry of a structured array, which a compiled loop reads by name."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from symreach.common.arrays import Array

FORMATS = {"float": "f8", "int": "i8", "bool": "?"}


class Record:
    """A subclass only declares fields. An entry of its arrays is a view, so it can be filled in."""

    dtype: ClassVar[np.dtype[Any]]

    def __init_subclass__(cls) -> None:
        fields = [(name, FORMATS[kind]) for name, kind in cls.__annotations__.items()]
        cls.dtype = np.dtype((np.record, np.dtype(fields, align=True)))

    @classmethod
    def empty(cls, *shape: int) -> Array:
        return np.empty(shape, cls.dtype)

    @classmethod
    def zeros(cls, *shape: int) -> Array:
        return np.zeros(shape, cls.dtype)

    @classmethod
    def array(cls, count: int, **fields: Any) -> Array:
        """With zeros in the fields that are not given."""
        records = cls.zeros(count)
        for name, values in fields.items():
            records[name] = values
        return records
