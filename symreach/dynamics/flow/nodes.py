"""The nodes of a flow's step, numbered through its stages, and the errors that name them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symreach.dynamics.flow.orbits import StoppedError
from symreach.dynamics.map import Map
from symreach.dynamics.protocol import at_step
from symreach.errors import DomainError


@dataclass(frozen=True)
class FlowNodes:
    """Those of the sample, of the rates and of the monitor; last, one for a lost solution."""

    sample: Map
    rates: Map
    monitor: Map | None

    @property
    def first_of_rates(self) -> int:
        return self.sample.schedule.size

    @property
    def first_of_monitor(self) -> int:
        return self.first_of_rates + self.rates.schedule.size

    @property
    def lost(self) -> int:
        return self.first_of_monitor + (self.monitor.schedule.size if self.monitor else 0)

    def _stage(self, node: int) -> tuple[Map | None, int]:
        """The map that has a node, and its number there."""
        firsts = 0, self.first_of_rates, self.first_of_monitor, self.lost
        stages = zip((self.sample, self.rates, self.monitor, None), firsts, strict=True)
        return [(stage, node - first) for stage, first in stages if node >= first][-1]

    def requirement(self, step: int, node: int) -> str | None:
        stage, own = self._stage(node)
        if stage is not self.rates:
            return stage.requirement(step, own) if stage else None
        found = self.rates.schedule.program.node(own)
        if not found.operation.is_partial:
            return None
        return f"Between steps {step} and {step + 1}, {found.complaint()}"

    def describe(self, step: int, node: int) -> str:
        stage, own = self._stage(node)
        return stage.describe(step, own) if stage else f"the solution after step {step}"

    def stopped(self, step: int, stop: StoppedError, dt: float, states: int) -> DomainError:
        """The error for a real solution that ends within a step. It shows so many `states`."""
        time, program = (step + stop.done) * dt, self.rates.schedule.program
        when = f"at time {time:.6g}" if np.isfinite(time) else f"{stop.done:.3g} of the way there"
        values = zip(program.inputs[:states], stop.inputs, strict=False)
        where = ", ".join(f"{name} = {x:.6g}" for name, x in values)
        what, remedy = "a real solution blows up", "Take fewer steps, or narrow the states"
        if stop.node >= 0:
            what = f"{program.node(int(stop.node)).complaint()}, but a real solution breaks that"
            remedy = "Narrow the states or the signals, or guard the term with Max"
        elif stop.stiff:
            what, remedy = "a solution changes too fast to be followed", "Take a shorter dt"
        error = at_step(step + 1, f"{what} {when}, where it has come to {where}. {remedy}.")
        error.time = time if np.isfinite(time) else None
        return error
