"""Gets the machine code of an entry point from Numba."""

from __future__ import annotations

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import event

from symreach.common.budget import off_the_clock
from symreach.jit import cache
from symreach.jit.calls import bind_blas, bind_callback
from symreach.jit.decorators import CALLBACKS, ROUTINES
from symreach.jit.linking import OPTIONS, EntryCompiler, bind_routine
from symreach.jit.types import ArrayType

NUMBERS = {float: types.float64, int: types.int64, bool: types.boolean, type(None): types.none}
MANY_OBJECTS = 50_000

_lock = threading.Lock()
_known: set[Callable[..., Any]] = set()
_dispatchers: dict[Callable[..., Any], Callable[..., Any]] = {}


def machine_code(function: Callable[..., Any]) -> Callable[..., Any]:
    """From the cache, or else compiled now."""
    with _lock, off_the_clock(), _uncollected():
        if function not in _dispatchers:
            _dispatchers[function] = _dispatcher(function)
    return _dispatchers[function]


@contextmanager
def _uncollected() -> Iterator[None]:
    """The compiler makes millions of objects that live to its end."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
            if gc.get_count()[0] > MANY_OBJECTS:  # or else it would be due soon, on the clock
                gc.collect(1)


def _dispatcher(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(nogil=True, pipeline_class=EntryCompiler, **OPTIONS)(function)
    if folder := cache.folder(function, numba.__version__):
        others, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = others
    with event.install_listener("numba:compile", _BeforeCompiling(is_kept=bool(folder))):
        dispatcher.compile(_signature(function)[1])
    dispatcher.disable_compile()
    return dispatcher


# CPython maps and frees its stack in small chunks, thousands of times a second under a compiler.
# A frame that just overflows one large chunk gets the next size, whose other half serves all calls.
_dispatcher.__code__ = _dispatcher.__code__.replace(co_stacksize=2**17)


class _BeforeCompiling(event.Listener):
    """Called only if the cache has nothing."""

    def __init__(self, is_kept: bool) -> None:
        self._is_kept, self._thread = is_kept, threading.current_thread()

    def on_start(self, _: Any) -> None:
        if threading.current_thread() is self._thread:
            cache.announce(self._is_kept)
            _register()

    def on_end(self, _: Any) -> None:
        pass


def _register() -> None:
    for function in ROUTINES.keys() - _known:
        bind_routine(function)
    for function in CALLBACKS - _known:
        result, parameters = _signature(function)
        bind_callback(function, result(*parameters))
    if not _known:
        bind_blas()
    _known.update(ROUTINES, CALLBACKS)


def _signature(function: Callable[..., Any]) -> tuple[Any, tuple[Any, ...]]:
    hints = get_type_hints(function, include_extras=True)
    result = hints.pop("return")
    return _type_of(result), tuple(map(_type_of, hints.values()))


def _type_of(annotation: Any) -> Any:
    if annotation in NUMBERS:
        return NUMBERS[annotation]
    if get_origin(annotation) is tuple:
        return types.Tuple(list(map(_type_of, get_args(annotation))))
    if get_origin(annotation) is None:
        fields = get_type_hints(annotation, include_extras=True).values()
        return types.BaseTuple.from_types(list(map(_type_of, fields)), annotation)
    array: ArrayType = get_args(annotation)[1]
    entry = numba.from_dtype(np.dtype(getattr(array.entry, "dtype", array.entry)))
    return types.Array(entry, array.axes, "A" if array.is_view else "C", readonly=array.is_view)
