"""Compiles every loop once before the tests, whose workers would each compile them for itself."""

import importlib
import pkgutil
from concurrent.futures import ProcessPoolExecutor

import symreach
from symreach.jit.backend import machine_code
from symreach.jit.decorators import EntryPoint


def compile_loops(of_flows):
    for found in pkgutil.walk_packages(symreach.__path__, "symreach."):
        if (".dynamics.flow" in found.name) == of_flows and not found.name.endswith("__main__"):
            for value in vars(importlib.import_module(found.name)).values():
                if isinstance(value, EntryPoint) and value.__module__ == found.name:
                    machine_code(value.function)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(compile_loops, [True, False]))
