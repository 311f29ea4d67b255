"""The package as a whole: its imports, its wheel and its demo."""

import ast
import os
import re
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import symreach as sr
import symreach.algorithms

ROOT = Path(__file__).parents[2]
LAYERS = [
    {"system", "plot", "io"},
    {"results"},
    {"algorithms"},
    {"dynamics"},
    {"model"},
    {"sets"},
    {"solve"},
    {"kernel"},
    {"program"},
    {"arithmetic"},
    {"jit"},
    {"common", "errors"},
    {"checker"},
]


def python(*args, cwd, **environment):
    return subprocess.run(
        [sys.executable, *args],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )


def is_for_annotations(node):
    return isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"


def imports():
    """Each part of the package, with each module that it imports."""
    for file in ROOT.glob("symreach/**/*.py"):
        part = file.relative_to(ROOT).parts[1].removesuffix(".py")
        tree = ast.parse(file.read_text("utf-8"))
        tree.body = [node for node in tree.body if not is_for_annotations(node)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom) and not part.startswith("__"):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((part, (prefix + alias.name).split(".")) for alias in node.names)


def test_imports_point_one_way():
    level = {part: -i for i, layer in enumerate(LAYERS) for part in layer}
    upwards = [
        (part, module)
        for part, module in imports()
        if module[0] == "symreach" and level[module[1]] > level[part]
    ]
    assert not upwards


def test_algorithms_import_only_those_that_their_docstring_lists_later():
    order = re.findall(r"^\| `(\w+)`", symreach.algorithms.__doc__, re.MULTILINE)
    folders = {file.parent.name for file in ROOT.glob("symreach/algorithms/*/__init__.py")}
    assert set(order) == folders, "list each folder in algorithms/__init__.py"
    for file in ROOT.glob("symreach/algorithms/*/**/*.py"):
        own = order.index(file.relative_to(ROOT).parts[2])
        used = re.findall(r"^from symreach\.algorithms\.(\w+)", file.read_text("utf-8"), re.M)
        assert not set(used) & set(order[:own]), file


def test_only_the_readers_of_formulas_know_sympy():
    knowing = {
        file.relative_to(ROOT / "symreach").as_posix()
        for file in ROOT.glob("symreach/**/*.py")
        if re.search(r"^(import|from) sympy", file.read_text("utf-8"), re.MULTILINE)
    }
    entries = {f"algorithms/hybrid_zonotope/{name}.py" for name in ("graphs", "conditions")}
    entries.add("__main__.py")
    assert {file for file in knowing if not file.startswith("model/")} == entries


@pytest.mark.parametrize("in_checker", [False, True], ids=["library", "checker"])
def test_no_two_classes_of_one_program_share_a_name(in_checker):
    names = Counter(
        node.name
        for file in ROOT.glob("symreach/**/*.py")
        for node in ast.parse(file.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef) and ("checker" in file.parts) == in_checker
    )
    assert not [name for name, count in names.items() if count > 1]


def test_each_kernel_file_has_a_test_file():
    own = {file.stem for file in ROOT.glob("symreach/kernel/[a-z]*.py")}
    assert {f"test_{name}" for name in own} <= {f.stem for f in ROOT.glob("tests/kernel/*.py")}


MARGINS = {"EPS", "TINY", "LIBRARY_ERROR", "HULL_ERROR", "finfo", "nextafter", "spacing", "ulp"}


def epsilons(source):
    """The lines that name a rounding constant, or have a tiny number that is not explained.

    A heuristic's threshold is a commented constant of its module, or a field's default.
    """
    tree, lines = ast.parse(source), source.splitlines()
    classes = [node.body for node in tree.body if isinstance(node, ast.ClassDef)]
    explained = {
        part
        for node in (*tree.body, *(field for body in classes for field in body))
        if isinstance(node, ast.Assign | ast.AnnAssign)
        and any("#" in line for line in lines[node.lineno - 2 : node.end_lineno])
        for part in ast.walk(node)
    }
    for node in ast.walk(tree):
        names = {getattr(node, key, None) for key in ("id", "attr", "name")}
        value = node.value if isinstance(node, ast.Constant) else None
        if names & MARGINS or (
            isinstance(value, float) and 0 < value < 1e-5 and node not in explained
        ):
            yield node.lineno


def test_only_the_kernel_adds_an_epsilon():
    assert list(epsilons("\nA = 1e-9  # why\n\nB = 1e-9\ndef f(x):\n    return x * EPS")) == [4, 6]
    proving = {"kernel", "arithmetic", "checker"}  # the checker has margins of its own
    files = [f for f in ROOT.glob("symreach/**/*.py") if not proving & {*f.relative_to(ROOT).parts}]
    assert not [(f.name, line) for f in files for line in epsilons(f.read_text("utf-8"))]


def test_importing_loads_neither_matplotlib_nor_a_solver(tmp_path):
    loaded = python("-c", "import sys, symreach; print(*sys.modules)", cwd=tmp_path).stdout.split()
    assert "symreach.system" in loaded
    assert not {"matplotlib", "ortools", "scipy.optimize", "onnx", "tqdm"} & set(loaded)
    assert "symreach.checker" not in loaded


def test_the_demo_runs_from_a_wheel(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", str(tmp_path), cwd=ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "symreach/py.typed" in wheel.namelist()
        assert f"symreach-{sr.__version__}.dist-info/METADATA" in wheel.namelist()
        wheel.extractall(site := tmp_path / "site")
    where = "import symreach; print(symreach.__file__)"
    assert python("-c", where, cwd=tmp_path, PYTHONPATH=str(site)).stdout.startswith(str(site))

    rows = python("-m", "symreach", "demo", cwd=tmp_path, PYTHONPATH=str(site)).stdout.splitlines()
    printed = np.array([row.split()[1:] for row in rows[1:14]], dtype=float)
    assert np.allclose(
        printed[:, 1::2], sr.load(tmp_path / "pendulum.npz").bounds().upper, atol=1e-4
    )
    assert 0.2522 < printed[12, 3] <= 0.3
    assert (tmp_path / "pendulum.png").read_bytes().startswith(b"\x89PNG")
