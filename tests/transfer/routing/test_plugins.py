"""Discovery, with real distributions on the path."""

import fractions
import sys

import numpy as np
import pytest

from wetlands_transfer import ArgumentTransferRegistry, TransferError, TransferHandle, TransferStrategy
from wetlands_transfer.encoding.registry_copy import RegistryCopy, describe
from wetlands_transfer.peer import THIS_PYTHON, Peer
from wetlands_transfer.strategies import PickleTransfer
from wetlands_transfer.strategy_registry import skip_plugins

from support.plugins import BOX, site  # noqa: F401

# ruff: noqa: F811


def test_a_plugin_is_imported_on_first_use_and_brings_its_rule(site):
    site.install("boxes", {"plug.py": BOX}, "box = plug:BoxTransfer", "plug.Box = box")
    registry = ArgumentTransferRegistry()
    assert registry.resolve_for_arg(np.ones(2)).name == "pickle"
    describe(registry._current(), Peer(python=THIS_PYTHON))
    assert "plug" not in sys.modules
    strategy = registry.get_strategy_by_name("box")
    assert registry.resolve_for_arg(sys.modules["plug"].Box(1)) is strategy


@pytest.mark.parametrize("target", ["BoxTransfer", "instance", "factory", "Duck"])
def test_an_entry_point_may_be_a_class_an_instance_or_a_factory(site, target):
    more = """
    instance = BoxTransfer()
    def factory(): return instance
    class Duck:
        def prepare_arg(self, box): return box.content
        def restore_arg(self, content): return Box(content)
    """
    site.install("boxes", {"plug.py": BOX + more}, f"box = plug:{target}")
    strategy = ArgumentTransferRegistry().get_strategy_by_name("box")
    assert strategy.name == "box"
    assert strategy.finalize(strategy.prepare(sys.modules["plug"].Box(3)).payload).content == 3


def test_a_types_attribute_gives_rules_without_an_import(site):
    inner = """
        import fractions as f
        from .base import Box, BoxTransfer
        class Wide(BoxTransfer):
            types = (Box, f.Fraction, "decimal.Decimal", range)
            def supports(self, value): return True
    """
    files = {"plug/__init__.py": "from .inner import Wide", "plug/inner.py": inner, "plug/base.py": BOX}
    site.install("boxes", files, "box = plug:Wide")
    registry = ArgumentTransferRegistry()
    names = ["plug.base.Box", "fractions.Fraction", "decimal.Decimal", "builtins.range"]
    assert registry._current().rules == dict.fromkeys(names, "box")
    assert "plug" not in sys.modules
    assert registry.resolve_for_arg(fractions.Fraction(1, 2)).name == "box"


def test_types_that_cannot_be_read_are_reported(site, caplog):
    site.install("boxes", {"plug.py": BOX + "        types = tuple([Box])\n"}, "box = plug:BoxTransfer")
    ArgumentTransferRegistry().get_strategy_by_name("box")
    assert "have no effect" in caplog.text
    assert "wetlands_transfer.types" in caplog.text


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import missing_codec", "No module named 'missing_codec'.*Install"),
        ("def broken(:", "SyntaxError"),
        ("raise SystemExit(3)", "SystemExit"),
        ("", "no attribute 'Strategy'"),
        ("Strategy = 5", "is not a strategy"),
    ],
)
def test_a_broken_plugin_fails_only_where_it_is_used(site, source, cause):
    site.install("cracked", {"plug_bad.py": source}, "bad = plug_bad:Strategy", "fractions.Fraction = bad")
    site.install("boxes", {"plug.py": BOX}, "box = plug:BoxTransfer")
    registry = ArgumentTransferRegistry()
    with pytest.raises(TransferError, match=f"'bad' of the plugin cracked .*{cause}.*unregister_strategy"):
        registry.resolve_for_arg(fractions.Fraction(1, 2))
    assert registry.get_strategy_by_name("box").name == "box"
    assert registry.resolve_for_arg(np.ones(2)).name == "pickle"
    registry.unregister_strategy("bad", force=True)
    assert registry.resolve_for_arg(fractions.Fraction(1, 2)).name == "pickle"


@pytest.mark.parametrize("line", ["no equals sign", "bad = not a target!"])
def test_damaged_metadata_harms_no_other_plugin(site, caplog, line):
    site.install("cracked", {}, line)
    site.install("boxes", {"plug.py": BOX}, "box = plug:BoxTransfer")
    assert ArgumentTransferRegistry().get_strategy_by_name("box").name == "box"
    assert "cracked" in caplog.text


def test_a_plugin_never_replaces_a_built_in(site, caplog):
    site.install("boxes", {"plug.py": BOX}, "pickle = plug:BoxTransfer", "plug.Box = pickle")
    registry = ArgumentTransferRegistry()
    assert type(registry.get_strategy_by_name("pickle")) is PickleTransfer
    assert "may not replace the built-in strategy 'pickle'. Ask for it as 'boxes:pickle'" in caplog.text
    strategy = registry.get_strategy_by_name("boxes:pickle")
    assert registry.resolve_for_arg(sys.modules["plug"].Box(1)) is strategy


def test_a_name_or_a_type_that_two_plugins_want_is_not_settled_silently(site, caplog):
    for name in ("one", "two"):
        site.install(name, {f"plug_{name}.py": BOX}, f"box = plug_{name}:BoxTransfer", "a.Type = box")
    registry = ArgumentTransferRegistry()
    with pytest.raises(TransferError, match="Ask for 'one:box' or 'two:box'"):
        registry.get_strategy_by_name("box")
    assert type(registry.get_strategy_by_name("two:box")).__module__ == "plug_two"
    assert "both 'one:box' and 'two:box' for a.Type" in caplog.text


def test_a_plugin_reaches_another_machine_as_files(site):
    files = {"plug/__init__.py": "from .deep.box import BoxTransfer", "plug/deep/box.py": BOX}
    site.install("boxes", files, "box = plug:BoxTransfer")
    description = describe(ArgumentTransferRegistry()._current(), Peer(python=(3, 9), remote=True))
    site.folder.joinpath("plug").rename(site.folder / "plug.gone")
    site.rediscover()
    far = ArgumentTransferRegistry()
    skip_plugins(far)
    finders = sys.meta_path[:]
    try:
        RegistryCopy(far, "far").update(description)
        assert far.get_strategy_by_name("box").restore_arg(4).content == 4
    finally:
        sys.meta_path[:] = finders


def test_register_strategy_follows_the_types_attribute():
    class Ratios(TransferStrategy):  # the protocol as a base, with only what it needs
        name = "ratios"
        types = (fractions.Fraction,)

        def prepare(self, value):
            return TransferHandle({"text": str(value)})

        def finalize(self, payload):
            return fractions.Fraction(payload["text"])

    registry = ArgumentTransferRegistry()
    registry.register_strategy(Ratios())
    assert registry.resolve_for_arg(fractions.Fraction(1, 2)).name == "ratios"
    Ratios.types = ("Fraction",)
    with pytest.raises(TypeError, match=r"`types` of Ratios must be classes, or names like"):
        registry.register_strategy(Ratios())
