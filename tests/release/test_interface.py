"""A program written against the release keeps working."""

import json

import pytest

from support import interface
from support.examples import pages_with_examples, run_examples
from support.release import FROZEN

RELEASED = json.loads((FROZEN / "interface.json").read_text())


@pytest.mark.parametrize("page", list(pages_with_examples(sorted(FROZEN.glob("examples/*.txt")), FROZEN)))
def test_the_released_examples_run(page, tmp_path):
    run_examples(page, tmp_path)


def test_every_released_name_signature_and_flag_is_still_there():
    assert interface.breaks(RELEASED, interface.describe()) == []


@pytest.mark.parametrize(
    ("today", "complaint"),
    [
        ("a, b=1, *, c=2", None),
        ("a=0, b=1, d=3, c=2, *rest, e=4, **more", None),
        ("x, b=1, *, c=2", "a is gone"),
        ("a, /, b=1, *, c=2", "a is gone"),
        ("a, d=0, b=1, *, c=2", "b is gone"),
        ("a, *, b=1, c=2", "b is gone"),
        ("a, b=1, **more", "c is gone"),
        ("a, b=True, *, c=2", "the default of b"),
        ("a, b, *, c=2", "the default of b"),
        ("a, b=1, *, c=2, d", "d is new and required"),
    ],
)
def test_a_changed_signature_is_a_break_and_a_wider_one_is_not(today, complaint):
    old, new = (
        {"f()": interface.parameters(eval(f"lambda {text}: 0"))} for text in ("a, b=1, *, c=2", today)
    )
    found = interface.breaks(old, new)
    assert complaint in found[0] if complaint else not found


def test_a_lost_method_attribute_or_flag_is_a_break(monkeypatch):
    monkeypatch.delattr("wetlands_runtime.Environment.execute")
    monkeypatch.delattr("wetlands_runtime.EnvironmentManager.root")
    today = interface.describe()
    today["wetlands-transfer demo"] = [
        fact for fact in today["wetlands-transfer demo"] if "--size" not in fact
    ]
    assert interface.breaks(RELEASED, today) == [
        "wetlands-transfer demo: no longer takes --size, nargs None, default 1GiB",
        "wetlands_runtime.Environment.execute() is gone",
        "wetlands_runtime.EnvironmentManager: no longer has root",
    ]
