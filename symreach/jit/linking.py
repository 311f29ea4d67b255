"""Compiles routines, so that each entry point is optimised once, as a whole.

Numba would optimise every routine together with all that it calls, and make machine code of that.
Down a chain of calls, the same work would be done many times over.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite.binding import Linkage
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from symreach.jit.decorators import ROUTINES

# Nothing is allocated, so no references are counted. Division by zero gives an infinity.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}


def bind(function: Callable[..., Any], typer: Callable[..., Any], generate: Any) -> None:
    """In compiled code, a call has the signature that `typer` gives, and `generate` writes it."""

    class Template(AbstractTemplate):
        key = function

        def generic(self, args: Any, _: Any) -> Any:
            return typer(*map(types.unliteral, args))

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(generate)


def bind_routine(function: Callable[..., Any]) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        found = _routine(function, signature.args)
        context.add_linking_libs([found.library])
        return context.call_internal(builder, found.fndesc, signature, args)

    bind(function, lambda *args: _routine(function, args).signature, generate)


@cache
def _routine(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    flags, context = compiler.Flags(), cpu_target.target_context
    options = {"nopython": True, "no_cpython_wrapper": True} | OPTIONS | ROUTINES[function]
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = True
    library = _RoutineLibrary(context.codegen(), function.__qualname__)
    typing = cpu_target.typing_context
    return compiler.compile_extra(typing, context, function, args, None, flags, {}, library)


class _RoutineLibrary(JITCodeLibrary):
    """It holds one routine, and only lists what that calls."""

    def finalize(self) -> None:
        self._finalized = True


class _EntryLibrary(JITCodeLibrary):
    def finalize(self) -> None:
        called: dict[Any, None] = {}
        _list_callees(self, called)
        # Callers go first, since the linker takes only what has been asked for.
        self._linking_libraries = [*reversed(called)]
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal  # so that unused arguments are not passed
        super()._optimize_final_module()


def _list_callees(library: Any, found: dict[Any, None]) -> None:
    """Each after all that it calls."""
    for callee in library._linking_libraries:
        if callee not in found:
            if isinstance(callee, _RoutineLibrary):
                _list_callees(callee, found)
            found[callee] = None


class EntryCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _EntryLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)
