"""Stand-ins for the functions that never ask a traced value what to do.

`numpy.zeros` must give an array that can hold one, and `math.sin` and `max` must take one. Nothing
in NumPy or `math` is replaced: while a function is traced, those modules answer its code, in its
thread, with a stand-in, and everyone else with the real thing. Names that the user's modules have
imported from them are replaced, by stand-ins that are the real thing to other threads.
"""

from __future__ import annotations

import builtins
import dis
import inspect
import math
import pathlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial, reduce
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from symreach.model.expressions import tree
from symreach.model.tracing.array_functions import by_formulas, exact
from symreach.model.tracing.calls import call
from symreach.model.tracing.elementwise import HEADS, OF_NUMBERS
from symreach.model.tracing.values import (
    TracedRun,
    has_formulas,
    lifted,
    objects,
    plain,
    refuse,
    this_thread,
)

MODULES = (np, np.linalg, math)
NEVER_THE_USERS = {"numpy", "scipy", "sympy", "symreach"}
ATTRIBUTE_READS = ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
Namespace = dict[str, Any]
_LOCK = threading.RLock()  # one function is traced at a time

OF_MATH: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in OF_NUMBERS if hasattr(np, name) and name != "remainder"},
    **{head: getattr(np, name) for name, head in HEADS.items() if name.startswith("arc")},
    "erf": lambda x: lifted(by_formulas(partial(tree, "erf"), exact(x))),
    "erfc": lambda x: lifted(by_formulas(partial(tree, "erfc"), exact(x))),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(_exactly(base)),
    "pow": np.power,
    "hypot": lambda *sides: call(np.linalg.norm, sides),
    "dist": lambda p, q: call(np.linalg.norm, _exactly(p) - _exactly(q)),
    "fsum": partial(call, np.sum),
    "prod": partial(call, np.prod),
}


def _exactly(thing: Any) -> Any:
    return lifted(exact(thing))


def _of_math(function: Any, *args: Any, **kwargs: Any) -> Any:
    if not has_formulas(args):
        return function(*args, **kwargs)
    if function.__name__ not in OF_MATH:
        refuse(f"math.{function.__name__} cannot be traced. Write it with NumPy's functions.")
    return OF_MATH[function.__name__](*args, **kwargs)


def _extreme(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Python's `min` or `max`."""
    items = list(args[0]) if len(args) == 1 else list(args)
    if kwargs.get("key") or not (has_formulas(items) and all(np.size(x) == 1 for x in items)):
        return function(items, **kwargs)
    return reduce(np.maximum if function is max else np.minimum, items)


class _StandIn:
    """For a function, or for an object such as `numpy.r_`."""

    def __init__(self, real: Any, run: Callable[..., Any]) -> None:
        self.__wrapped__, self._run = real, run

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if this_thread.recording is None:
            return self.__wrapped__(*args, **kwargs)
        return self._run(self.__wrapped__, *args, **kwargs)

    def __getitem__(self, key: Any) -> Any:
        if this_thread.recording is None:
            return self.__wrapped__[key]
        parts = key if isinstance(key, tuple) else (key,)
        return lifted(
            self.__wrapped__[tuple(objects(x) if has_formulas(x) else plain(x) for x in parts)]
        )

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.__wrapped__, name)
        return _StandIn(found, call) if name in ("reduce", "accumulate", "outer") else found

    def __eq__(self, other: object) -> bool:
        return other is self or other is self.__wrapped__

    def __hash__(self) -> int:
        return hash(self.__wrapped__)


def _stand_ins() -> dict[int, _StandIn]:
    """By the identity of the real thing. A class has none, since it may be used as a type."""
    found = {id(real): _StandIn(real, call) for real in (np.r_, np.c_)}
    for module in MODULES:
        for name, real in list(vars(module).items()):
            if callable(real) and not isinstance(real, type) and not name.startswith("_"):
                found[id(real)] = _StandIn(real, _of_math if module is math else call)
    return found


def _namespace_of(function: Any) -> Namespace:
    while isinstance(function, partial):
        function = function.func
    function = inspect.unwrap(function)
    return getattr(
        function if inspect.isroutine(function) else function.__call__, "__globals__", {}
    )


def _package(namespace: Namespace) -> str:
    return str(namespace.get("__name__")).partition(".")[0]


class UserCode:
    """The traced function's own package, and whatever is neither installed nor part of Python."""

    def __init__(self, function: Any) -> None:
        self._own = _namespace_of(function)

    def __contains__(self, namespace: Namespace) -> bool:
        package = _package(namespace)
        if package in NEVER_THE_USERS or package in sys.stdlib_module_names:
            return False
        folders = pathlib.PurePath(str(namespace.get("__file__"))).parts
        return package == _package(self._own) or not {"site-packages", "dist-packages"} & {*folders}

    def namespaces(self) -> list[Namespace]:
        modules = [m for m in list(sys.modules.values()) if type(m) is ModuleType]
        loaded = [vars(m) for m in modules if str(vars(m).get("__file__")).endswith(".py")]
        every = {id(own): own for own in (self._own, *loaded)}
        return [own for own in every.values() if own in self]


def _attribute_reads(code: CodeType) -> dict[int, str]:
    """The name that each instruction reads, by its offset."""
    steps = dis.get_instructions(code)
    return {step.offset: step.argval for step in steps if step.opname in ATTRIBUTE_READS}


def _answering(kind: Any, stand_ins: dict[int, _StandIn], users: UserCode) -> type:
    """A class for a module, which looks at who asks for an attribute."""
    reads = cache(_attribute_reads)

    def attribute(module: ModuleType, name: str) -> Any:
        real = kind.__getattribute__(module, name)
        if this_thread.recording is None or id(real) not in stand_ins:
            return real
        asker = sys._getframe(1)
        # A module that is being imported would keep the stand-in for good.
        if asker.f_globals not in users or asker.f_code.co_name == "<module>":
            return real
        # Compiled code has no frame, so it seems to be its caller, and may crash on our arrays.
        return stand_ins[id(real)] if reads(asker.f_code).get(asker.f_lasti) == name else real

    return type(kind.__name__, (kind,), {"__getattribute__": attribute, "__slots__": ()})


def _put_back(namespace: Namespace, name: str, stand_in: _StandIn, was_there: bool) -> None:
    if namespace.get(name) is not stand_in:  # the function has assigned to it
        return
    if was_there:
        namespace[name] = stand_in.__wrapped__
    else:
        del namespace[name]


@contextmanager
def standing_in(function: Any, recording: TracedRun) -> Iterator[Callable[..., Any]]:
    """Gives the function, or its stand-in if it is one of NumPy's."""
    users, stand_ins = UserCode(function), _stand_ins()
    extremes = {name: _StandIn(getattr(builtins, name), _extreme) for name in ("min", "max")}
    with _LOCK, ExitStack() as undo:
        for namespace in users.namespaces():
            imported = {
                k: stand_ins[id(x)] for k, x in namespace.copy().items() if id(x) in stand_ins
            }
            built_in = {name: own for name, own in extremes.items() if name not in namespace}
            for name, stand_in in (imported | built_in).items():
                undo.callback(_put_back, namespace, name, stand_in, name in namespace)
                namespace[name] = stand_in
        for module in MODULES:
            undo.callback(setattr, module, "__class__", type(module))
            module.__class__ = _answering(type(module), stand_ins, users)
        undo.callback(setattr, this_thread, "recording", this_thread.recording)
        this_thread.recording = recording
        yield stand_ins.get(id(function), function)
