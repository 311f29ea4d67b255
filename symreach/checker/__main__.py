"""`python -m symreach.checker FILE`; or `python FOLDER FILE` for a copy of this folder."""

import importlib
import sys
from pathlib import Path

if __name__ == "__main__":
    folder = Path(__file__).resolve().parent
    if not __package__:
        sys.path[0] = str(folder.parent)
    sys.exit(importlib.import_module(f"{__package__ or folder.name}.command").main())
