"""Invariant sets and basins of affine systems, as polytopes in whole numbers."""
