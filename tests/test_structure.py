"""Rules of the source that import-linter cannot check."""

import ast
import collections
import graphlib
import importlib.util

import pytest

from support import ROOT

pytestmark = pytest.mark.portable


def parse(path):
    return ast.parse(path.read_text(encoding="utf-8"))


SOURCE = {path.relative_to(ROOT / "src"): parse(path) for path in sorted((ROOT / "src").rglob("*.py"))}
NAMED_TUPLE_METHODS = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name not in NAMED_TUPLE_METHODS


def defined_in(tree):
    """Functions, classes, variables, and attributes that are set on `self`."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names.update([node.attr] if getattr(node.value, "id", None) == "self" else [])
    return names


def borrowed_private_names(trees):
    """Each private name that a module takes from another. Those of other libraries are not ours to judge."""
    defined = {path: defined_in(tree) for path, tree in trees.items()}
    ours = set().union(*defined.values())
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("wetlands_")):
                yield from (f"{path}: {alias.name}" for alias in node.names if is_private(alias.name))
            elif (
                isinstance(node, ast.Attribute)
                and is_private(node.attr)
                and node.attr in ours - defined[path]
            ):
                yield f"{path}: {node.attr}"


def test_no_private_name_is_used_across_modules():
    assert list(borrowed_private_names(SOURCE)) == []


def test_the_search_for_private_names_finds_them():
    texts = {"a": "class A:\n def f(self): self._x = 1", "b": "from .a import _y\na._x = os._exit"}
    trees = {path: ast.parse(text) for path, text in texts.items()}
    assert list(borrowed_private_names(trees)) == ["b: _y", "b: _x"]


def module_name(path):
    return ".".join(path.with_suffix("").parts).removesuffix(".__init__")


def test_no_module_leads_back_to_itself():
    """A package's own `__init__` counts here, which it does not for import-linter."""
    names = set(map(module_name, SOURCE))
    imports = collections.defaultdict(set)
    for path, tree in SOURCE.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), ".".join(path.parts[:-1])
                )
                targets = (f"{base}.{alias.name}" for alias in node.names)
                imports[module_name(path)] |= {
                    target if target in names else base for target in targets
                } & names
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


CLASSES = [
    (path, node) for path, tree in SOURCE.items() for node in tree.body if isinstance(node, ast.ClassDef)
]


def test_no_two_classes_share_a_name():
    counts = collections.Counter(node.name.lstrip("_") for _, node in CLASSES)
    assert [name for name, count in counts.items() if count > 1] == []


def test_only_the_default_rule_names_a_built_in_strategy():
    names = {"pickle", "shared_memory", "file", "zarr", "imageio"}
    classes = {"PickleTransfer", "SharedMemoryTransfer", "FileTransfer", "ZarrTransfer", "ImageIOTransfer"}
    engine = {"routing", "encoding", "strategy_registry.py", "engine.py", "pool", "calls", "tasks", "cluster"}
    naming = {
        path.name
        for path, tree in SOURCE.items()
        for node in ast.walk(tree)
        if path.parts[1] in engine
        and (
            getattr(node, "id", None) in classes
            or (isinstance(node, ast.Constant) and node.value in names | classes)
        )
    }
    assert naming == {"defaults.py"}
