"""Answers found without symreach's own code: Arb, brute force over binaries, SciPy's solvers."""

import itertools
import pickle
from functools import reduce

import numpy as np
import sympy as sp
from flint import arb, ctx, fmpq
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint

import symreach as sr

ctx.prec = 256


def in_arb(expression, point):
    """A SymPy formula at a point given as {symbol: float or arb}."""
    if expression.is_Symbol:
        value = point[expression]
        return value if isinstance(value, arb) else arb(float(value))
    if expression.is_Rational or expression.is_Float:
        exact = sp.Rational(expression)
        return arb(fmpq(exact.p, exact.q))
    if expression in (sp.pi, sp.E):
        return arb.pi() if expression is sp.pi else arb(1).exp()
    if isinstance(expression, sp.Piecewise):
        return next(in_arb(case, point) for case, when in expression.args if holds(when, point))
    args = [in_arb(arg, point) for arg in expression.args]
    if expression.is_Add or expression.is_Mul:
        return reduce(arb.__add__ if expression.is_Add else arb.__mul__, args)
    if expression.is_Pow:
        base, power = args[0].mid(), expression.exp
        return base ** int(power) if power.is_Integer else base if base == 0 else base ** args[1]
    name = expression.func.__name__
    if name in ("Max", "Min"):
        return (max if name == "Max" else min)(arg.mid() for arg in args)
    if name == "atan2":
        return arb.atan2(*(arg.mid() for arg in args))
    if name == "Mod":
        return args[0] - args[1] * (args[0] / args[1]).mid().floor()
    if name == "Heaviside":
        return args[1] if args[0] == 0 else arb(int(args[0].mid() > 0))
    method = {"Abs": "__abs__", "sign": "sgn", "ceiling": "ceil"}.get(name, name)
    return getattr(args[0].mid(), method)()


def holds(condition, point):
    if isinstance(condition, sp.ITE):
        return holds(condition.args[1 if holds(condition.args[0], point) else 2], point)
    if isinstance(condition, sp.Rel):
        side = in_arb(condition.lhs - condition.rhs, point).mid()
        return bool(condition.func(int(side > 0) - int(side < 0), 0))
    return (
        bool(condition.func(*(holds(part, point) for part in condition.args)))
        if condition.args
        else bool(condition)
    )


def plain(given):
    """The same matrices, with no memory of how they were built."""
    return sr.HybridZonotope(given.Gc, given.Gb, given.c, given.Ac, given.Ab, given.b)


def remembered(solve):
    """Many tests put the same question to an oracle, for the same set in another form."""
    known = {}

    def once(*args, **options):
        if (key := pickle.dumps((args, options))) not in known:
            known[key] = solve(*args, **options)
        return known[key]

    return once


linprog, milp = map(remembered, (optimize.linprog, optimize.milp))


def milp_support(given, direction):
    G = np.hstack([given.Gc.toarray(), given.Gb.toarray()])
    A = np.hstack([given.Ac.toarray(), given.Ab.toarray()])
    if not G.size:  # SciPy wants a variable
        return -np.inf if given.b.any() else direction @ given.c
    weights, target = np.asarray(direction) @ G, 0.5 * (given.b + A.sum(axis=1))
    result = milp(
        -2 * weights,
        constraints=[LinearConstraint(A, target, target)] if given.nc else [],
        integrality=np.arange(G.shape[1]) >= given.ng,
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 1e-9, "presolve": False},
    )
    return -np.inf if result.status == 2 else direction @ given.c - weights.sum() - result.fun


def milp_distance(given, point):
    """In the maximum norm."""
    G = np.hstack([given.Gc.toarray(), given.Gb.toarray()])
    A = np.hstack([given.Ac.toarray(), given.Ab.toarray()])
    ones, offset = np.ones((given.dim, 1)), point - given.c + G.sum(axis=1)
    target = 0.5 * (given.b + A.sum(axis=1))
    rows = [
        LinearConstraint(np.block([[2 * G, -ones], [-2 * G, -ones]]), ub=np.r_[offset, -offset]),
        LinearConstraint(np.pad(A, ((0, 0), (0, 1))), target, target),
    ]
    width = G.shape[1]
    result = milp(
        np.eye(1, width + 1, width)[0],
        constraints=rows[: 1 + bool(given.nc)],
        integrality=np.r_[np.arange(width) >= given.ng, False],
        bounds=Bounds(0, np.r_[np.ones(width), np.inf]),
        options={"mip_rel_gap": 1e-9, "presolve": False},
    )
    return np.inf if result.status == 2 else result.fun


class Brute:
    """A small set as one constrained zonotope for each choice of its binaries."""

    def __init__(self, given):
        self.G, self.A = given.Gc.toarray(), given.Ac.toarray()
        choices = np.array(list(itertools.product([-1.0, 1.0], repeat=given.nb)))
        self.parts = [(given.c + given.Gb @ z, given.b - given.Ab @ z) for z in choices]
        self.parts = [part for part in self.parts if self._extreme(part, 0 * given.c) is not None]

    def _extreme(self, part, direction):
        result = linprog(-direction @ self.G, A_eq=self.A, b_eq=part[1], bounds=(-1, 1))
        return part[0] + self.G @ result.x if result.status == 0 else None

    def extremes(self, direction):
        return [self._extreme(part, np.asarray(direction)) for part in self.parts]

    def support(self, direction):
        return max((direction @ point for point in self.extremes(direction)), default=-np.inf)

    def distance(self, point):
        """In the maximum norm."""
        dim, width = self.G.shape
        rows = np.block([[self.G, -np.ones((dim, 1))], [-self.G, -np.ones((dim, 1))]])
        A, limits = np.pad(self.A, ((0, 0), (0, 1))), [(-1, 1)] * width + [(0, None)]
        cost = np.eye(width + 1)[-1]
        found = (
            linprog(cost, rows, np.r_[point - c, c - point], A, b, limits).fun
            for c, b in self.parts
        )
        return min(found, default=np.inf)


def random_set(random, dim=2, ng=4, nb=2, nc=1):
    """Never empty: its constraints hold at a random choice of factors."""
    Gc, Gb = random.normal(size=(dim, ng)) * 0.5, random.normal(size=(dim, nb))
    Ac, Ab = random.normal(size=(nc, ng)), random.normal(size=(nc, nb)) * 0.7
    b = Ac @ random.uniform(-0.5, 0.5, ng) + Ab @ random.choice([-1, 1], nb)
    return sr.HybridZonotope(Gc, Gb, random.normal(size=dim) * 0.5, Ac, Ab, b)
