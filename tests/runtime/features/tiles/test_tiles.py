import gc
import itertools
import os
import weakref

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from targets import everyday

from wetlands_runtime import ExecutionException
from wetlands_transfer import shared_copy

from support import wait_until

EVERYDAY = everyday.__file__

IMAGE = np.random.default_rng(0).integers(0, 1000, (37, 50))
FILTERED = everyday.box_filter(IMAGE, (2, 2))
IS_ZARR_2 = zarr.__version__.startswith("2.")


@st.composite
def tilings(draw, least_axes=0, least_overlap=0):
    shape = draw(
        st.lists(st.integers(1, 9), min_size=least_axes, max_size=4).filter(lambda s: np.prod(s) < 400)
    )
    tile = [draw(st.none() | st.integers(-(-size // 3), size + 1)) for size in shape]
    overlap = [draw(st.integers(least_overlap, 4)) for _ in shape]
    return np.random.default_rng(draw(st.integers(0, 999))).random(shape), tile, overlap


def stored(path, data, chunks=(8, 8), **options):
    create = zarr.create_array if options else zarr.create
    array = create(store=str(path), shape=data.shape, chunks=chunks, dtype=data.dtype, **options)
    array[...] = data
    return array


def mapped(path, data, mode="r+"):
    np.save(f"{path}.npy", data)
    return np.load(f"{path}.npy", mode)


def in_tiff(path, data):
    tifffile.imwrite(f"{path}.tif", data, tile=(16, 16), compression="zlib")
    return zarr.open(tifffile.imread(f"{path}.tif", aszarr=True), mode="r")


WRITABLE = {
    "array": lambda path, data: data.copy(),
    "shared": lambda path, data: shared_copy(data),
    "memmap": mapped,
    "memmap view": lambda path, data: mapped(path, data.T[::-1])[::-1].T,
    "zarr": stored,
    "zarr with odd chunks": lambda path, data: stored(path, data, (7, 3)),
    "zarr with one chunk": lambda path, data: stored(path, data, data.shape),
    "zarr in memory": lambda path, data: zarr.array(data, chunks=(5, 5)),
}
if not IS_ZARR_2:
    WRITABLE["zarr 2"] = lambda path, data: stored(path, data, zarr_format=2)
    WRITABLE["shards"] = lambda path, data: stored(path, data, (4, 4), shards=(12, 12))
READABLE = {**WRITABLE, "read-only memmap": lambda *place: mapped(*place, "r"), "tiff": in_tiff}


def filtered(env, image, out=None):
    return env.map_tiles(EVERYDAY, "box_filter", image, 16, 2, out, args=[(2, 2)])


def test_a_filter_within_the_overlap_gives_the_whole_images_result(env):
    @given(tilings())
    def check(tiling):
        noise, tile, overlap = tiling
        image = np.asarray(noise * 200).astype(np.uint8)
        result = env.map_tiles(EVERYDAY, "box_filter", image, tile, overlap, args=[overlap])
        assert result.dtype == np.int64
        assert np.array_equal(result, everyday.box_filter(image, overlap))

    check()


def test_every_kind_of_image_and_of_out(env, tmp_path):
    for (name, make), make_out in zip(READABLE.items(), itertools.cycle(list(WRITABLE.values())[::-1])):
        out = make_out(tmp_path / f"{name} out", np.zeros_like(IMAGE))
        assert filtered(env, make(tmp_path / name, IMAGE), out) is out
        assert np.array_equal(out[...], FILTERED), name


def test_out_may_be_the_image(env, tmp_path):
    for name, make in WRITABLE.items():
        image = make(tmp_path / name, IMAGE)
        assert np.array_equal(filtered(env, image, image)[...], FILTERED), name
    twins = [
        (stored(tmp_path / "twin", IMAGE), zarr.open(str(tmp_path / "twin"), mode="r")),
        (mapped(tmp_path / "twin", IMAGE), np.load(tmp_path / "twin.npy", "r")),
    ]
    for out, image in twins:
        assert np.array_equal(filtered(env, image, out)[...], FILTERED)


def test_the_host_touches_no_pixel_of_stores_that_line_up(env, tmp_path, monkeypatch):
    images = [READABLE[name](tmp_path / name, IMAGE) for name in ("zarr", "tiff", "memmap")]
    outs = [stored(tmp_path / str(n), IMAGE * 0) for n in range(2)] + [mapped(tmp_path / "out", IMAGE * 0)]
    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", None)
        patch.setattr(zarr.Array, "__getitem__", None)
        patch.setattr(np.memmap, "__setitem__", None)
        patch.setattr("wetlands_runtime.features.tiles.sources.ImageSource.read", None)
        for image, out in zip(images, outs, strict=True):
            filtered(env, image, out)
    assert all(np.array_equal(out[...], FILTERED) for out in outs)


def test_the_host_reads_and_writes_what_workers_cannot(old_env, tmp_path):
    """Its zarr 2 opens format 2 alone."""
    for number, options in enumerate([{}] if IS_ZARR_2 else [{"zarr_format": 2}, {"zarr_format": 3}]):
        image, out = (stored(tmp_path / f"{name}{number}", IMAGE, **options) for name in "io")
        assert np.array_equal(filtered(old_env, image, out)[...], FILTERED)
        stored_mask = stored(tmp_path / f"mask{number}", IMAGE > 500, **options)
        old_env.map_tiles(EVERYDAY, "components", stored_mask, 16, 1, out, labels=True)
        assert np.array_equal(out[...], ndimage.label(IMAGE > 500)[0])


def test_the_function_cannot_change_the_image(env, tmp_path):
    for name in ("array", "shared", "memmap"):
        image = WRITABLE[name](tmp_path / name, IMAGE)
        assert np.array_equal(env.map_tiles(EVERYDAY, "invert_in_place", image, 16, 2), -IMAGE)
        assert np.array_equal(image, IMAGE)


def test_an_image_with_an_empty_axis_has_no_tiles(env):
    assert env.map_tiles(EVERYDAY, "missing", np.zeros((3, 0), "u2"), (2, None)).shape == (3, 0)


def test_connected_components_come_out_as_on_the_whole_image(env):
    @given(tilings(1, 1), st.floats(0.2, 0.8), st.integers(1, 4))
    def check(tiling, density, connectivity):
        noise, tile, overlap = tiling
        mask = noise < density
        result = env.map_tiles(EVERYDAY, "components", mask, tile, overlap, args=connectivity, labels=True)
        assert np.array_equal(result, everyday.components(mask, connectivity))

    check()


def test_labels_go_into_every_kind_of_out(env, tmp_path):
    for name, make in WRITABLE.items():
        out = make(tmp_path / name, IMAGE.astype(np.uint16))
        env.map_tiles(EVERYDAY, "components", IMAGE > 450, 16, 2, out, labels=True)
        assert np.array_equal(out[...], ndimage.label(IMAGE > 450)[0]), name


def test_cells_that_touch_stay_apart(env):
    cells = np.kron(np.arange(1, 31).reshape(5, 6), np.ones((9, 11), int))
    result = env.map_tiles(EVERYDAY, "shuffled_cells", cells, 16, 4, labels=True)
    assert np.array_equal(result[:, 1:-1], cells[:, 1:-1])


def test_the_ids_get_a_dtype_that_holds_them(env):
    mask = np.zeros((40, 40), bool)
    mask[::2, ::2] = True
    result = env.map_tiles(EVERYDAY, "components", mask, 10, 1, args=(1, np.uint8), labels=True)
    assert (result.dtype, result[mask].tolist()) == (np.uint16, list(range(1, 401)))
    with pytest.raises(ValueError, match=r"400 objects.*uint16"):
        env.map_tiles(EVERYDAY, "components", mask, 10, 1, np.zeros(mask.shape, "u1"), labels=True)


@pytest.mark.parametrize(
    ("how", "cause"), [("raise", "bad tile"), ("die", "died"), ("crop", r"shape \(1, 2\) for a tile of")]
)
def test_a_failed_tile_names_its_place_and_leaves_the_finished_ones(env, tmp_path, how, cause):
    image = np.kron(np.arange(100).reshape(10, 10), np.ones((2, 2), int))
    for out in (image * 0, stored(tmp_path / "out", image * 0, (2, 2))):
        with pytest.raises(ExecutionException, match=rf"(?s){cause}.*tile 21 at \[4:6, 2:4\]") as caught:
            env.map_tiles(EVERYDAY, "fail_on", image, 2, out=out, args=(21, how))
        done = out[...] > 0
        assert caught.value.index == 21
        assert np.array_equal(out[...][done], image[done] + 1)
        assert done[image < 21].all()
        assert not done[image == 21].any()
        assert not done.all(axis=1)[-1]


def test_an_interrupt_stops_the_tiles_and_nothing_keeps_the_arrays(env):
    class Interrupting(np.ndarray):
        def __setitem__(self, *_):
            raise KeyboardInterrupt

    gc.disable()
    try:
        for kind, value, error in [
            (Interrupting, -1, KeyboardInterrupt),
            (np.ndarray, 0, ExecutionException),
        ]:
            image, out = np.zeros((40, 40)), np.zeros((40, 40)).view(kind)
            references = [weakref.ref(image), weakref.ref(out)]
            try:
                env.map_tiles(EVERYDAY, "fail_on", image, 4, out=out, args=value)
            except error:
                del image, out
            wait_until(lambda references=references: all(each() is None for each in references))
            env.launch(max_workers=1 + (kind is np.ndarray))  # which is refused while there are tasks
    finally:
        gc.enable()


def test_a_result_is_never_changed_in_silence(env, tmp_path):
    halves = IMAGE / 2
    for out in (np.zeros(IMAGE.shape, "i4"), stored(tmp_path / "out", IMAGE)):
        with pytest.raises(ExecutionException, match="cannot hold"):
            env.map_tiles("numpy", "abs", halves, 16, out=out)
    with pytest.raises(ExecutionException, match="cannot hold"):
        env.map_tiles("numpy", "negative", IMAGE, 16, out=np.zeros(IMAGE.shape, "u8"))
    with pytest.raises(ExecutionException, match="labels=True needs whole numbers"):
        env.map_tiles("numpy", "isfinite", IMAGE, 16, 1, labels=True)
    rounded = env.map_tiles("numpy", "sqrt", IMAGE, 16, out=np.zeros(IMAGE.shape, "f4"))
    assert np.array_equal(rounded, np.sqrt(IMAGE).astype("f4"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tile": 0}, "tile is 0"),
        ({"tile": 2.5}, "tile is 2.5"),
        ({"tile": (4, 4, 4)}, "each of its 2 axes"),
        ({"overlap": -1}, "overlap is -1"),
        ({"image": os.devnull}, "the image is a str"),
        ({"out": "out.zarr"}, "out is a str"),
        ({"out": np.zeros(3)}, r"out has shape \(3,\)"),
        ({"out": np.broadcast_to(0, IMAGE.shape)}, "read-only"),
        ({"labels": True}, "overlap of at least 1"),
        ({"labels": True, "overlap": 1, "out": IMAGE / 2}, "integer dtype"),
    ],
)
def test_bad_arguments_are_refused_before_a_worker_starts(manager, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        manager.main_environment.map_tiles("numpy", "abs", **{"image": IMAGE, "tile": 8, **options})
    assert not manager.main_environment.launched()
