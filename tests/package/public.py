"""Everything that a user can reach by name. Run it to print the signatures of a release."""

import dataclasses
import inspect
import json
from functools import cached_property

import sympy as sp

import symreach as sr

OPERATORS = {"add", "and", "call", "contains", "getitem", "iter", "len", "mul", "neg", "or"}
OPERATORS |= {"radd", "rand", "rmatmul", "rmul", "ror"}
CONSTRUCTED = ("HybridZonotope", "Network", "System")  # the library makes the other objects


def results():
    """One object of each public class, including the classes that are not exported."""
    x = sp.Symbol("x")
    system, start = sr.System({x: sp.sin(x)}), {x: (0, 1)}
    model, verdict = system.compile(start, cells=2), system.verify(start, 1, safe=x < 0.5)
    bar, network = sr.box(start), sr.Network([[[1]]], [[0]])
    parts = (model.leaves[0], verdict.tube, verdict.counterexample, bar.bounds())
    bracket = sr.System({x: x / 2}).invariant(start)
    observer = sr.System({x: x}, outputs={sp.Symbol("y"): x}).observer(start)
    things = (system, model, verdict, bracket, observer, bar, network, sr.DomainError(), *parts)
    return {type(thing).__name__: thing for thing in things}


def is_public(name):
    return not name.startswith("_") or (name.endswith("__") and name.strip("_") in OPERATORS)


def surface():
    """By dotted name: each class, function, method and property; None for a plain attribute."""
    found = {name: getattr(sr, name) for name in sr.__all__}
    for title, thing in results().items():
        found[title] = kind = type(thing)
        for base in reversed(kind.__mro__):
            if base.__module__.startswith("symreach"):
                for name, member in vars(base).items():
                    member = getattr(member, "__func__", member)
                    coded = callable(member) or isinstance(member, property | cached_property)
                    if is_public(name):
                        found[f"{title}.{name}"] = member if coded else None
        fields = (
            [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        )
        for name in filter(is_public, [*getattr(thing, "__dict__", ()), *fields]):
            found.setdefault(f"{title}.{name}", None)
    return found


def parameters(name, member):
    """What a caller passes, or None if it is not for calling."""
    if not (inspect.isfunction(member) or name in CONSTRUCTED):
        return None
    given = inspect.signature(member).parameters.values()
    return [p for p in given if p.name not in ("self", "cls")]


def signature(name, member):
    """The name, kind and default of each parameter."""
    if (given := parameters(name, member)) is None:
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in given]


if __name__ == "__main__":
    rows = [f'"{n}": {json.dumps(signature(n, m))}' for n, m in sorted(surface().items())]
    print("{\n" + ",\n".join(rows) + "\n}")
