"""Random temporal formulas as nested tuples, and their meaning by its definition."""

import math
from fractions import Fraction

import sympy as sp

import symreach as sr

CONNECTIVES = {"and": sp.And, "or": sp.Or, "implies": sp.Implies, "xor": sp.Xor}


def random_formula(random, atoms, depth, ends=(0, 1, 2, 3), least_width=0):
    if not depth or random.random() < 0.1:
        return "atom", int(random.integers(atoms))
    kinds = ["always", "eventually", "until"] * 3 + ["not", "not", *CONNECTIVES]
    kind = kinds[random.integers(len(kinds))]
    count = 1 + (kind not in ("always", "eventually", "not"))
    parts = [random_formula(random, atoms, depth - 1, ends, least_width) for _ in range(count)]
    if kind in ("not", *CONNECTIVES):
        return kind, *parts
    first, last = sorted(ends[i] for i in random.integers(len(ends), size=2))
    return kind, *parts, first, max(last, first + least_width)


def in_sympy(formula, atoms, unit=1):
    kind, *parts = formula
    if kind == "atom":
        return atoms[parts[0]]
    if kind == "not":
        return sp.Not(in_sympy(parts[0], atoms, unit))
    if kind in CONNECTIVES:
        return CONNECTIVES[kind](*(in_sympy(part, atoms, unit) for part in parts))
    window = tuple(Fraction(end) * unit for end in parts[-2:])
    return getattr(sr, kind)(*(in_sympy(part, atoms, unit) for part in parts[:-2]), window)


def looks_ahead(condition, unit=1):
    """Of the SymPy form, from which SymPy may have dropped a part."""
    own = Fraction(str(condition.args[-1])) / unit if hasattr(type(condition), "sign") else 0
    parts = [part for part in condition.args if isinstance(part, sp.logic.boolalg.Boolean)]
    return own + max((looks_ahead(part, unit) for part in parts), default=0)


def holds(formula, truths, now, fine=1, wanted=True):
    """Whether it is as `wanted` at a time. `truths[i][atom]` is at the time i / fine.

    What must happen does so at a whole time, and what must hold does so at them all.
    """
    kind, *parts = formula

    def at(part, when=now, way=wanted):
        return holds(part, truths, when, fine, way)

    if kind == "atom":
        return truths[now][parts[0]] == wanted
    if kind == "not":
        return at(parts[0], way=not wanted)
    if kind in ("and", "or"):
        return (all if (kind == "and") == wanted else any)(map(at, parts))
    if kind == "implies":
        return at(("or", ("not", parts[0]), parts[1]))
    if kind == "xor":
        return any(
            at(parts[0], way=way) and at(parts[1], way=way != wanted) for way in (True, False)
        )
    window = range(now + math.ceil(parts[-2] * fine), now + math.floor(parts[-1] * fine) + 1)
    samples = [i for i in window if not i % fine]
    if kind == "until" and wanted:
        return any(at(parts[1], i) and all(at(parts[0], j) for j in range(now, i)) for i in samples)
    if kind == "until":
        return all(
            at(parts[1], i) or any(at(parts[0], j) for j in range(now, i) if not j % fine)
            for i in window
        )
    if (kind == "always") == wanted:
        return all(at(parts[0], i) for i in window)
    return any(at(parts[0], i) for i in samples)


def meets(formula, kind, truths, ahead, fine=1):
    times = range(math.floor(len(truths) - 1 - ahead * fine) + 1)
    if kind == "goal":
        return any(holds(formula, truths, i, fine) for i in times[::fine])
    return all(holds(formula, truths, i, fine) for i in times)
