"""Which residents a later program gets, and when the others are freed."""

import os
from pathlib import Path

import numpy as np
import pytest

from wetlands_transfer import shared_copy

from support.persistence import POSIX_ONLY

pytestmark = POSIX_ONLY
LONG = pytest.mark.needs("long")


@pytest.fixture
def use(programs):
    """One launch that uses a resident for each recipe. It returns what its worker made and freed."""

    def use(*recipes, factory="load"):
        with programs.launched() as env:
            models = [env.resident(programs.work, factory, recipe) for recipe in recipes]
            for model in models:
                env.execute(model, "get")
            return env.execute(programs.work, "events")

    return use


def test_equal_recipes_are_kept_and_a_changed_one_is_freed_first(use):
    assert use("a", "b") == ["made a", "made b"]
    assert use("b", "a") == []
    assert use("c", "a") == ["freed b", "made c"]
    assert use("x", factory="load_other") == ["made x"]
    assert use("c", "a", "a") == ["made a"]


def test_retrained_weights_under_the_same_name(programs, use):
    weights = programs.write("weights.pt", "old")
    assert use("other", "weights.pt") == ["made other", "made weights.pt"]
    status = weights.stat()
    weights.write_text("new")
    os.utime(weights, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert use("weights.pt", "other") == ["freed weights.pt", "made weights.pt"]
    with programs.launched() as env:
        model = env.resident(programs.work, "load", "weights.pt")
        weights.write_text("newer")  # a new worker would read it only now
        assert env.execute(model, "get", "text") == "newer"


@LONG
@pytest.mark.parametrize("wrap", [str, lambda path: path, lambda path: {"paths": [os.fsencode(path)]}])
def test_a_change_anywhere_in_a_folder_that_an_argument_names(programs, use, wrap):
    recipe = ("m", wrap(programs.folder / "models"))
    programs.write("models/nuclei/weights.h5", "old")
    assert use(recipe) == ["made m"] and use(recipe) == []
    programs.write("models/nuclei/weights.h5", "new")
    assert use(recipe) == ["freed m", "made m"]
    programs.write("models/nuclei/thresholds.json", "")
    assert use(recipe) == ["freed m", "made m"]


@LONG
@pytest.mark.parametrize("way", ["keyword", "default", "also used by the code"])
def test_a_path_is_noticed_however_it_is_given(programs, way):
    shared = Path("weights")

    def read(weights="weights"):
        return [Path(weights).read_text(), shared]

    for text in ("old", "new"):
        programs.write("weights", text)
        with programs.launched() as env:
            args, kwargs = {"keyword": ((), {"weights": "weights"}), "default": ((), {})}.get(
                way, ((shared,), {})
            )
            assert env.execute(env.function(read).resident(*args, **kwargs), "__getitem__", 0) == text


@LONG
def test_arguments_are_compared_by_type_and_value(use):
    large = np.arange(1 << 19)
    changed = large.copy()
    changed[-1] = 0
    values = [
        1,
        1.0,
        True,
        "1",
        [1],
        (1,),
        {"a", "b"},
        {"k": None},
        large,
        changed,
        large.view("f8"),
        np.float32(1),
        np.ma.masked_equal([1, 2], 1),
        np.ma.masked_equal([1, 2], 2),
        np.array([1, None]),
    ]
    use(("m", 0))
    for value in values:
        assert use(("m", value)) == ["freed m", "made m"], value
        assert use(("m", value)) == [], value


@LONG
def test_one_that_holds_a_shared_array_is_never_kept(use):
    shared = shared_copy(np.zeros(9))
    assert use(("m", shared)) == ["made m"]
    assert use(("m", shared)) == ["freed m", "made m"]


@pytest.mark.parametrize("is_used", [True, pytest.param(False, marks=LONG)])
def test_cleanup_frees_it_for_good(programs, use, is_used):
    use("a")
    with programs.launched() as env:
        model = env.resident(programs.work, "load", "a")
        if is_used:
            env.execute(model, "get")
        env.cleanup(model)
    assert use("a") == ["freed a", "made a"]


@LONG
def test_a_dropped_one_is_kept_until_another_is_made(programs, use):
    with programs.launched() as env:
        for name in "aab":
            env.execute(env.resident(programs.work, "load", name), "get")
            env.execute(programs.work, "pid")
    assert use("b")[-2:] == ["freed a", "made b"]


@LONG
def test_one_that_was_made_from_another_is_made_again_with_it(programs):
    def use():
        with programs.launched() as env:
            outer = env.resident(
                programs.work, "load", ("outer", env.resident(programs.work, "load", "w.pt"))
            )
            text = env.execute(programs.work, "run", ("values[0].rest[0].text", outer))
            return text, env.execute(programs.work, "events")

    programs.write("w.pt", "old")
    assert use() == ("old", ["made w.pt", "made outer"]) and use() == ("old", [])
    programs.write("w.pt", "new")
    assert use() == ("new", ["freed outer", "freed w.pt", "made w.pt", "made outer"])


@LONG
def test_a_call_goes_to_the_worker_that_has_its_resident(programs):
    serials = set()
    for _ in range(3):
        with programs.launched(max_workers=2) as env:
            serials.add(env.execute(env.resident(programs.work, "load", "a"), "get"))
    assert len(serials) == 1


SCRIPT = """
    import dataclasses, enum, functools
    import numpy as np
    SCALE = 2

    class Mode(enum.Enum):
        FAST = 1

    @dataclasses.dataclass
    class Settings:
        names: frozenset = frozenset("abcdef")
        mode: Mode = Mode.FAST

    class Network:
        def __init__(self, settings):
            self.settings, self.serial = settings, os.urandom(4).hex()
        @property
        def gain(self):
            return np.add(offset(), 10 if "x" in {"x", "y", "z"} else 0)

    @functools.lru_cache
    def offset():
        return 1

    @env.function
    def load(settings):
        return Network(settings), SCALE

    @env.function
    def segment(model):
        network, scale = model
        assert type(network) is Network and network.settings.mode is Mode.FAST
        return network.serial, int(network.gain * scale), network.settings

    def main():
        env.launch(persistent=True)
        serial, value, settings = segment(load.resident(Settings()))
        assert settings == Settings()
        say(serial, value)

    main()
"""


@LONG
def test_a_scripts_own_factory_and_classes_are_compared_by_what_they_do(programs):
    serial, value = programs.run(SCRIPT)
    moved = SCRIPT.replace("    SCALE = 2", "    # A comment.\n\n    SCALE = 2").replace(
        "gain * scale", "gain + scale"
    )
    assert value == 22 and programs.run(moved) == [serial, 13]
    serials, script = {serial}, SCRIPT
    for old, new, value in [
        ("SCALE = 2", "SCALE = 3", 33),
        ("return 1\n", "return 2\n", 36),
        ("(), 10", "(), 20", 66),
    ]:
        serial, got = programs.run(script := script.replace(old, new))
        assert got == value and serial not in serials
        serials.add(serial)
    assert len(programs.waiting()) == 1


@LONG
def test_a_class_has_no_attribute_that_only_an_earlier_program_gave_it(programs):
    source = """
        class Settings:
            pass
        env.launch(persistent=True)
        model, has = env.function(Settings).resident(), env.function(lambda each: hasattr(Settings, "extra"))
        before = has(model)
        Settings.extra = 1
        say(before, has(model))
    """
    assert programs.run(source) == programs.run(source) == [False, True]
