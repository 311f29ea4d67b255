"""Saving and loading. The format is chosen by the file's suffix."""

from symreach.io.files import load

__all__ = ["load"]
