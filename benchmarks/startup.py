"""The README's first example as a whole process: on a new installation, and afterwards."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import conclude, table, timed

ROOT = Path(__file__).parents[1]


def main() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as folder:
        without_code = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "symreach", Path(folder, "symreach"), ignore=without_code)

        def seconds(*arguments: str, repeats: int = 1) -> float:
            command, given = [sys.executable, *arguments], environment | {"MPLBACKEND": "Agg"}
            options = {"cwd": folder, "env": given, "capture_output": True}
            return timed(lambda: subprocess.run(command, check=True, **options), repeats)[0]

        seconds("-m", "compileall", "symreach")  # as pip does
        first, later = seconds("-c", example), seconds("-c", example, repeats=3)
    table(["Process", "Seconds"], [["The first", first], ["A later one", later]])
    conclude(
        {"seconds of the first": (first, 20), "the first over a later one": (first / later, 10)}
    )


if __name__ == "__main__":
    main()
