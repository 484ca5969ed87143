"""A host program's files for one test: installed and editable packages, and folders of the user's."""

import importlib
import json
import sys
import textwrap
from importlib.machinery import PathFinder

import pytest

from support import TARGETS


class MappingFinder:
    """What setuptools installs for an editable package that has no folder of its own to put on the path."""

    def __init__(self, places):
        self.places = places

    def find_spec(self, name, path=None, target=None):
        if name not in self.places:
            return None
        place = self.places[name]
        file = place / "__init__.py" if place.is_dir() else place
        return (
            importlib.util.spec_from_file_location(name, file)
            if file.exists()
            else PathFinder.find_spec(name, [str(place.parent)])
        )


class HostFiles:
    """Lays out files under one folder, and makes this process see them as the host would."""

    def __init__(self, folder, monkeypatch):
        self.folder = folder.resolve()
        self.site = self.folder / "host" / "site-packages"
        self.site.mkdir(parents=True)
        monkeypatch.setattr(sys, "path", [*sys.path, str(self.site)])
        monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))

    def write(self, folder, files):
        root = self.folder / folder
        for name, text in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(textwrap.dedent(text))
        importlib.invalidate_caches()
        return root

    def add(self, folder, files):
        """As a program adds a folder of the user's."""
        sys.path.append(str(root := self.write(folder, files)))
        return root

    def install(self, name, files, how="wheel"):
        """Return the folder that has the files. `how` is wheel, target, pth or finder."""
        site = self.add("libraries", {}) if how == "target" else self.site
        project = self.folder / f"{name}-project"
        root = self.write({"pth": project / "src", "finder": project}.get(how, site), files)
        tops = {path.partition("/")[0] for path in files}
        about = {
            "METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.2\n",
            "RECORD": "".join(f"{path},,\n" for path in files if root == site),
        }
        if root != site:
            about["direct_url.json"] = json.dumps({"url": project.as_uri(), "dir_info": {"editable": True}})
            self.write(site, {f"__editable__.{name}-1.2.pth": str(root) if how == "pth" else "import hook"})
        if how == "pth":
            sys.path.append(str(root))
        elif how == "finder":
            about["top_level.txt"] = "\n".join(top.removesuffix(".py") for top in tops)
            sys.meta_path.append(MappingFinder({top.removesuffix(".py"): root / top for top in tops}))
        self.write(site / f"{name.replace('-', '_')}-1.2.dist-info", about)
        return root

    def forget_modules(self):
        for name, module in list(sys.modules.items()):
            spec = getattr(module, "__dict__", {}).get("__spec__")
            if spec is not None and self.folder.name in repr(spec):
                del sys.modules[name]


@pytest.fixture
def host(tmp_path, monkeypatch):
    files = HostFiles(tmp_path, monkeypatch)
    yield files
    files.forget_modules()


def call_by(way, env, root, module, function, *args):
    """Call a function of the package under `root` by its path, by its name or as an object."""
    if way == "object":
        return env.executor().submit(getattr(importlib.import_module(module), function), *args).result()
    path = root.joinpath(*module.split(".")).with_suffix(".py")
    return env.execute(path if way == "path" else module, function, args)


def can_import(env, name):
    """Asked by a call that has nothing to do with the test's files."""
    return env.execute(TARGETS, "evaluate", f"bool(__import__('importlib.util').util.find_spec({name!r}))")


# Its `__init__.py` files need a toolkit, and it works differently if a booster is installed.
PLUGIN = {
    "spots/__init__.py": "SCALE = 2\nfrom .dock import Dock\nfrom .core.count import count\nUNIT = 'px'",
    "spots/dock.py": "import toolkit\nclass Dock: pass",
    "spots/limits.py": "import dataclasses\n@dataclasses.dataclass\nclass Limit:\n    value: int",
    "spots/tables/offset.txt": "5",
    "spots/core/__init__.py": "from ..dock import Dock",
    "spots/core/count.py": """
        import importlib.metadata, pkgutil
        from ..limits import Limit
        calls = []
        def count(value):
            from .. import SCALE, UNIT
            from spots import limits
            try:
                from booster import BOOST
            except ImportError:
                BOOST = 1
            offset = int(pkgutil.get_data("spots", "tables/offset.txt"))
            return value * SCALE * BOOST + offset, UNIT, importlib.metadata.version("spot-finder")
        def widen(limit):
            assert type(limit) is Limit
            return Limit(limit.value + 1)
        def visit():
            calls.append(1)
            return len(calls)
        class Model:
            def __call__(self, value):
                from .late import LATE
                return value + LATE
    """,
    "spots/core/late.py": "LATE = 10",
}
COUNTED = (19, "px", "1.2")


def install_plugin(host, how):
    host.install("toolkit", {"toolkit.py": ""})
    host.install("booster", {"booster/__init__.py": "BOOST = 100"}, how)
    return host.install("spot-finder", PLUGIN, how)
