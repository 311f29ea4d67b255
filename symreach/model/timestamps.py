"""Finds the step of each row of a log, from its times."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from fractions import Fraction
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.common.labels import is_missing
from symreach.common.step_index import JITTER
from symreach.errors import ModelError

# In seconds: those that dt may be in. Dates do not say which, so the first is preferred.
UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
DRIFT = 0.1  # of dt: how far the spacing of an index may be off, if it is read by position
SAME = 1e-12  # of the log's length: times no further apart differ only by rounding

# What the numbers are: "unnamed" ones are those of an index, and may be either.
Meaning = Literal["time", "step", "unnamed"]


class TimeGrid(NamedTuple):
    """Where the steps of a system lie."""

    dt: float  # NaN if it has none
    is_absolute: bool  # whether step 0 is time 0, and not the first row
    most_steps: int


def times_of(column: Any) -> Array | None:
    """Numbers, dates or durations, also from text as a CSV file leaves it; or None."""
    if hasattr(getattr(column, "dtype", None), "freq"):  # periods, which are counted
        periods = column.array
        return np.where(periods.isna(), np.nan, periods.asi8) if len(periods) else None
    if getattr(getattr(column, "dtype", None), "tz", None):
        column = column.array.tz_convert(None)
    if isinstance(column, np.ma.MaskedArray):
        column = column.tolist()
    try:
        values = np.asarray(column)
    except ValueError:
        return None
    if values.ndim != 1:
        return None
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] in ("Y", "M"):
        return None  # they have no length in seconds
    if values.dtype.kind in "iufmM":
        return values
    entries = np.array([_text(entry) for entry in values.tolist()], dtype=str)
    for read in (_whole_numbers, _floats, _dates, _durations):
        # NumPy warns as it takes a time zone to UTC, which keeps the spacing.
        with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            return read(entries)
    return None


def _text(entry: Any) -> str:
    """Empty for a missing one."""
    if is_missing(entry) or (isinstance(entry, float) and math.isnan(entry)):
        return ""
    if isinstance(entry, np.timedelta64 | timedelta):
        return f"0:0:{np.timedelta64(entry) / np.timedelta64(1, 's')}"
    if isinstance(entry, date):
        return entry.isoformat()
    if isinstance(entry, Fraction):
        return str(float(entry))
    return (entry.decode("latin-1") if isinstance(entry, bytes) else str(entry)).strip()


def _whole_numbers(entries: Array) -> Array:
    return entries.astype(np.int64)


def _floats(entries: Array) -> Array:
    return np.where(entries == "", "nan", entries).astype(float)


def _dates(entries: Array) -> Array:
    # NumPy would take a number among them for a year, and "now" for the present.
    if not all(entry[4:5] == "-" for entry in entries if entry):
        raise ValueError
    return entries.astype("datetime64[us]")


def _durations(entries: Array) -> Array:
    """Such as "10:00:01.5", or "2 days 10:00:01.5" as pandas writes them."""

    def microseconds(entry: str) -> np.timedelta64:
        days, unit, clock = entry.replace("days", "day").rpartition("day")
        hours, minutes, seconds = map(float, (clock.strip(", ") or "0:0:0").split(":"))
        total = ((24 * int(days if unit else 0) + hours) * 60 + minutes) * 60 + seconds
        return np.timedelta64(round(1e6 * total), "us")

    return np.array([microseconds(entry) if entry else "NaT" for entry in entries], "m8[us]")


@dataclass(frozen=True, eq=False)
class Timestamps:
    """The times of some rows. `rows` and `labels` are their numbers and times for the user."""

    values: Array
    rows: Array
    labels: Sequence[Any]
    meaning: Meaning
    is_index: bool
    grid: TimeGrid

    def row(self, i: int) -> str:
        kind = "index" if self.is_index else "time"
        return f"row {self.rows[i]} ({kind} {self.labels[self.rows[i]]!s})"

    @np.errstate(over="ignore", invalid="ignore")  # an absurd time is refused as too late
    def steps(self) -> Array:
        if (missing := ~np.isfinite(self.values)).any():
            raise ModelError(
                f"In the log, {self.row(int(missing.argmax()))} has no time. Give it one, or drop "
                "the row."
            )
        places = self._places()
        steps = np.rint(places)
        is_off = _is_off(places)
        is_outside = (steps < 0) | (steps > self.grid.most_steps)
        is_crowded = len(np.unique(steps)) <= len(self._rises)
        if (is_off.any() or is_outside.any() or is_crowded) and self._is_evenly_spaced_index():
            return np.searchsorted(np.unique(self._elapsed), self._elapsed)
        if is_outside.any():
            raise self._outside_error(steps, self._earliest(is_outside))
        self._check_precision()
        if is_off.any():
            raise self._off_grid_error(places, self._earliest(is_off))
        self._warn_of_guesses()
        return steps.astype(int)

    @property
    def _has_clock(self) -> bool:
        """Whether they are dates or durations, which are counted in seconds."""
        return self.values.dtype.kind in "mM"

    @cached_property
    def _elapsed(self) -> Array:
        """Since the first row. Whole numbers are subtracted as such, since they may be huge."""
        if self._has_clock:
            # A month has no length in seconds, but its first day has.
            exact = self.values + np.timedelta64(0, "s")
            return np.asarray((exact - exact.min()) / np.timedelta64(1, "s"))
        values = self.values.astype(object if self.values.dtype.kind in "iu" else float)
        return np.asarray(values - values.min(), dtype=float)

    @cached_property
    def _rises(self) -> Array:
        """From each time to the next, sorted."""
        rises = np.diff(np.sort(self._elapsed))
        return np.sort(rises[rises > SAME * self._elapsed.max()])

    @property
    def _usual(self) -> float:
        """The lower median of the rises, which is one of them."""
        return float(self._rises[(len(self._rises) - 1) // 2]) if len(self._rises) else 1.0

    @cached_property
    def _counts_steps(self) -> bool:
        """Unnamed whole numbers are row numbers, unless they are as far apart as a longer dt."""
        dt = self.grid.dt
        if self._has_clock or self.meaning != "unnamed":
            return self.meaning == "step" and not self._has_clock
        is_apart = min(dt, self._usual) > 1 and self._usual > (1 - JITTER) * dt
        return self.values.dtype.kind in "iu" and not (dt > 1 and is_apart)

    @cached_property
    def _unit(self) -> str:
        """Of dt, for dates and durations: that in which most rows are one step apart."""

        def adjacent(unit: str) -> int:
            return int((abs(self._rises / (self.grid.dt * UNITS[unit]) - 1) < JITTER).sum())

        best = max(UNITS, key=adjacent)
        # A few rows that are a millisecond apart are rather one row twice.
        return best if UNITS[best] >= 1 or 2 * adjacent(best) >= len(self._rises) else "seconds"

    @cached_property
    def _period(self) -> float:
        """Of one step, in the units of `_elapsed`."""
        if self._counts_steps:
            return 1.0
        if not math.isnan(self.grid.dt):
            return self.grid.dt * (UNITS[self._unit] if self._has_clock else 1.0)
        if not (self._has_clock and len(self._rises)):
            return 1.0
        # One rise has all the jitter of its two rows, and the whole log has no more.
        rough = self._rises[abs(self._rises / self._usual - 1) < 2 * JITTER].mean()
        mean = self._rises.sum() / np.rint(self._rises / rough).sum()
        return float(rough if _is_off(self._elapsed / mean).any() else mean)

    @property
    def _from_zero(self) -> bool:
        is_numbering = self.meaning == "unnamed" and self._counts_steps
        return self.grid.is_absolute and self.values.dtype.kind != "M" and not is_numbering

    def _places(self) -> Array:
        """In steps. The grid goes through time 0, or else through the first row."""
        places, first = self._elapsed / self._period, self.values.min()
        if self.values.dtype.kind == "M":
            return places
        start = float(first / np.timedelta64(1, "s") if self._has_clock else first) / self._period
        if self._from_zero:
            return places + start
        aligned = places + math.remainder(start, 1) if math.isfinite(start) else places
        return places if _is_off(aligned).any() else aligned

    def _earliest(self, chosen: Array) -> int:
        return int(np.where(chosen, self._elapsed, np.inf).argmin())

    def _is_evenly_spaced_index(self) -> bool:
        """Such an index labels one row for each step, though it is not in the units of dt."""
        rises = self._rises
        if not (self.is_index and 0 < len(rises) == len(self.values) - 1):
            return False
        is_even = bool((abs(rises / np.median(rises) - 1) < JITTER).all())
        if self._counts_steps:  # too many, so they are rather the ticks of a clock
            accepted = is_even and len(rises) > 1
        elif math.isnan(self.grid.dt):
            is_whole = not self._has_clock and (rises == np.rint(rises)).all()
            return is_even and not is_whole
        else:
            in_other_units = is_even and self._is_sparse if self._has_clock else (rises == 1).all()
            accepted = bool(in_other_units or (abs(rises / self._period - 1) < DRIFT).all())
        if accepted:
            _warn(f"{self._spacing_text}. Each is taken as one step, and the first as step 0.")
        return accepted

    @property
    def _is_sparse(self) -> bool:
        """Whether dates are so far apart that dt may be in a longer unit than the second."""
        return bool(self._rises[0] > (1 - JITTER) * UNITS["minutes"] * self.grid.dt)

    @property
    def _spacing_text(self) -> str:
        dt = "there is no dt" if math.isnan(self.grid.dt) else f"dt is {self.grid.dt:g}"
        return f"The rows of the log are {self._usual:g}{' s' * self._has_clock} apart, but {dt}"

    def _warn_of_guesses(self) -> None:
        is_unnamed, first = self.meaning == "unnamed", self.values.min()
        if is_unnamed and self._counts_steps and first:
            _warn(f"The index of the log starts at {first}, and that row is taken as step 0.")
        if not len(self._rises):
            return
        if self._has_clock and self._is_sparse:
            _warn(
                f"{self._spacing_text}, which is taken to be in {self._unit}. Give the times as "
                "numbers in the units of dt, to leave no doubt."
            )
        elif is_unnamed and self._rises[0] > 1.5 * self._period and len(self._rises) > 1:
            _warn(
                f"{self._spacing_text}, so the steps between them have no reading. If that is "
                "meant, name the index time or step. If not, use reset_index(drop=True)."
            )

    def _check_precision(self) -> None:
        """Times that were rounded by more than a step may all be on the grid, and yet wrong."""
        if self.values.dtype.kind != "f":
            return
        last = int(abs(self.values).argmax())
        value = abs(self.values[last])
        if value + value.dtype.type(self._period) == value:
            raise ModelError(
                f"In the log, {self.row(last)} is too large for {value.dtype} to tell one step "
                "from the next. Record the times in a wider type, or from the start of the log."
            )

    def _outside_error(self, steps: Array, i: int) -> ModelError:
        where = "before step 0"
        if steps[i] > 0:
            where = f"at step {steps[i]:,.15g}, and the limit is {self.grid.most_steps:,}"
        remedy = "Check that the times are in the units of dt, or split the log at its gaps."
        if self._from_zero:
            remedy = "This system reads the time, so step 0 is time 0: subtract the time of that."
        return ModelError(f"In the log, {self.row(i)} is {where}. {remedy}")

    def _off_grid_error(self, places: Array, i: int) -> ModelError:
        origin = "time 0" if self._from_zero else self.row(int(self._elapsed.argmin()))
        step, remedy = f"{self._period:g}{' s' * self._has_clock}", "Correct or drop the row"
        if math.isnan(self.grid.dt):
            remedy += ", or give the system a dt"
        elif self.meaning == "unnamed":
            remedy += ", or name the index step if it counts steps"
        return ModelError(
            f"In the log, {self.row(i)} is off the grid: it is {places[i]:.2f} steps of {step} "
            f"after {origin}, and must be less than {JITTER} from a whole step. {remedy}."
        )


def _is_off(places: Array) -> Array:
    return abs(places - np.rint(places)) >= JITTER


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
