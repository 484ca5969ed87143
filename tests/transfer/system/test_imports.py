import sys
import types

from wetlands_transfer.system.imports import ForEachSetOfModules


def test_a_result_is_remembered_only_for_the_very_same_modules(monkeypatch):
    seen = []
    look = ForEachSetOfModules(lambda: seen.append(sys.modules["pond"]) or seen[-1])
    first, second = types.ModuleType("pond"), types.ModuleType("pond")
    for module in (first, second, first, second):
        monkeypatch.setitem(sys.modules, "pond", module)
        assert look() is module
    assert seen == [first, second]
