"""What the two ways of carrying pieces through a pipeline have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.dynamics.compiled.cells import Cells
from symreach.dynamics.compiled.pipeline import Pipeline
from symreach.sets.convex import Convex
from symreach.sets.lazy import Answer


class Front(ABC):
    """Convex pieces at one step. Unless `exact`, they cover the set, or were thinned from it."""

    exact: bool
    used: list[Array]  # for each stage, the cells that the last step went through

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def pieces(self) -> list[Convex]: ...

    @abstractmethod
    def support(self, directions: Array) -> Answer: ...

    @abstractmethod
    def contains(self, points: Array) -> Array: ...


class Engine(ABC):
    budgets: tuple[int, ...]  # of pieces, to be tried in turn

    def __init__(self, pipeline: Pipeline, cells: list[Cells], state_inputs: Array) -> None:
        self.pipeline, self.cells, self.state_inputs = pipeline, cells, state_inputs
        self.signals = np.setdiff1d(np.arange(pipeline.inputs), state_inputs)
        self.signal_box = Interval(pipeline.lower[self.signals], pipeline.upper[self.signals])
        self.output_slack = pipeline.slack(pipeline.outputs)

    @abstractmethod
    def start(self, pieces: list[Convex], exact: bool) -> Front: ...

    @abstractmethod
    def advance(self, front: Any, budget: int, thin: bool, deadline: Deadline) -> Front:
        """One step. Past about `budget` pieces they are merged, or some are dropped if `thin`."""
