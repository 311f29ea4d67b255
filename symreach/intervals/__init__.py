"""Vectorised interval arithmetic with outward rounding."""

from symreach.intervals.interval import LIBRARY_ERROR, Interval, quietly

__all__ = ["LIBRARY_ERROR", "Interval", "quietly"]
