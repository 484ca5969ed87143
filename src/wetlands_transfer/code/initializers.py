"""Import a module of a package whose `__init__.py` may need what this process lacks, such as a GUI toolkit.

- The `__init__.py` of each package above that module runs one statement at a time. A statement that fails
  for want of another library is left out, and using a name that it would have set raises its error.
- Before such a file imports a library that the module itself does not need, a child process tries the file.
  A statement that kills the child is left out too.
- This file imports nothing of ours, because that child and a task's own children run it by its path.
"""

from __future__ import annotations
import __future__

import ast
import contextlib
import importlib
import importlib.machinery
import importlib.util
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import ModuleType
from typing import Any, Callable

SOURCE = os.path.splitext(os.path.abspath(__file__))[0] + ".py"
_LEFT_OUT = "__left_out__"  # the global under which an incomplete package keeps its `_Gaps`
_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
_TOP_LEVEL_IMPORT = re.compile(r"^(?:from[ \t]+([\w.]+)[ \t]+)?import[ \t]+\(?([\w., \t]*)", re.MULTILINE)


class PackageFinder:
    """The first finder that `import` asks while a package is in use.

    Args:
        places: The file or folder of each module or package that is lent, by its name.
        called: The modules that have been called. The packages above them may be incomplete.
        crashing: The statements that would kill the process, as "package:number".
        refused: The modules that only the host may run, and so no `__init__.py` may import here.
        ours: Our own packages, as `places`. A child process has no other way to find them.

    Attributes:
        needs_trial: Whether a child has yet to try the packages.
    """

    def __init__(
        self,
        places: dict[str, str],
        called: list[str],
        crashing: list[str],
        refused: list[str],
        ours: dict[str, str],
    ) -> None:
        self.places = places
        self.called = called
        self.crashing = crashing
        self.refused = refused
        self.ours = ours
        self.needs_trial = False
        self._running: list[str] = []  # statements, of which the last is the innermost
        self._needed: set[str] = set()

    def state(self) -> list[Any]:
        """The arguments that make the same finder in another process, where nothing is tried."""
        return [{**self.ours, **self.places}, self.called, self.crashing, self.refused, {}]

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_guarded = any(f"{module}.".startswith(f"{name}.") for module in self.called)
        if self._running and name in self.refused and not any(m.startswith(f"{name}.") for m in self.called):
            raise ImportError(f"{name} is for the host alone", name=name)
        if name in self.places:
            spec = spec_at(name, self.places[name])
        elif any(lent.startswith(f"{name}.") for lent in self.places):
            spec = self._ask_others(name, path) or ModuleSpec(name, None, is_package=True)
        elif is_guarded:
            spec = self._ask_others(name, path)
        else:
            if self._running and self.needs_trial and self._is_risky(name, path):
                self._try_in_children()
            return None
        is_package = spec is not None and spec.submodule_search_locations is not None
        if spec is not None and is_guarded and is_package and type(spec.loader) is SourceFileLoader:
            spec.loader = _StepwiseLoader(name, str(spec.origin), self)
        return spec

    def run(self, module: ModuleType, path: str, source: str) -> None:
        """Run an `__init__.py`, less the statements that cannot run here."""
        names, flags = vars(module), 0
        if self.needs_trial and not self._running:
            self._needed = _needed_by(self.called, module.__name__, os.path.dirname(path))
        for number, statement in enumerate(_statements(ast.parse(source, path))):
            if isinstance(statement, ast.ImportFrom) and statement.module == "__future__":
                flags |= getattr(getattr(__future__, statement.names[0].name, None), "compiler_flag", 0)
            code = compile(ast.Module([statement], []), path, "exec", flags, dont_inherit=True)
            self._running.append(f"{module.__name__}:{number}")
            try:
                self.on_step(self._running)
                self._refuse_crash()
                exec(code, names)
            except (Exception, SystemExit) as error:
                if not _is_for_want_of_a_library(statement, error, names):
                    raise
                names.setdefault(_LEFT_OUT, _Gaps(names, path)).add(statement, error)
                self.on_gap(names[_LEFT_OUT].causes[-1], error)
            finally:
                self._running.pop()
                self.on_step(self._running)
        if _LEFT_OUT in names:
            names[_LEFT_OUT].install()

    def on_step(self, running: list[str]) -> None:
        """Hear that a statement begins or has ended."""

    def on_gap(self, cause: str, error: BaseException) -> None:
        """Hear that a statement has been left out."""

    def _ask_others(self, name: str, path: Any) -> ModuleSpec | None:
        # Not the finders before this one: they have declined, or they are the ones that ask.
        later = sys.meta_path[sys.meta_path.index(self) + 1 :] if self in sys.meta_path else []
        specs = (finder.find_spec(name, path) for finder in later if hasattr(finder, "find_spec"))
        return next(filter(None, specs), None)

    def _is_risky(self, name: str, path: Any) -> bool:
        """Whether the package's own code is about to load a library that the called module can do without."""
        top, own = name.partition(".")[0], self._running[0].partition(":")[0].partition(".")[0]
        if top == own or top in self.ours or _importer().partition(".")[0] != own:
            return False
        if any(f"{needed}.".startswith(f"{name}.") for needed in self._needed):
            return False
        spec = self._ask_others(name, path)
        return spec is not None and spec.has_location and not _is_standard(str(spec.origin))

    def _try_in_children(self) -> None:
        self.needs_trial = False
        import subprocess
        import tempfile

        packages = [module.rpartition(".")[0] or module for module in self.called]
        path = [
            str(each) for each in sys.path if not isinstance(sys.path_importer_cache.get(each), NoModules)
        ]
        while True:
            order = json.dumps([path, self.state(), packages]).encode()
            try:
                # Not a pipe, which stays open for as long as any process lives that the child has forked.
                with tempfile.TemporaryFile() as report:
                    command = [sys.executable, "-I", SOURCE]
                    subprocess.run(command, input=order, stdout=report, stderr=subprocess.DEVNULL)
                    report.seek(0)
                    steps = report.read().decode(errors="replace")
            except OSError:
                break
            last = steps.rstrip("\r\n").rpartition("\n")[2].partition("step ")[2]
            if not last or last in self.crashing:
                break
            self.crashing.append(last)
        self._refuse_crash()

    def _refuse_crash(self) -> None:
        if self._running[-1] in self.crashing:
            raise ImportError("it crashed the process in which it was tried")


class _StepwiseLoader(SourceFileLoader):
    """The loader of an `__init__.py` that may fail in part."""

    def __init__(self, name: str, path: str, finder: PackageFinder) -> None:
        super().__init__(name, path)
        self._finder = finder

    def exec_module(self, module: ModuleType) -> None:
        self._finder.run(module, str(self.path), self.get_source(self.name) or "")


class _Gaps:
    """What an `__init__.py` has left out. It is also the package's `__getattr__`.

    Attributes:
        causes: A sentence for each statement.
        by_name: The sentence for each name that such a statement would have set.
    """

    def __init__(self, names: dict[str, Any], path: str) -> None:
        self.causes: list[str] = []
        self.by_name: dict[str, str] = {}
        self._names = names
        self._path = path
        self._own_getattr: Callable[[str], Any] | None = None

    def add(self, statement: ast.stmt, error: BaseException) -> None:
        earlier = [self.by_name[name] for name in _names_read(statement) if name in self.by_name]
        cause = f"line {statement.lineno} of {self._path} cannot run here ({type(error).__name__}: {error})"
        self.causes.append(earlier[0] if earlier and isinstance(error, NameError) else cause)
        for name in _names_bound(statement):
            # A value from before would pass for the one that the statement was to give.
            if not isinstance(self._names.get(name), ModuleType):
                self._names.pop(name, None)
                self.by_name[name] = self.causes[-1]
        self.install()

    def install(self) -> None:
        if self._names.get("__getattr__") is not self:
            self._own_getattr, self._names["__getattr__"] = self._names.get("__getattr__"), self
        listed = self._names.get("__all__")
        if isinstance(listed, (list, tuple)) and self._own_getattr is None:
            folder = os.path.dirname(self._path)
            kept = (n for n in listed if n in self._names or (n not in self.by_name and _source(folder, n)))
            self._names["__all__"] = type(listed)(kept)

    def __call__(self, name: str) -> Any:
        package = self._names["__name__"]
        if name in self.by_name and not name.startswith("__"):
            raise ImportError(f"{package}.{name} is missing, because {self.by_name[name]}", name=package)
        if self._own_getattr is not None:
            return self._own_getattr(name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")


def left_out(module: object, name: str | None = None) -> str | None:
    """Why a package is incomplete, or why it lacks one name. None if it does not."""
    gaps = getattr(module, "__dict__", {}).get(_LEFT_OUT)
    if gaps is None:
        return None
    cause: str | None = gaps.causes[0] if name is None else gaps.by_name.get(name, gaps.by_name.get("*"))
    return cause


def spec_at(name: str, place: str) -> ModuleSpec | None:
    """The spec of a module's file, or of a package's folder with or without an `__init__.py`."""
    if not os.path.isdir(place):
        return importlib.util.spec_from_file_location(name, place)
    for suffix in importlib.machinery.all_suffixes():
        if os.path.isfile(origin := os.path.join(place, f"__init__{suffix}")):
            return importlib.util.spec_from_file_location(name, origin, submodule_search_locations=[place])
    spec = ModuleSpec(name, None, is_package=True)
    spec.submodule_search_locations = [place]
    return spec


def _statements(tree: ast.Module) -> Iterator[ast.stmt]:
    """The statements, with `import a, b` as two, and with no string that would pass for the docstring."""
    for number, statement in enumerate(tree.body):
        if isinstance(statement, (ast.Import, ast.ImportFrom)):
            yield from (type(statement)(**{**vars(statement), "names": [each]}) for each in statement.names)
        elif not (number and isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)):
            yield statement


def _running_now(node: ast.AST) -> Iterator[ast.AST]:
    """The parts of a statement, less the bodies of the functions that it defines."""
    yield node
    later = node.body if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef)) else ()
    for child in ast.iter_child_nodes(node):
        if child not in later:
            yield from _running_now(child)


def _names_read(statement: ast.stmt) -> list[str]:
    names = (node for node in _running_now(statement) if isinstance(node, ast.Name))
    return [name.id for name in names if not isinstance(name.ctx, ast.Store)]


def _names_bound(node: ast.AST) -> Iterator[str]:
    if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)):
        yield node.name
    elif isinstance(node, ast.alias):
        yield node.asname or node.name.partition(".")[0]
    elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        yield node.id
    elif not isinstance(node, ast.comprehension):
        for child in ast.iter_child_nodes(node):
            yield from _names_bound(child)


def _is_for_want_of_a_library(statement: ast.stmt, error: BaseException, names: dict[str, Any]) -> bool:
    """Any other failure is a fault or a refusal of the package's own, which its user has to hear of."""
    parts = list(_running_now(statement))
    if any(isinstance(node, (ast.Import, ast.ImportFrom)) for node in parts):
        return True
    if isinstance(error, NameError) and _LEFT_OUT in names:
        missing = re.findall(r"'(\w+)'", str(error))
        return not names[_LEFT_OUT].by_name.keys().isdisjoint([*missing, "*"])
    if any(isinstance(node, ast.Raise) for node in parts):
        return False
    used = (names[name] for name in _names_read(statement) if name in names)
    return isinstance(error, ImportError) or any(_is_a_librarys(value, names["__name__"]) for value in used)


def _is_a_librarys(value: object, package: str) -> bool:
    name = str(value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", ""))
    file = getattr(sys.modules.get(name), "__file__", None)
    return name.partition(".")[0] != package.partition(".")[0] and bool(file) and not _is_standard(str(file))


def _is_standard(file: str) -> bool:
    return file.startswith(_STANDARD_LIBRARY) and "-packages" not in file[len(_STANDARD_LIBRARY) :]


def _importer() -> str:
    """The module whose code has asked for the import that is under way."""
    frame: Any = sys._getframe()
    while frame is not None:
        name = str(frame.f_globals.get("__name__"))
        is_finder = frame.f_globals is globals() or frame.f_code.co_name == "find_spec"
        if not is_finder and not name.startswith(("importlib", "_frozen_importlib")):
            return name
        frame = frame.f_back
    return ""


def _source(folder: str, name: str) -> str | None:
    path = os.path.join(folder, *name.split("."))
    return next(filter(os.path.isfile, (os.path.join(path, "__init__.py"), f"{path}.py")), None)


def _needed_by(called: Iterable[str], package: str, folder: str) -> set[str]:
    """What these modules import under no condition, directly or through others of the package in `folder`."""
    needed: set[str] = set()
    above = {module.rsplit(".", count)[0] for module in called for count in range(module.count(".") + 1)}
    waiting = list(called)
    while waiting:
        name = waiting.pop()
        path = _source(folder, name[len(package) + 1 :]) if name.startswith(f"{package}.") else None
        is_package = path is not None and path.endswith("__init__.py")
        if path is not None and name not in needed and not (is_package and name in above):
            with open(path, encoding="utf-8", errors="replace") as file:
                waiting += _imports_in(file.read(), name if is_package else name.rpartition(".")[0])
        needed.add(name)
    return needed


def _imports_in(text: str, package: str) -> Iterator[str]:
    for origin, listed in _TOP_LEVEL_IMPORT.findall(text):
        with contextlib.suppress(ImportError, ValueError):  # it leads above the top-level package
            origin = origin and importlib.util.resolve_name(origin, package)
            words = [each.split()[0] for each in listed.split(",") if each.strip()]
            yield from [origin, *(f"{origin}.{word}" for word in words)] if origin else words


class NoModules:
    """The finder for an entry of `sys.path` in which this process is to find no module."""

    def find_spec(self, name: str, target: Any = None) -> None:
        return None


def take_over(name: str, folder: str, state: list[Any]) -> None:
    """In a task's child: replace a stand-in from `folder`, which is being imported, with the real module."""
    sys.path_importer_cache[folder] = NoModules()
    finder = PackageFinder(*state)
    sys.meta_path.insert(0, finder)
    spec = finder.find_spec(name)
    if spec is None:
        raise ModuleNotFoundError(f"No module named {name!r}", name=name)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    if spec.loader is not None:
        spec.loader.exec_module(module)


class _TrialFinder(PackageFinder):
    """The finder of a child that tries a package. The last line that it writes names a fatal statement."""

    report = -1

    def on_step(self, running: list[str]) -> None:
        os.write(self.report, f"\nstep {''.join(running[-1:])}\n".encode())


def _try_packages() -> None:
    sys.path[:], state, packages = json.loads(sys.stdin.buffer.read())
    finder = _TrialFinder(*state)
    finder.report = os.dup(1)
    os.dup2(2, 1)
    sys.meta_path.insert(0, finder)
    for package in packages:
        with contextlib.suppress(BaseException):
            importlib.import_module(package)
    os._exit(0)  # a toolkit's threads and exit handlers are of no interest


if __name__ == "__main__":
    _try_packages()
