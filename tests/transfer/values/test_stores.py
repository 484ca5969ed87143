"""A store that goes by reference shows the receiver exactly what it shows the sender."""

import contextlib
import json
import os

import numpy as np
import pytest
import tifffile
import zarr

from wetlands_runtime import ExecutionException
from wetlands_transfer import TransferError
from wetlands_transfer.values import zarr_arrays

pytestmark = [pytest.mark.any_host, pytest.mark.needs("long")]

PIXELS = np.random.default_rng(0).integers(1, 4096, (4, 2, 20, 30)).astype("u2")


@pytest.fixture(autouse=True)
def _end_zarrs_threads(scratch_directory):
    yield
    if not zarr.__version__.startswith("2."):
        zarr.core.sync.cleanup_resources()


def write_set(folder, files):
    """An OME-TIFF with an image for each row of `files`, which names the file and page of each plane."""
    images, contents = "", {}
    for number, planes in enumerate(files):
        data = ""
        for z, (name, page) in enumerate(planes):
            contents.setdefault(name, {})[page] = PIXELS[number, z]
            data += f'<TiffData FirstZ="{z}" IFD="{page}" PlaneCount="1">'
            data += f'<UUID FileName="{name}.ome.tif">urn:uuid:{name}</UUID></TiffData>'
        images += (
            f'<Image ID="Image:{number}"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="30" SizeY="20" '
            f'SizeZ="2" SizeC="1" SizeT="1"><Channel SamplesPerPixel="1"/>{data}</Pixels></Image>'
        )
    for name, pages in contents.items():
        (folder / name).parent.mkdir(exist_ok=True)
        with tifffile.TiffWriter(folder / f"{name}.ome.tif") as file:
            for page in sorted(pages):
                text = f'<?xml version="1.0"?><OME UUID="urn:uuid:{name}">{images}</OME>'
                file.write(pages[page], description=None if page else text, metadata=None)
    return folder / "a.ome.tif"


def read_by_worker(env, array):
    """The pixels that a plain call and tiles get, and whether the array went by reference."""
    got = env.execute("numpy", "asarray", (array,))
    assert np.array_equal(env.map_tiles("numpy", "copy", array, None), got)
    return got, zarr_arrays.refer(array) is not None


def test_each_image_of_a_set_of_tiffs_arrives_with_its_own_pixels(env, tmp_path):
    layouts = {
        "a file an image": [[(name, 0), (name, 1)] for name in "abc"],
        "a file a plane": [[(name, 0) for name in names] for names in ("ab", "cd", "ef")],
        "a file a z": [[("a", page), ("b", page)] for page in range(3)],
        "a folder an image": [[(name, 0), (name, 1)] for name in ("a", "../one/a", "../two/a")],
    }
    for layout, files in layouts.items():
        (tmp_path / layout).mkdir()
        first = write_set(tmp_path / layout, files)
        for series in range(3):
            array = zarr.open(tifffile.imread(first, aszarr=True, series=series), mode="r")
            got, by_reference = read_by_worker(env, array)
            assert by_reference and np.array_equal(got, PIXELS[series]), (layout, series)


@pytest.mark.parametrize("is_shared", [False, True], ids=["unwritten", "shared"])
def test_tiff_images_that_begin_with_the_same_blank_tile_are_told_apart(env, tmp_path, is_shared):
    path, images = tmp_path / "sparse.tif", PIXELS[:2, 0].copy()
    images[:, :16, :16] = 0
    with tifffile.TiffWriter(path) as file:
        for image in images:
            file.write(image, tile=(16, 16))
    with tifffile.TiffFile(path, mode="r+") as file:
        blank = file.pages[0].dataoffsets[0] * is_shared
        for page in file.pages:
            page.tags["TileOffsets"].overwrite((blank, *page.dataoffsets[1:]))
    array = zarr.open(tifffile.imread(path, aszarr=True, series=1), mode="r")
    got, by_reference = read_by_worker(env, array)
    assert np.array_equal(got, images[1]) and by_reference


def test_a_tiff_image_that_its_files_name_does_not_lead_to_is_copied(env, tmp_path):
    path, pages = tmp_path / "stack.tif", PIXELS.reshape(8, 20, 30)
    with tifffile.TiffWriter(path) as file:
        for image in PIXELS:
            file.write(image, photometric="minisblack")
    for number, page in enumerate(pages):
        tifffile.imwrite(tmp_path / f"{number}.tif", page)
    with tifffile.TiffFile(path) as file:  # these pages start as series 0 does, and are as many
        chosen = tifffile.TiffPageSeries([file.pages[0], file.pages[5]], (2, 20, 30), "u2", "QYX").aszarr()
    for store, expected, by_reference in [
        (tifffile.imread(path, aszarr=True, key=3), pages[3], True),
        (chosen, pages[[0, 5]], False),
        (tifffile.imread(path, aszarr=True, is_shaped=False), pages, False),
        (tifffile.imread([tmp_path / f"{number}.tif" for number in range(8)], aszarr=True), pages, False),
    ]:
        with contextlib.closing(store):
            got = read_by_worker(env, zarr.open(store, mode="r"))
        assert np.array_equal(got[0], expected) and got[1] == by_reference


@pytest.mark.skipif(os.name == "nt", reason="an open file cannot be replaced there")
def test_a_tiff_that_was_replaced_while_open_is_copied(env, tmp_path):
    for name, image in zip("ab", PIXELS):
        tifffile.imwrite(tmp_path / name, image[0])
    with tifffile.TiffFile(tmp_path / "a") as file:
        array = zarr.open(file.aszarr(), mode="r")
        os.replace(tmp_path / "b", tmp_path / "a")
        assert np.array_equal(read_by_worker(env, array)[0], PIXELS[0, 0])


def test_an_array_keeps_its_config_in_a_plain_call(env, tmp_path):
    options = {"write_empty_chunks": True}
    options = options if zarr.__version__.startswith("2.") else {"config": options}
    for store in (str(tmp_path), zarr.storage.MemoryStore()):
        array = zarr.create((4, 4), chunks=2, dtype="u1", store=store, **options)
        back = env.execute("builtins", "tuple", ([array],))[0]
        back[...] = 0
        assert back.nchunks_initialized == 4


def test_a_big_endian_array_in_a_folder_with_any_name_goes_by_reference(env, tmp_path):
    folder_store = getattr(zarr.storage, "LocalStore", None) or zarr.storage.DirectoryStore
    for name in ("a.n5", "a.zip", *["a::b"] * (os.name != "nt")):
        array = zarr.create((20, 30), chunks=10, dtype=">u2", store=folder_store(str(tmp_path / name)))
        array[...] = PIXELS[0, 0]
        got, by_reference = read_by_worker(env, array)
        assert np.array_equal(got, PIXELS[0, 0]) and by_reference


def test_a_store_that_only_this_process_can_read_is_copied_and_left_whole(env, tmp_path):
    path = str(tmp_path / "new.zip")
    with contextlib.closing(zarr.storage.ZipStore(path, mode="w")) as unfinished:
        for store in (unfinished, f"memory://{tmp_path.name}"):
            array = zarr.create((20, 30), chunks=10, dtype="u2", store=store)
            array[...] = PIXELS[0, 0]
            assert np.array_equal(read_by_worker(env, array)[0], PIXELS[0, 0])
    with contextlib.closing(zarr.storage.ZipStore(path, mode="r")) as finished:
        assert np.array_equal(zarr.open(finished, mode="r")[...], PIXELS[0, 0])


def test_an_array_that_was_made_anew_since_it_was_opened_is_refused(tmp_path):
    array = zarr.create((4, 4), chunks=2, dtype="u2", store=str(tmp_path))
    for change in ({"dtype": "i2"}, {"chunks": 4}, {"fill_value": 9}):
        zarr.create((4, 4), store=str(tmp_path), overwrite=True, **{"chunks": 2, "dtype": "u2", **change})
        with pytest.raises(TransferError, match="chunks, dtype and fill"):
            zarr_arrays.follow(zarr_arrays.refer(array))


IN_ZARR_2 = """
import numpy as np, zarr

def read(node, key=None):
    junk = [np.full((20, 30), 7, dtype) for dtype in ("u2", "f8") for _ in range(8)]  # for zarr to reuse
    del junk
    array = node[key] if key else node
    return array[...], array.fill_value

def nested(path, key):
    group = zarr.open_group(zarr.DirectoryStore(path, dimension_separator="/"), mode="r+")
    return group[key] if key else group

def view(path):
    return nested(path, "0").astype("f4")

def without_fill(path):
    return zarr.create((4, 4), chunks=2, dtype="u2", fill_value=None, store=path)
"""


def test_zarr_2_and_zarr_3_agree_on_what_their_headers_leave_out(old_env, tmp_path):
    (module := tmp_path / "in_zarr_2.py").write_text(IN_ZARR_2)
    image = PIXELS[0, 0]
    for store in (str(tmp_path / "sparse"), zarr.storage.MemoryStore()):
        group = zarr.open_group(store, mode="w", zarr_format=2)
        array = group.create_array("0", shape=image.shape, chunks=(5, 5), dtype="u2", fill_value=None)
        array[:5] = image[:5]
        for args in ((array,), (group, "0")):
            got, fill = old_env.execute(module, "read", args)
            assert fill is None and np.array_equal(got, array[...])
            old_env.exit()

    theirs = old_env.execute(module, "without_fill", str(tmp_path / "theirs"))
    theirs[...] = 0
    assert theirs.nchunks_initialized == 4

    early = zarr.open_group(path := str(tmp_path / "early"), mode="w", zarr_format=2)
    names = {"name": "v2", "separator": "/"}
    early.create_array("0", data=image, chunks=(5, 5), chunk_key_encoding=names)
    header = json.loads((tmp_path / "early/0/.zarray").read_text())
    del header["dimension_separator"]
    (tmp_path / "early/0/.zarray").write_text(json.dumps(header))
    assert np.array_equal(old_env.execute(module, "nested", (path, None))["0"][...], image)
    assert old_env.execute(module, "view", path).dtype == "f4"
    array = old_env.execute(module, "nested", (path, "0"))
    assert np.array_equal(array[...], image)
    old_env.map_tiles("numpy", "sqrt", image.astype(int) ** 2, 10, out=array)
    array[0] = 0
    assert np.array_equal(old_env.execute(module, "read", (array,))[0], image * (np.arange(20) > 0)[:, None])


def test_a_wrapped_store_reaches_the_other_version_of_zarr_as_a_read_only_copy(old_env, tmp_path):
    group = zarr.open_group(zarr.storage.WrapperStore(zarr.storage.LocalStore(tmp_path)), mode="w")
    array = group.create_array("0", data=PIXELS, chunks=(2, 2, 10, 10))
    assert np.array_equal(old_env.execute("numpy", "asarray", (array,)), PIXELS)
    assert np.array_equal(old_env.function(lambda group: group["0"][1])(group), PIXELS[1])
    with pytest.raises(ExecutionException, match="read-only"):
        old_env.execute("operator", "setitem", (array, 0, 0))
