"""The variables of a system, by name and in the order that its programs take them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symreach.common.arrays import Array


@dataclass(frozen=True)
class Signature:
    """The order is: states, uncertain parameters, free inputs, disturbances, inputs with a law."""

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    inputs: tuple[str, ...]  # in the user's order
    disturbances: tuple[str, ...]
    controlled: tuple[str, ...]

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.inputs if name not in self.controlled)

    @property
    def augmented(self) -> tuple[str, ...]:
        """What one step hands to the next."""
        return (*self.states, *self.parameters)

    @property
    def signals(self) -> tuple[str, ...]:
        """What may take a new value at every step."""
        return (*self.free, *self.disturbances)

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.augmented, *self.signals, *self.controlled)

    def indices(self, names: tuple[str, ...]) -> Array:
        place = {name: i for i, name in enumerate(self.variables)}
        return np.array([place[name] for name in names], dtype=int)
