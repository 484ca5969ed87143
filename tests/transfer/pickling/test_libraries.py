"""A library that the two sides have in different versions, and bytecode inside a library's own pickle."""

import marshal
import textwrap

import cloudpickle
import pytest

from wetlands_transfer import TransferError
from wetlands_transfer.peer import THIS_PYTHON, Peer
from wetlands_transfer.pickling.pickler import dumps
from wetlands_transfer.pickling.unpickler import loads

from support import run_program

PROGRAM = """
    import os, sys
    from wetlands_runtime import EnvironmentManager
    from wetlands_transfer import TransferError

    sys.path.insert(0, os.path.abspath("host/site-packages"))
    import lens

    with EnvironmentManager() as manager:
        env = manager.main_environment
        env.launch(max_workers=2)
        for task in [env.submit("uses.py", "drop", (lens.Lens(),)) for _ in range(4)]:
            task.wait_for()
        print("so far only arguments", file=sys.stderr)
        assert type(env.execute("uses.py", "same", (lens.Lens(),))) is lens.Lens
        try:
            env.execute("uses.py", "same", (lens.Zoom(),))
        except TransferError as error:
            print(error.exception)
"""


def run_with_versions(folder, ours, theirs):
    for side, version, source in (("host", ours, "class Zoom: pass"), ("worker", theirs, "")):
        site = folder / side / "site-packages"
        (about := site / f"python_lens-{version}.dist-info").mkdir(parents=True)
        (about / "METADATA").write_text(f"Name: python-lens\nVersion: {version}\n")
        (about / "RECORD").write_text("lens.py,,\n")
        (site / "lens.py").write_text(f"class Lens: pass\n{source}\n")
    uses = """
        import os, sys
        sys.path.insert(0, os.path.abspath("worker/site-packages"))
        def same(value): return value
        def drop(value): pass
    """
    (folder / "uses.py").write_text(textwrap.dedent(uses))
    return run_program(PROGRAM, folder)


def test_another_minor_version_gives_one_warning_and_is_named_in_errors(tmp_path):
    done = run_with_versions(tmp_path, "1.2.0", "1.3.0")
    warning, marker = done.stderr.splitlines()
    assert marker == "so far only arguments"
    assert all(word in warning for word in ("lens.Lens", "lens 1.2.0", "lens 1.3.0"))
    assert all(word in done.stdout for word in ("lens.Zoom", "lens 1.2.0", "lens 1.3.0"))


def test_another_patch_version_is_silent(tmp_path):
    assert run_with_versions(tmp_path, "1.2.0", "1.2.9").stderr == "so far only arguments\n"


@pytest.mark.parametrize("hide", [cloudpickle.dumps, lambda function: marshal.dumps(function.__code__)])
def test_bytecode_inside_an_objects_own_pickle_goes_only_to_the_same_python(hide, monkeypatch):
    hidden = hide(lambda x: x > 5)

    class Wrapper:
        def __reduce__(self):
            return dict, ({"state": [hidden]},)

    assert loads(*dumps(Wrapper(), Peer(python=THIS_PYTHON))) == {"state": [hidden]}
    assert loads(*dumps(hidden, Peer(python=(3, 0)))) == hidden  # as a value, bytes are only bytes
    with pytest.raises(TransferError, match=r"inside this Wrapper would travel as bytecode.*Python 3\.0"):
        dumps(Wrapper(), Peer(python=(3, 0)))
    for_anyone = dumps(Wrapper())
    monkeypatch.setattr("wetlands_transfer.pickling.pickler.THIS_PYTHON", (3, 0))
    with pytest.raises(TransferError, match="bytecode"):
        loads(*for_anyone)
