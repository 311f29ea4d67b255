"""When loops are compiled, where they are kept, and what they keep of IEEE 754."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.dynamics.flow import instant, integrator
from symreach.jit import cache, compiled, reduction
from symreach.jit.types import Vector

pytestmark = pytest.mark.slow

LOOP = """
from parts import scaled
from symreach.jit import compiled

@compiled
def loop(x: float) -> float:
    return scaled(x)

print(loop(1.0))
"""
PART = """
from symreach.jit import routine
FACTOR = {}

@routine
def scaled(x):
    return FACTOR {} x
"""
PAPER = """
import sys, sympy as sp, symreach as sr
x1, x2, u = sp.symbols("x1 x2 u")
law = sr.saturate(-17.60 * x1 - 5.61 * x2, -20, 20)
system = sr.System({x1: x1 + 0.1 * x2, x2: sp.sin(x1) + x2 + 0.1 * u}, control={u: law})
model = system.compile({x1: (-4, 4), x2: (-8, 8)}, cells=20)
tube = model.reach({x1: (-sp.pi, sp.pi), x2: (-0.1, 0.1)}, 12)
tube.bounds(), tube.save("tube.npz")
(sr.load("tube.npz")[3] + sr.box([0, 0], [1, 1])).bounds()
print("numba" in sys.modules)
"""


def run(folder, code, **environment):
    (folder / "script.py").write_text(code)
    command, given = [sys.executable, "-B", "script.py"], os.environ | environment
    done = subprocess.run(
        command, cwd=folder, env=given, capture_output=True, text=True, check=True
    )
    return done.stdout.strip(), done.stderr.splitlines()


def test_a_loop_is_compiled_with_one_notice_and_again_only_when_what_it_reads_changes(tmp_path):
    notice = ["symreach is compiling its inner loops, once for this installation."]
    turns = [(2.0, "*", "2.0", notice), (2.0, "*", "2.0", []), (3.0, "*", "3.0", notice)]
    for factor, operator, *expected in [*turns, (3.0, "+", "4.0", notice)]:
        (tmp_path / "parts.py").write_text(PART.format(factor, operator))
        script = tmp_path / "loop.py"
        if not script.exists():
            script.write_text(LOOP)
        assert [*run(tmp_path, "import loop", NUMBA_CACHE_DIR=str(tmp_path))] == expected


def test_the_paper_s_example_files_and_set_algebra_load_no_compiler(tmp_path):
    assert run(tmp_path, PAPER) == ("False", [])


def halved(x: float) -> float:
    return x / 2


def test_code_is_kept_in_the_user_s_cache_if_the_package_cannot_be_written(tmp_path, monkeypatch):
    (blocked := tmp_path / "file").touch()  # permissions would not stop an administrator
    monkeypatch.setattr(cache, "PACKAGE", blocked)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path / "user"))
    assert compiled(halved)(3.0) == 1.5
    assert list((tmp_path / "user" / "symreach").rglob("*.nbc"))


def test_with_nowhere_to_write_a_loop_runs_and_its_compiling_is_off_the_clock(
    monkeypatch, clock, capsys
):
    def announce(is_kept):
        clock.now += 100
        cache_announce.__wrapped__(is_kept)

    cache_announce, deadline = cache.announce, Deadline(1)
    monkeypatch.setattr(cache, "_roots", lambda: iter([Path(os.devnull)]))
    monkeypatch.setattr(cache, "announce", announce)

    @compiled
    def doubled(x: float) -> float:
        return 2 * x

    assert doubled(2.0) == 4 and clock.now >= 100 and deadline.remaining == 1
    assert "no folder to keep them in" in capsys.readouterr().err


@reduction
def total(values: Array) -> float:
    found = 0.0
    for value in values:
        found += value
    return found


@compiled
def findings(values: Vector) -> tuple[bool, bool, float, float]:
    own = total(values)
    return own != own, own == np.inf, 1 / values[0], (values[1] + 1.0) - 1.0


def test_infinities_nan_and_rounding_survive_beside_sums_that_are_reordered():
    values = np.r_[0.0, 1e-20, np.ones(100)]
    assert findings(values) == (False, False, np.inf, 0.0)
    assert findings(np.r_[values, np.inf])[:2] == (False, True)
    assert findings(np.r_[np.inf, values, -np.inf])[:2] == (True, False)


def test_a_name_that_is_bound_to_another_routine_changes_the_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    before = cache.folder(integrator._integrate.function, "any")
    monkeypatch.setattr(instant, "greater", instant.lesser)
    assert cache.folder(integrator._integrate.function, "any") != before
