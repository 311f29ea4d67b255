"""Marks the functions that are compiled. All but the entry points stay as they are, for Python."""

from __future__ import annotations

from collections.abc import Callable
from functools import update_wrapper
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

ROUTINES: dict[Callable[..., Any], dict[str, Any]] = {}  # with the options of each
CALLBACKS: set[Callable[..., Any]] = set()


class EntryPoint(Generic[Parameters, Result]):
    """Called from Python. It runs without the interpreter's lock."""

    def __init__(self, function: Callable[Parameters, Result]) -> None:
        self.function, self._machine_code = function, self._first_call
        update_wrapper(self, function)

    def __call__(self, *args: Parameters.args, **_: Parameters.kwargs) -> Result:
        return self._machine_code(*args)

    def _first_call(self, *args: Any) -> Result:
        from symreach.jit.backend import machine_code

        self._machine_code = machine_code(self.function)
        return self._machine_code(*args)

    def interpreted(self, *args: Parameters.args, **options: Parameters.kwargs) -> Result:
        """The same source, run by Python: for work too small to be worth loading a compiler."""
        with np.errstate(all="ignore"):
            return self.function(*args, **options)


def compiled(function: Callable[Parameters, Result]) -> EntryPoint[Parameters, Result]:
    """Its annotations, from `jit.types`, are its signature. Other arguments raise a TypeError."""
    return EntryPoint(function)


def routine(function: Function) -> Function:
    """One that compiled code may call."""
    ROUTINES[function] = {}
    return function


def inlined(function: Function) -> Function:
    """A routine of an inner loop, whose arguments would cost more to pass than to use."""
    ROUTINES[function] = {"forceinline": True}
    return function


def view(function: Function) -> Function:
    """A routine that gives part of an array. Numba allows that only where it counts references,
    though the arrays that it is given have none to count."""
    ROUTINES[function] = {"forceinline": True, "_nrt": True}
    return function


def reduction(function: Function) -> Function:
    """A routine whose sums may go in any order, and be fused with products, so as to vectorise.

    It must hold nothing but a sum or a dot product, whose error bound allows for both.
    """
    ROUTINES[function] = {"forceinline": True, "fastmath": {"reassoc", "contract"}}
    return function


def callback(function: Function) -> Function:
    """One that Python runs for compiled code. It takes and gives numbers, and may raise."""
    CALLBACKS.add(function)
    return function
