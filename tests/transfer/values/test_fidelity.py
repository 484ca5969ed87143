"""Every kind of value, by every route, to and from NumPy 1 on Python 3.9 and the newest of both."""

import threading

import numpy as np
import pytest

from wetlands_runtime import ExecutionException
from wetlands_transfer import TransferError
from wetlands_transfer.code.modules import load_file

from support import LARGE, ROOT, STRATEGIES, TARGETS, assert_same, routes

FIDELITY = str(ROOT / "tests" / "targets" / "fidelity.py")
fidelity = load_file(FIDELITY)
FAMILIES = fidelity.specimens.FAMILIES


@pytest.fixture(params=["old_env", "new_env"])
def other(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("family", FAMILIES)
def test_values_arrive_exactly_by_every_route_in_both_directions(other, family):
    values, sent = fidelity.make(family)
    for transfer in [None, *STRATEGIES]:
        task = other.submit(FIDELITY, "inspect", args=(values,), transfer=transfer).wait_for()
        assert task.result == (sent, []), f"as arguments, by {transfer}"
        if transfer and family != "scalars" and (family != "pictures" or transfer == "imageio"):
            assert transfer in routes(task, "argument").values()

        results, returned = other.execute(FIDELITY, "make", args=(family,), result_transfer=transfer)
        assert fidelity.inspect(results) == (returned, []), f"as results, by {transfer}"
    assert fidelity.fingerprints(values) == sent


def test_the_oldest_and_the_newest_read_each_other_directly(old_env, new_env):
    for sender, receiver in ((old_env, new_env), (new_env, old_env)):
        for family in FAMILIES:
            data, sent = sender.execute(FIDELITY, "packed", args=(family,))
            assert receiver.execute(FIDELITY, "unpacked", args=(data,)) == sent


@pytest.mark.parametrize("family", FAMILIES)
def test_fingerprints_tell_the_specimens_apart(family):
    _, prints = fidelity.make(family)
    # These equal the array that they are made from, or the index beside them.
    alike = {name for name in prints if name.endswith(" fortran") or name in ("str index", "inferred text")}
    distinct = [text for name, text in prints.items() if name not in alike and name != "inferred text index"]
    assert len(set(distinct)) == len(distinct)


@pytest.mark.parametrize("transfer", STRATEGIES)
def test_a_named_strategy_carries_every_numeric_dtype_and_view_itself(env, transfer):
    arrays = FAMILIES["dtypes"]() | FAMILIES["views"]()
    arrays = {name: a for name, a in arrays.items() if a.dtype.kind in "biufc" and a.dtype.char not in "gG"}
    arrays = {name: array for name, array in arrays.items() if array.size > 1}
    task = env.submit(TARGETS, "identity", args=(arrays,), transfer=transfer).wait_for()
    for name, array in arrays.items():
        assert_same(task.result[name], array)
        assert task.result[name].flags.fnc == array.flags.fnc
        assert routes(task)[f'args[0]["{name}"]'] == routes(task)[f'result["{name}"]'] == transfer


@pytest.mark.parametrize(
    ("family", "name", "place"),
    [
        ("subclasses", "masked", "args[0]"),
        ("subclasses", "calibrated", "args[0]"),
        ("containers", "dataclass", "args[0].pixels.pixels"),
        ("containers", "named tuple", "args[0].image"),
        ("containers", "cycle", "args[0][0]"),
        ("containers", "bytes", "args[0][0]"),
        ("labelled", "DataArray", "args[0]._variable._data"),
        ("tables", "big", "args[0]"),
        ("sparse", "big", "args[0].data"),
    ],
)
def test_big_arrays_inside_objects_take_shared_memory(env, family, name, place):
    env.execute(FIDELITY, "fingerprints", args=({},))  # which lets the worker find the specimens' classes
    task = env.submit(TARGETS, "identity", args=(FAMILIES[family]()[name],)).wait_for()
    fast = [record for record in task.transfers if record.strategy == "shared_memory"]
    assert {record.direction for record in fast} == {"argument", "result"}
    assert any(record.path.startswith(place) and record.nbytes > 300_000 for record in fast)
    assert all(record.nbytes < 200_000 for record in task.transfers if record not in fast)


def test_large_bytes_take_shared_memory_without_numpy(bare_env):
    data = bytes(range(256)) * (LARGE // 256)
    task = bare_env.submit(TARGETS, "identity", args=({"blob": data},)).wait_for()
    assert task.result == {"blob": data}
    assert routes(task)['args[0]["blob"]'] == routes(task)['result["blob"]'] == "shared_memory"


@pytest.mark.parametrize("transfer", [None, *STRATEGIES])
def test_string_dtype_keeps_its_items_and_its_missing_value(new_env, transfer):
    items = [["", "a" * 400], ["𝄞\0", None]]
    sent = np.array(items, np.dtypes.StringDType(na_object=None, coerce=False)).T
    assert_same(new_env.execute(TARGETS, "identity", args=(sent,), transfer=transfer), sent)


def test_string_dtype_is_refused_by_numpy_1_with_a_remedy(old_env):
    with pytest.raises(
        (TransferError, ExecutionException), match=r"args\[0\].*NumPy 1\.24.*astype\(object\)"
    ):
        old_env.execute(TARGETS, "identity", args=(np.array(["a"], np.dtypes.StringDType()),))


def test_object_fields_go_by_value(env):
    sent = np.array([(1, ["a"])], [("n", "i4"), ("what", "O")])
    for transfer in STRATEGIES:
        got = env.execute(TARGETS, "identity", args=(sent,), transfer=transfer)
        assert got["what"][0] == ["a"]
        assert got["what"][0] is not sent["what"][0]


def test_an_unpicklable_attribute_of_a_subclass_is_named(env):
    array = np.zeros(3).view(fidelity.specimens.Calibrated)
    array.microns = threading.Lock()
    with pytest.raises(TransferError, match=r"args\[0\]\.microns: this lock cannot be pickled"):
        env.execute(TARGETS, "identity", args=(array,))


def test_a_class_that_the_receiver_lacks_is_named_and_the_worker_lives_on(bare_env):
    from packaging.version import Version

    worker = bare_env.execute(TARGETS, "pid")
    with pytest.raises((TransferError, ExecutionException), match=r"args\[1\].*Version.*'bare'.*Install"):
        bare_env.execute(TARGETS, "pid", args=(0, Version("1.2")))
    assert bare_env.execute(TARGETS, "pid") == worker


def test_a_pillow_image_with_more_frames_is_refused_rather_than_cut_short(env, tmp_path):
    from PIL import Image

    first, second = Image.new("L", (4, 3), 1), Image.new("L", (4, 3), 2)
    first.save(tmp_path / "stack.tif", save_all=True, append_images=[second])
    with Image.open(tmp_path / "stack.tif") as stack:
        for transfer in (None, "imageio"):
            with pytest.raises(TransferError, match=r"args\[0\].*several frames.*image\.copy\(\)"):
                env.execute(TARGETS, "identity", args=(stack,), transfer=transfer)
