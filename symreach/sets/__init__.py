"""Hybrid zonotopes: their algebra and their queries."""

from symreach.sets.base import Bounds
from symreach.sets.constructors import box, polytope, sos, zonotope
from symreach.sets.hybrid_zonotope import HybridZonotope, as_set

__all__ = ["Bounds", "HybridZonotope", "as_set", "box", "polytope", "sos", "zonotope"]
