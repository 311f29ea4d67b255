"""The settings of the estimator. None of them can make an estimate lose a state."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Linearising:
    """When a piece is linearised again, whole or in halves."""

    most_passes: int = 60  # in one update or prediction
    contracted: float = 0.7  # of its width: a piece that a cut leaves so narrow is done again whole
    extent: float = 0.1  # of the width counts as noise, so a step with none is not halved for ever
    least_noise: float = 1e-9  # of a value: likewise, for an estimate that is a point
    resolved: float = 1e-12  # of a value: a smaller error is not worth halving for
    # Pieces around a point such as the origin of a bearing are halved even when there is no room.
    singular_passes: int = 24
    singular_pieces: int = 4


@dataclass(frozen=True)
class EstimationOptions:
    linearising: Linearising = Linearising()
    pieces: int = 20  # over rtol: the most that an estimate may have
    overlapping: float = 0.03  # of those: how many that overlap a merging in the plane keeps apart
    covered: float = 0.2  # times rtol, of its width: how far those may stick out of one they join
    hurried_pieces: int = 8  # once the time limit has passed
    most_updates: int = 8  # in one step, before their cuts are merged
    blurred: float = 1e9  # times a sensor's noise: rounding in so wide a piece hides a reading
    most_restarts: int = 10  # of an update in such a piece, each of which gains about 13 digits
