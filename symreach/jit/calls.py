"""The calls that compiled code makes to Python and to BLAS.

Both go by name, so that the machine code holds no address and can be kept.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from symreach.jit import blas
from symreach.jit.linking import bind

DGEMM = "symreach_dgemm"
llvmlite.binding.add_symbol(DGEMM, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def bind_callback(function: Callable[..., Any], signature: Any) -> None:
    """Numba's `objmode` does the same, but compiles again in each process."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        objects = list(map(python.from_native_value, signature.args, args))
        owner = python.import_module(
            context.insert_const_string(builder.module, function.__module__)
        )
        answer = python.call_method(owner, function.__name__, objects)
        for own in (owner, *objects):
            python.decref(own)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, answer)):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)
        value = python.to_native_value(signature.return_type, answer).value
        python.decref(answer)
        python.gil_release(lock)
        return value

    bind(function, lambda *_: signature, generate)


def bind_blas() -> None:
    bind(blas.product, types.none, _matrix_product)


def _matrix_product(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """BLAS stores by columns, so it is asked for the transpose."""
    out, left, right = (
        context.make_array(signature.args[i])(context, builder, args[i]) for i in range(3)
    )
    (rows, inner, columns), adds = cgutils.unpack_tuple(builder, args[3]), args[4]

    def address(value: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, value), cgutils.voidptr_t)

    def count(value: Any) -> Any:
        return address(builder.trunc(value, cgutils.int32_t))

    def data(array: Any) -> Any:
        return builder.bitcast(array.data, cgutils.voidptr_t)

    def stride(array: Any) -> Any:
        return count(builder.extract_value(array.shape, 1))

    plain = address(cgutils.int8_t(ord("N")))
    one, kept = address(ir.DoubleType()(1.0)), address(builder.uitofp(adds, ir.DoubleType()))
    operands = [plain, plain, count(columns), count(rows), count(inner), one]
    operands += [data(right), stride(right), data(left), count(inner), kept, data(out), stride(out)]
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(operands))
    builder.call(cgutils.get_or_insert_function(builder.module, kind, DGEMM), operands)
    return context.get_dummy_value()
