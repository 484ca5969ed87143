"""A worker sees its environment, the user's own folders and the called package, and nothing else."""

import functools
import importlib
import os
import shutil
import sys
import textwrap

import pytest

from wetlands_runtime import ExecutionException
from wetlands_transfer import TransferError
from wetlands_transfer.code import locations

from support import TARGETS, routes, run_program, wait_until
from support.hosts import COUNTED, call_by, can_import, host, install_plugin  # noqa: F401
from support.plugins import BOX, Site

# ruff: noqa: F811 - the fixture is imported
pytestmark = pytest.mark.system

WAYS = ["path", "name", "object"]
LAYOUTS = ["wheel", "target", "pth", "finder"]


@pytest.mark.parametrize("how", LAYOUTS)
def test_a_plugin_is_lent_alone_however_it_is_installed_and_called(env, host, how):
    root = install_plugin(host, how)
    for way in WAYS:
        assert call_by(way, env, root, "spots.core.count", "count", 7) == COUNTED
        assert not can_import(env, "spots")
    assert [call_by(way, env, root, "spots.core.count", "visit") for way in WAYS] == [1, 2, 3]
    limit = importlib.import_module("spots.limits").Limit
    assert [call_by(way, env, root, "spots.core.count", "widen", limit(1)) for way in WAYS] == [limit(2)] * 3


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("how", ["wheel", "pth", "finder"])
def test_each_way_works_as_the_first_call_on_another_python(bare_env, host, how, way):
    assert call_by(way, bare_env, install_plugin(host, how), "spots.core.count", "count", 7) == COUNTED


@pytest.mark.parametrize("how", ["hook", "links"])
@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege there")
@pytest.mark.needs("long")
def test_editable_installs_with_no_list_of_packages_or_with_a_tree_of_links(env, host, how):
    """The first is what hatchling and pdm can make, and the second is setuptools' strict mode."""
    root, about = install_plugin(host, "finder"), "spot_finder-1.2.dist-info"
    if how == "hook":
        (host.site / about / "top_level.txt").unlink()
        host.write(host.site, {f"{about}/RECORD": "_hook.py,,", "_hook.py": "map_module('spots', ...)"})
    else:
        sys.meta_path.pop()
        shutil.copytree(root / "spots", root / "build/spots", copy_function=os.symlink)
        host.write(host.site, {"__editable__.spot-finder-1.2.pth": str(host.add(root / "build", {}))})
    for way in WAYS:
        assert call_by(way, env, root, "spots.core.count", "count", 7) == COUNTED
    host.add(root / "examples", {"lab_run.py": "from lab_near import near", "lab_near.py": "near = int"})
    assert call_by("path", env, root / "examples", "lab_run", "near") == 0


def test_partials_objects_and_methods_lend_their_package(env, host):
    install_plugin(host, "wheel")
    count = importlib.import_module("spots.core.count")
    executor = env.executor()
    assert executor.submit(functools.partial(count.count, 7)).result() == COUNTED
    assert executor.submit(count.Model(), 1).result() == 11
    assert list(executor.map(count.Model().__call__, [1, 2])) == [11, 12]


def test_a_resident_keeps_its_package_in_calls_to_other_code(env, host):
    model = env.resident(install_plugin(host, "wheel") / "spots/core/count.py", "Model")
    other = host.write("other", {"use.py": "def use(model): return model(1)"}) / "use.py"
    for _ in range(2):
        assert env.execute(other, "use", model) == 11
        assert not can_import(env, "spots")
        assert env.execute(model, "__call__", 2) == 12


def test_an_argument_or_a_global_lends_nothing(env, host):
    host.install("booster", {"booster.py": "def boost(value): return 100 * value"})
    boost = importlib.import_module("booster").boost
    assert env.executor().submit(boost, 1).result() == 100
    with pytest.raises(TransferError, match=r"booster.*lacks.*borrows only the package of the called"):
        env.executor().submit(lambda: boost(1)).result()
    host.add("project", {"lab_steps.py": "from booster import boost\ndef run(): return boost(1)"})
    with pytest.raises(TransferError, match=r"lab_steps.*if booster is your own package"):
        env.executor().submit(importlib.import_module("lab_steps").run).result()


def test_a_library_with_compiled_code_is_not_lent_by_name(env, host):
    host.install("fast", {"fast/__init__.py": "def run(): return 1", "fast/_core.abi3.so": ""})
    with pytest.raises(ExecutionException, match="has no module 'fast'"):
        env.execute("fast", "run")


@pytest.mark.parametrize("how", ["wheel", "target"])
@pytest.mark.needs("long")
def test_two_plugins_in_one_namespace_do_not_see_each_other(env, host, how):
    source = """
        import importlib.util
        from .name import NAME
        def look(): return NAME, [n for n in "ab" if importlib.util.find_spec("institute." + n)]
    """
    for name in "ab":
        files = {"__init__.py": "", "run.py": source, "name.py": f"NAME = {name!r}"}
        root = host.install(name, {f"institute/{name}/{file}": text for file, text in files.items()}, how)
    for way, name in zip(WAYS * 2, "abbaab"):
        assert call_by(way, env, root, f"institute.{name}.run", "look") == (name, [name])


@pytest.mark.parametrize("init", [None, "__path__ = __import__('pkgutil').extend_path(__path__, __name__)"])
@pytest.mark.needs("long")
def test_nor_do_single_modules_in_a_namespace_of_either_style(env, host, init):
    source = """
        import importlib.util
        def look(): return [n for n in ("a", "a_more", "b") if importlib.util.find_spec("institute." + n)]
    """
    for name, modules in {"a": ["a", "a_more"], "b": ["b"]}.items():
        files = {f"institute/{module}.py": source for module in modules}
        root = host.install(name, {**files, "institute/__init__.py": init} if init else files)
    for way in WAYS:
        assert call_by(way, env, root, "institute.a", "look") == ["a", "a_more"]
        assert call_by(way, env, root, "institute.b", "look") == ["b"]


@pytest.mark.parametrize("how", LAYOUTS)
@pytest.mark.needs("long")
def test_single_modules_and_packages_with_no_init_come_with_their_distribution(env, host, how):
    host.install("booster", {"booster.py": ""})
    files = {
        "tracker.py": "import importlib.util as u, tracker_math\ndef run(): return u.find_spec('booster')",
        "tracker_math.py": "",
        "loose/one.py": "from .two import TWO\nimport loose.two\ndef run(): return TWO",
        "loose/two.py": "TWO = 2",
    }
    root = host.install("tracker", files, how)
    for way in WAYS:
        assert call_by(way, env, root, "tracker", "run") is None
        assert call_by(way, env, root, "loose.one", "run") == 2


def test_an_editable_package_is_not_seen_by_other_code_nor_sees_its_repository(env, host):
    source = "import importlib.util as u\ndef look(name): return bool(u.find_spec(name))"
    root = host.install("spots", {"spots/__init__.py": "", "spots/look.py": source}, "finder")
    host.write(root, {"noxfile.py": ""})
    host.install("booster", {"booster.py": ""}, "pth")
    for way in WAYS:
        assert not any(call_by(way, env, root, "spots.look", "look", name) for name in ("noxfile", "booster"))


def test_a_path_means_that_file_and_a_function_means_the_environments_own_copy(env, host):
    files = {"wsgiref/__init__.py": "", "wsgiref/util.py": "from .own import OWN\ndef get(): return OWN"}
    root = host.install("namesake", {**files, "wsgiref/own.py": "OWN = 'the host'"})
    for _ in range(2):
        assert env.execute(root / "wsgiref/util.py", "get") == "the host"
        assert env.execute("wsgiref.util", "is_hop_by_hop", "Connection")


def test_a_script_of_an_installed_package_sees_that_package_alone(env, host):
    check = "import importlib.util as u, spots.limits\nassert not u.find_spec('booster')"
    install_plugin(host, "wheel")
    root = host.install("scripts", {"spots/batch.py": check, "alone.py": check.replace(", spots.limits", "")})
    env.run_script(root / "spots/batch.py")
    env.run_script(root / "alone.py")


@pytest.mark.parametrize("how", ["wheel", "pth"])
@pytest.mark.parametrize("pool", ["multiprocessing.get_context('spawn').Pool(1)", "loky"])
@pytest.mark.needs("long")
def test_a_tasks_children_import_the_package_as_it_does(env, host, how, pool):
    source = f"""
        import json, multiprocessing, subprocess, sys
        from .count import count
        def spread():
            if {pool!r} != "loky":
                with {pool} as pool:
                    return pool.apply_async(count, (7,)).get(60)
            # All that joblib's children get of their parent is its path.
            code = "import sys; sys.path[:] = sys.argv[1:]; "
            code += "from spots.core.count import count; print(count(7))"
            return eval(subprocess.check_output([sys.executable, "-c", code, *sys.path]))
    """
    root = host.write(install_plugin(host, how), {"spots/core/spread.py": source})
    assert env.execute(root / "spots/core/spread.py", "spread") == COUNTED


# The user's own folders.


def test_folders_that_the_program_adds_are_found_from_then_on_and_until_it_removes_them(env, host):
    source = "def run():\n    import lab_filters\n    return lab_filters.GAIN"
    root = host.add("project", {"lab_steps.py": source})
    with pytest.raises(ExecutionException, match="lab_filters"):
        env.execute(root / "lab_steps.py", "run")
    for gain in (3, 4):
        shared = host.add(f"shared{gain}", {"lab_filters.py": f"GAIN = {gain}"})
        assert [call_by(way, env, root, "lab_steps", "run") for way in WAYS] == [gain] * 3
        assert env.executor().submit(lambda: __import__("lab_filters").GAIN).result() == gain
        sys.path.remove(str(shared))
    assert not can_import(env, "lab_filters")


@pytest.mark.needs("long")
def test_a_function_imports_in_the_hosts_order_and_a_file_prefers_its_neighbours(env, host):
    host.add("first", {"lab_config.py": "NAME = 'first'"})
    steps = "import lab_config\ndef run(): return lab_config.NAME"
    root = host.add("second", {"lab_config.py": "NAME = 'second'", "lab_steps.py": steps})
    assert call_by("object", env, root, "lab_steps", "run") == sys.modules["lab_steps"].run() == "first"
    env.exit()
    assert call_by("path", env, root, "lab_steps", "run") == "second"


def test_a_module_of_an_added_folder_that_loses_to_the_environments_gives_a_warning(env, host, caplog):
    shared = host.add("shared", {"colorsys.py": ""})
    env.execute(host.write("project", {"steps.py": "import colorsys\nrun = int"}) / "steps.py", "run")
    wait_until(lambda: f"wins over {shared / 'colorsys.py'}" in caplog.text)


def test_a_project_never_sees_one_that_ran_before(env, host):
    look = """
        calls = []
        def look():
            calls.append(1)
            try:
                import only_in_a
            except ImportError:
                return False, len(calls)
            return True, len(calls)
    """
    a, b = host.write("a", {"look.py": look, "only_in_a.py": ""}), host.write("b", {"look.py": look})
    seen = [env.execute(folder / "look.py", "look") for folder in (b, a, b, a)]
    assert seen == [(False, 1), (True, 1), (False, 2), (True, 2)]


def test_an_object_of_the_users_class_arrives_in_a_new_worker(env, host):
    root = host.add(
        "shapes",
        {
            "lab_shapes.py": "class Disc:\n def area(self):\n  import lab_pi\n  return lab_pi.PI",
            "lab_pi.py": "PI = 3",
        },
    )
    disc = importlib.import_module("lab_shapes").Disc()
    sys.path.remove(str(root))
    other = host.write("other", {"use.py": "def use(disc): return disc.area(), disc"}) / "use.py"
    for _ in range(2):
        area, back = env.execute(other, "use", disc)
        assert (area, type(back)) == (3, type(disc))


def test_a_scripts_folder_is_for_its_functions_and_pythonpath_is_for_none(bare_env, host):
    host.write("program", {"beside.py": ""})
    on_variable = host.write("variable", {"on_variable.py": ""})
    host.write("added", {"in_added.py": ""})
    program = """
        import importlib.util, sys
        from wetlands_runtime import EnvironmentManager
        sys.path.insert(0, "../added")
        NAMES = ["beside", "in_added", "on_variable", "psutil"]
        with EnvironmentManager() as manager:
            env = manager.load("bare", sys.argv[1])
            print(*env.executor().submit(lambda: [n for n in NAMES if importlib.util.find_spec(n)]).result())
            print(*[n for n in NAMES if env.execute("importlib.util", "find_spec", n)])
    """
    done = run_program(program, host.folder / "program", bare_env.path, env={"PYTHONPATH": str(on_variable)})
    assert done.stdout.splitlines() == ["beside in_added", "in_added"]


def test_scripts_in_an_editable_repository_keep_their_bare_names(env, host):
    files = {"scripts/store.py": "seen = []\ndef count(): return len(seen)"}
    files["scripts/fill.py"] = "import store\ndef fill(): store.seen.append(1)"
    root = host.install("repository", files, "pth")
    env.execute(root / "scripts/fill.py", "fill")
    assert env.execute(root / "scripts/store.py", "count") == 1


@pytest.mark.parametrize("first", ["a call", "a value"])
@pytest.mark.needs("long")
def test_a_plugin_with_a_gui_may_have_a_strategy_too(env, host, first):
    codec = textwrap.dedent(BOX) + "def pack(content): return Box(content)"
    root = host.write(install_plugin(host, "wheel"), {"spots/codec.py": codec})
    points = "[wetlands_transfer.strategies]\nbox = spots.codec:BoxTransfer\n"
    points += "[wetlands_transfer.types]\nspots.codec.Box = box"
    host.write(root, {"spot_finder-1.2.dist-info/entry_points.txt": points})
    Site(root).rediscover()
    box = importlib.import_module("spots.codec").Box
    for step in [first, "a value", "a call", "a value"]:
        if step == "a call":
            assert call_by("name", env, root, "spots.core.count", "count", 7) == COUNTED
            task = env.submit("spots.codec", "pack", 1).wait_for()
        else:
            task = env.submit(TARGETS, "identity", box(1)).wait_for()
        assert (type(task.result), routes(task, "result")) == (box, {"result": "box"})


@pytest.mark.needs("index")
def test_joblibs_processes_never_run_an_earlier_plugins_code(manager, host):
    source = """
        import joblib
        def name(): return __name__
        def spread(): return joblib.Parallel(2)([joblib.delayed(name)()])
    """
    env = manager.create("joblib", {"python": "3.9", "pip": ["joblib"]})
    for name, how in (("one", "wheel"), ("two", "pth")):
        root = host.install(name, {f"{name}/__init__.py": "import toolkit", f"{name}/run.py": source}, how)
        assert env.execute(root / name / "run.py", "spread") == [f"{name}.run"]


@pytest.mark.parametrize("how", ["wheel", "pth"])
def test_what_a_plugin_adds_to_the_path_is_its_own(env, host, how):
    source = """
        import os, sys
        sys.path.insert(0, os.path.join(os.path.dirname(__file__), "vendor"))
        def run(_):
            import lab_net
            return lab_net.NAME
    """
    host.add("shapes", {"lab_shapes.py": "class Disc: pass"})
    disc, roots = importlib.import_module("lab_shapes").Disc(), {}
    for name in ("one", "two"):
        files = {"__init__.py": "", "run.py": source, "vendor/lab_net.py": f"NAME = {name!r}"}
        roots[name] = host.install(name, {f"{name}/{file}": text for file, text in files.items()}, how)
    for way, name in zip(["path", "name"] * 3, ["one", "two", "two", "one", "one", "two"]):
        assert call_by(way, env, roots[name], f"{name}.run", "run", disc) == name
    assert not can_import(env, "lab_net")


def test_a_worker_that_has_forgotten_its_host_has_none_of_its_strategies_packages(env, host):
    root = host.install("boxes", {"boxes/__init__.py": "", "boxes/codec.py": BOX})
    points = "[wetlands_transfer.strategies]\nbox = boxes.codec:BoxTransfer"
    host.write(root, {"boxes-1.2.dist-info/entry_points.txt": points})
    Site(root).rediscover()
    env.execute(TARGETS, "identity", importlib.import_module("boxes.codec").Box(1), transfer="box")
    assert can_import(env, "boxes")
    env.execute("wetlands_transfer.code.scopes", "forget_host")
    assert not can_import(env, "boxes")


def test_a_class_that_goes_by_value_is_the_borrowed_modules_own(env, host):
    root = install_plugin(host, "wheel")
    limits = importlib.import_module("spots.limits")
    vars(limits)[locations.BY_VALUE_MARK] = True
    assert call_by("path", env, root, "spots.core.count", "widen", limits.Limit(1)) == limits.Limit(2)
