"""A program written against a release keeps working."""

import importlib.util
import json

import pytest

from support import interface
from support.examples import pages_with_examples, run_examples
from support.release import FROZEN, RELEASES

# A page whose examples are the same in several releases is run once.
PAGES = {page.read_bytes(): page for page in sorted(FROZEN.glob("*/examples/*.txt"))}.values()


def frozen(release, name):
    return json.loads((FROZEN / release / name).read_text())


@pytest.mark.needs("long")
@pytest.mark.parametrize("page", list(pages_with_examples(PAGES, FROZEN)))
def test_the_released_examples_run(page, tmp_path):
    run_examples(page, tmp_path)


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_signature_and_flag_is_still_there(release):
    assert interface.breaks(frozen(release, "interface.json"), interface.describe()) == []


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_module_path_still_leads_to_its_names(release):
    runtime = importlib.import_module("wetlands_runtime")
    for path, names in frozen(release, "modules.json").items():
        assert importlib.util.find_spec(path), f"{path} is gone"
        for name in names:
            assert getattr(importlib.import_module(path), name) is getattr(runtime, name)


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
    assert interface.breaks(frozen(RELEASES[-1], "interface.json"), today) == [
        "wetlands-transfer demo: no longer takes --size, nargs None, default 1GiB",
        "wetlands_runtime.Environment.execute() is gone",
        "wetlands_runtime.EnvironmentManager: no longer has root",
    ]
