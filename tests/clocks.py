"""A stand-in for the clock behind every time limit, so that a machine's load changes no test."""

import pytest

from symreach.common import budget


class Clock:
    """It stands still, so only a limit of 0 ever passes; or moves by `tick` at each reading."""

    def __init__(self):
        self.now, self.tick, self.readings, self.on_reading = 0.0, 0.0, 0, lambda: None

    def monotonic(self):
        self.now += self.tick
        self.readings += 1
        self.on_reading()
        return self.now


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """conftest.py gives it to every test."""
    monkeypatch.setattr(budget, "time", stand_in := Clock())
    return stand_in
