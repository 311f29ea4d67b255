"""A call that a release accepted means the same today. Later releases may only add."""

import json
from pathlib import Path

import pytest
from public import signature, surface

RELEASES = sorted(Path(__file__).parent.glob("signatures/*.json"))
BY_PLACE = "POSITIONAL_OR_KEYWORD"


def accepts(new, old):
    """Whether the old parameters are all there, in order, and every other can be left out."""
    if old is None or new is None:
        return old is new
    placed = [p for p in old if p[1] == BY_PLACE]
    added = [p for p in new if p not in old]
    return (
        [p for p in new if p in old] == old
        and new[: len(placed)] == placed
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
        and not (
            any(p[1] == "VAR_POSITIONAL" for p in old) and any(p[1] == BY_PLACE for p in added)
        )
    )


def test_every_released_name_takes_the_same_arguments():
    today = {name: signature(name, member) for name, member in surface().items()}
    assert RELEASES
    broken = [
        (file.stem, name)
        for file in RELEASES
        for name, old in json.loads(file.read_text("utf-8")).items()
        if name not in today or not accepts(today[name], old)
    ]
    assert not broken


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, d=0, *, c=2, e=3: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda z, b=1, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (None, False),
    ],
)
def test_only_additions_are_compatible(new, compatible):
    old = signature("f", lambda a, b=1, *, c=2: 0)
    assert accepts(signature("f", new), old) == compatible
