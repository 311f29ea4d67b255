"""Hybrid zonotopes: their algebra and their queries.

A `HybridZonotope` wraps a `lazy.LazySet`, which remembers how the set was made. Most queries go to
its convex pieces, and its matrices are built only on demand.

A convex piece (`convex`) has one of two forms:

    ConstrainedZonotope    generators and constraints; any piece converts to it, and LPs query it
    Polytope               vertices and a margin; needs no LP. In bulk: `kernel.polytopes.Polytopes`

A union of explicit pieces is a `unions.PieceUnion`, stored in one of four ways:

    unions.Listed          separate objects of either form: what set operations return
    unions.ZonotopeUnion   arrays of zonotopes, each cut to a box: the regions of a search
    unions.PolytopeUnion   arrays of vertices: a flowpipe whose pieces were cut and merged
    paved.Paved            cells of a subdivision tree: the sets of a bracket

The other lazy sets list their pieces only when asked:

    lazy.Plain             matrices alone, queried by branch and bound
    derived                an image, product, union or intersection, or a cut by half-spaces
    boxed.Boxed            the cut of a `PolytopeUnion` by a tube's bounds, which mostly needs no LP
    compact.Deferred       a set computed on first need: a tube's with fewer pieces, or an estimate

`unions.Unbounded`, a box with an infinite side, has no pieces.
"""

from symreach.sets.base import Bounds
from symreach.sets.constructors import box, polytope, sos, zonotope
from symreach.sets.hybrid_zonotope import HybridZonotope, as_set

__all__ = ["Bounds", "HybridZonotope", "as_set", "box", "polytope", "sos", "zonotope"]
