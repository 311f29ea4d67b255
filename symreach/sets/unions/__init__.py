"""Unions of convex pieces that are at hand, as objects or in bulk arrays."""

from symreach.sets.unions.base import PieceUnion
from symreach.sets.unions.listed import Listed
from symreach.sets.unions.polytopes import PolytopeUnion
from symreach.sets.unions.unbounded import Unbounded
from symreach.sets.unions.zonotopes import ZonotopeUnion

__all__ = ["Listed", "PieceUnion", "PolytopeUnion", "Unbounded", "ZonotopeUnion"]
