"""SymPy formulas to one small program of affine forms and operations."""
