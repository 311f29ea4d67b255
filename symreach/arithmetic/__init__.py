"""Floats with directed rounding: intervals, affine rows and lookup tables. All of it is trusted."""
