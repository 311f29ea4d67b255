"""The user's SymPy symbols as JSON, so that a loaded system takes conditions in the same ones.

They are rebuilt by their constructors alone: no text is parsed.
"""

from __future__ import annotations

from typing import Any

import sympy as sp
from sympy.core.assumptions import _assume_defined
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from symreach.errors import FormatError
from symreach.model.expressions import Expr, parts_of

MOST_SIZE = 10**6  # of an index, a side or the order of a derivative
RELATIONS = {"<": sp.Lt, "<=": sp.Le, "==": sp.Eq, "!=": sp.Ne, ">=": sp.Ge, ">": sp.Gt}


def _facts(given: Any) -> dict[str, bool]:
    return {
        key: bool(x) for key, x in sorted(given.items()) if key in _assume_defined and x is not None
    }


def symbol_row(symbol: Any) -> list[Any]:
    if isinstance(symbol, sp.Dummy):
        return ["Dummy", symbol.name, _facts(symbol.assumptions0), str(symbol.dummy_index)]
    if type(symbol) is sp.Symbol:
        return ["Symbol", symbol.name, _facts(symbol.assumptions0)]
    if isinstance(symbol, sp.Integer):
        return ["Integer", int(symbol)]
    if isinstance(symbol, AppliedUndef):
        return [
            "Function",
            symbol.name,
            _facts(symbol.func._kwargs),
            list(map(symbol_row, symbol.args)),
        ]
    if isinstance(symbol, sp.Derivative):
        orders = [[symbol_row(along), int(order)] for along, order in symbol.variable_count]
        return ["Derivative", symbol_row(symbol.expr), orders]
    if isinstance(symbol, MatrixElement):
        matrix = symbol.parent
        return [
            "MatrixElement",
            matrix.name,
            list(map(int, matrix.shape)),
            [int(symbol.i), int(symbol.j)],
        ]
    if isinstance(symbol, sp.Indexed):
        base, indices = symbol.base, list(map(int, symbol.indices))
        shape = base.shape and list(map(symbol_row, base.shape))
        return ["Indexed", symbol_row(base.label), _facts(base.assumptions0), shape, indices]
    raise FormatError(f"The variable {symbol} is of a kind that cannot be saved. Use a Symbol.")


def _whole(value: Any) -> Any:
    if type(value) is not int or abs(value) > MOST_SIZE:
        raise FormatError("a symbol has an index that is not a small whole number.")
    return sp.Integer(value)


def _name(value: Any) -> str:
    if not isinstance(value, str):
        raise FormatError("a symbol's name is not text.")
    return value


def symbol_of(row: list[Any]) -> Any:
    match row:
        case ["Dummy", name, facts, index]:
            return sp.Dummy(_name(name), dummy_index=int(index), **_facts(facts))
        case ["Symbol", name, facts]:
            return sp.Symbol(_name(name), **_facts(facts))
        case ["Integer", value]:
            return _whole(value)
        case ["Function", name, facts, args]:
            return sp.Function(_name(name), **_facts(facts))(*map(symbol_of, args))
        case ["Derivative", moving, orders]:
            return sp.Derivative(symbol_of(moving), *((symbol_of(x), _whole(n)) for x, n in orders))
        case ["MatrixElement", name, [rows, columns], [i, j]]:
            return sp.MatrixSymbol(_name(name), _whole(rows), _whole(columns))[_whole(i), _whole(j)]
        case ["Indexed", label, facts, shape, indices]:
            sides = shape and tuple(map(symbol_of, shape))
            return sp.IndexedBase(symbol_of(label), sides, **_facts(facts))[
                tuple(map(_whole, indices))
            ]
    raise FormatError("a symbol is of an unknown kind.")


def shown(whole: Expr, symbols: dict[str, Any]) -> Any:
    """A tree as SymPy prints it. Nothing is evaluated, and it is never read back."""
    done: dict[Expr, Any] = {}
    for part in parts_of(whole):
        head, args = part.head, [done[arg] for arg in part.args]
        if head == "Variable":
            done[part] = symbols.get(part.name) or sp.Symbol(part.name)
        elif part.value is not None:
            exact = sp.Rational(*part.value.as_integer_ratio())
            done[part] = sp.Float(exact, 15) if head == "Float" else exact
        elif head in ("Add", "Mul", "Pow", *RELATIONS):
            done[part] = (RELATIONS.get(head) or getattr(sp, head))(*args, evaluate=False)
        elif head == "Piecewise":
            cases = map(sp.Tuple, args[::2], args[1::2])
            done[part] = sp.Function(head)(*cases)
        elif head == "Network":
            done[part] = sp.Function("net")(*args, sp.Symbol(f"output {part.data[1]}"))
        elif head == "Table":
            done[part] = sp.Function("interp")(*args, sp.Symbol(part.data.summary))
        elif args:
            done[part] = sp.Function(part.data[0].name if head == "Registered" else head)(*args)
        else:
            done[part] = sp.Symbol(str(part))
    return done[whole]
