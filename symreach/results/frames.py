"""Bounds as a pandas table. pandas is optional, so it is imported only here and only on use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from symreach.common.arrays import Array
from symreach.sets import Bounds

if TYPE_CHECKING:
    from pandas import DataFrame


def frame_of(names: Sequence[str], bounds: Callable[[], Bounds], times: Array | None) -> DataFrame:
    """`bounds` may search, so it is called only once pandas is known to be there."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError('to_frame needs pandas: pip install "symreach[pandas]".') from error
    columns = {} if times is None else {"time": times}
    lower, upper = bounds()
    for i, name in enumerate(names):
        columns |= {f"{name}_lower": lower[:, i], f"{name}_upper": upper[:, i]}
    return pd.DataFrame(columns).rename_axis("step")
