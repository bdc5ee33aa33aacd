"""A program written against a release keeps working. The files in surfaces/ are never regenerated."""

import json
from pathlib import Path

import pytest
import surface

RELEASES = sorted(Path(__file__).with_name("surfaces").glob("*.json"))


@pytest.fixture(scope="module")
def present():
    return surface.describe()


def lost(old, new, place=()):
    """What `old` has and `new` has not."""
    if not isinstance(old, dict):
        return [] if old == new else [(*place, old, new)]
    return [
        found
        for key, value in old.items()
        for found in (lost(value, new[key], (*place, key)) if key in new else [(*place, key)])
    ]


def takes_the_same_calls(old, new):
    by_position = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
    added = [parameter for parameter in new if parameter not in old]
    return (
        new[: len(by_position)] == by_position
        and all(parameter in new for parameter in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_is_gone(release, present):
    old = json.loads(release.read_text())
    calls = old.pop("parameters")
    assert lost(old, present) == []
    assert [
        name for name in calls if not takes_the_same_calls(calls[name], present["parameters"][name])
    ] == []


def test_a_break_would_be_noticed():
    assert RELEASES
    assert lost({"a": {"b": 1, "c": 1}}, {"a": {"b": 2}}) == [("a", "b", 1, 2), ("a", "c")]
    old = surface.parameters(lambda a, b=1: 0)
    assert takes_the_same_calls(old, surface.parameters(lambda a, b=1, *, c=2: 0))
    for changed in (lambda a, b=2: 0, lambda a, c=1, b=1: 0, lambda a, b=1, *, c: 0, lambda a: 0):
        assert not takes_the_same_calls(old, surface.parameters(changed))
