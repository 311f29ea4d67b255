"""An array whose last axis can also be indexed by symbol or name."""

from __future__ import annotations

from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.common.ranges import name_of


class _Labelled(np.ndarray):
    names: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        *leading, last = key if isinstance(key, tuple) and key else (..., key)
        if isinstance(last, str) or (hasattr(last, "free_symbols") and not last.is_number):
            if name_of(last) not in self.names:
                raise KeyError(last)
            key = (*leading, self.names.index(name_of(last)))
        result = np.asarray(self)[key]
        return result[()] if isinstance(result, np.ndarray) and not result.ndim else result

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> Any:
        return labelled, (np.asarray(self), self.names)

    def __reduce_ex__(self, _: Any) -> Any:
        return self.__reduce__()

    def copy(self, *_: Any, **__: Any) -> Any:
        return labelled(self, self.names)

    __copy__ = __deepcopy__ = copy

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def labelled(values: Any, names: tuple[str, ...]) -> Array:
    array = np.array(values, dtype=float).view(_Labelled)
    array.names = names
    return array
