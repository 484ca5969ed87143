from contextlib import closing

import imageio.v3
import numpy as np
import pytest
import tifffile
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from PIL import Image

from wetlands_transfer import TransferError, registry
from wetlands_transfer.code.modules import load_file
from wetlands_transfer.strategies import ImageIOTransfer

from support import ROOT, TARGETS, assert_same, routes
from support.disk import ON_DISK, prepared, round_trip

FIDELITY = str(ROOT / "tests" / "targets" / "fidelity.py")
fidelity = load_file(FIDELITY)
noise = fidelity.specimens.noise

TIFF, PNG = ImageIOTransfer(), ImageIOTransfer(format="png")
SHAPES = [(1, 1), (9, 1), (1, 9, 5), (9, 1, 5), (9, 5, 1), (1, 1, 9, 5, 1), (7,)]
SHAPES += [(3, 9, 5), (4, 9, 5), (9, 5, 2), (9, 5, 3), (9, 5, 4), (3, 3, 3), (2, 4, 9, 5, 3), (9, 3), (4, 4)]
ANY_TIFF = {
    "dim uint16": np.arange(45, dtype="u2").reshape(9, 5) % 4,
    "uint64 labels": np.array([[0, 2**53 + 1], [2**63, 2**64 - 1]], "u8"),
    "NaN": np.array([[np.nan, -0.0], [np.inf, -np.nan]], "f4"),
    **{f"{dtype} {shape}": noise(shape, dtype) for dtype in ("?", "u1", ">u2", "f4") for shape in SHAPES},
}
ANY_PNG = {
    "dim uint16": ANY_TIFF["dim uint16"],
    **{f"{dtype} {shape}": noise(shape, dtype) for dtype in ("?", "u1", "u2", ">u2") for shape in SHAPES[:7]},
    **{f"{shape}": noise(shape, "u1") for shape in [(9, 5, 2), (9, 5, 3), (1, 9, 5, 4), (1, 1, 3), (9, 3)]},
}
shapes = st.lists(st.sampled_from([1, 1, 2, 3, 4, 9]), min_size=1, max_size=5).map(tuple)


@pytest.fixture(params=["old_env", "new_env"])
def other(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize(("strategy", "arrays"), [(TIFF, ANY_TIFF), (PNG, ANY_PNG)], ids=["tiff", "png"])
def test_awkward_shapes_and_values_return_exactly(other, strategy, arrays):
    registry.register_strategy(strategy)
    task = other.submit(TARGETS, "identity", args=(arrays,), transfer="imageio").wait_for()
    for name, sent in arrays.items():
        assert_same(task.result[name], sent)
        assert routes(task)[f'args[0]["{name}"]'] == routes(task)[f'result["{name}"]'] == "imageio"


@given(hnp.arrays(hnp.boolean_dtypes() | hnp.integer_dtypes() | hnp.floating_dtypes(), shapes), st.booleans())
def test_any_numeric_array_is_a_tiff_that_tifffile_reads_alike(sent, transpose):
    sent = sent.T if transpose else sent
    with prepared(TIFF, sent) as payload:
        assert_same(TIFF.finalize(payload), sent)
        np.testing.assert_array_equal(tifffile.imread(payload["path"]), np.atleast_2d(sent))


@given(st.sampled_from(["?", "u1", "u2", ">u2"]), shapes, st.booleans())
def test_whatever_png_supports_returns_exactly(dtype, shape, transpose):
    sent = noise(shape, dtype).T if transpose else noise(shape, dtype)
    assume(PNG.supports(sent))
    assert_same(round_trip(PNG, sent), sent)


@pytest.mark.parametrize(("strategy", "name"), [(TIFF, "TIFF"), (PNG, "PNG")])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((9, 5), "u2"), ((9, 5), "?"), ((9, 5, 3), "u1"), ((9, 5, 4), "u1")]
)
def test_other_tools_open_the_files(strategy, name, shape, dtype):
    sent = noise(shape, dtype)
    with prepared(strategy, sent) as payload, closing(Image.open(payload["path"])) as image:
        assert image.format == name
        np.testing.assert_array_equal(np.asarray(image), sent)
        np.testing.assert_array_equal(imageio.v3.imread(payload["path"]), sent)


def test_an_old_imageio_opens_them_too(old_env):
    sent = noise((9, 5, 3), "u1")
    for strategy in (TIFF, PNG):
        with prepared(strategy, sent) as payload:
            assert_same(old_env.execute(ON_DISK, "image_read", args=(payload["path"],)), sent)


def test_a_stack_of_three_planes_is_not_taken_for_colour():
    with prepared(TIFF, noise((3, 9, 5), "u1")) as payload, closing(Image.open(payload["path"])) as image:
        assert (image.mode, image.n_frames, image.size) == ("L", 3, (5, 9))


@pytest.mark.parametrize(
    ("strategy", "value"),
    [
        *[(TIFF, np.zeros((2, 2), dtype)) for dtype in ("M8[s]", "U1", "u1,u1", "O", "g")],
        *[(TIFF, value) for value in (np.array(1), np.zeros((0, 3)), np.ma.zeros((2, 2)), b"a")],
        *[(TIFF, Image.new(mode, (2, 2))) for mode in ("HSV", "PA")],
        (TIFF, np.broadcast_to(np.uint8(0), (1 << 32,))),
        *[(PNG, np.zeros((2, 2), dtype)) for dtype in ("i1", "i2", "u4", "u8", "f4")],
        *[(PNG, np.zeros(shape, "u1")) for shape in ((2, 2, 5), (2, 2, 2, 3), (0, 2))],
        (PNG, np.zeros((2, 2, 3), "u2")),
        *[(PNG, Image.new(mode, (2, 2))) for mode in ("CMYK", "F", "I")],
    ],
)
def test_what_a_format_cannot_hold_exactly_it_does_not_support(strategy, value):
    assert not strategy.supports(value)
    with pytest.raises(TransferError, match="cannot carry"):
        strategy.prepare(value)


def test_an_unsupported_array_takes_the_next_route_and_the_record_says_why(env):
    registry.register_strategy(PNG)
    task = env.submit(TARGETS, "identity", args=(ANY_TIFF["NaN"],), transfer="imageio").wait_for()
    assert_same(task.result, ANY_TIFF["NaN"])
    assert task.transfers[0].strategy == "pickle"
    assert "'imageio' (named by the call) does not support" in task.transfers[0].reason


def test_a_lossy_format_is_refused_at_once():
    with pytest.raises(ValueError, match=r"'jpeg'.*\"tiff\" and \"png\""):
        ImageIOTransfer(format="jpeg")


@pytest.mark.parametrize("strategy", [TIFF, PNG], ids=["tiff", "png"])
def test_pillow_images_keep_their_mode_palette_and_info(other, strategy):
    registry.register_strategy(strategy)
    images, sent = fidelity.make("pictures")
    task = other.submit(TARGETS, "identity", args=(images,), transfer="imageio").wait_for()
    assert fidelity.fingerprints(task.result) == sent
    names = ["1", "L", "LA", "P", "RGB", "RGBA", "I;16", "short palette", "clear palette", "one pixel"]
    for name in names + (["CMYK", "YCbCr", "LAB", "I", "F", "I;16B"] if strategy is TIFF else []):
        assert routes(task)[f'args[0]["{name}"]'] == routes(task)[f'result["{name}"]'] == "imageio"


@pytest.mark.parametrize("strategy", [TIFF, PNG], ids=["tiff", "png"])
def test_the_file_of_a_palette_image_shows_its_colours(strategy):
    sent = fidelity.specimens.pictures()["P"]
    with prepared(strategy, sent) as payload, closing(Image.open(payload["path"])) as image:
        assert image.mode == "P"
        assert image.convert("RGB").tobytes() == sent.convert("RGB").tobytes()


def test_an_image_opened_from_a_file_is_sent_without_being_loaded_first(tmp_path):
    sent = fidelity.specimens.pictures()["clear palette"]
    sent.save(tmp_path / "a.png", bits=8)
    with Image.open(tmp_path / "a.png") as opened:
        got = round_trip(TIFF, opened)
        assert (type(got), got.info) == (Image.Image, opened.info)
        assert got.convert("RGBA").tobytes() == opened.convert("RGBA").tobytes()


def test_pillows_limit_on_pixels_does_not_apply(monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    sent = noise((90, 50), "u1")
    assert_same(round_trip(PNG, sent), sent)


def test_a_worker_without_tifffile_is_an_error_not_a_fallback(bare_env):
    with pytest.raises(TransferError, match=r"args\[0\].*needs tifffile.*'bare'"):
        bare_env.execute(TARGETS, "nothing", args=(np.ones((2, 2)),), transfer="imageio")


def test_a_small_file_is_classic_tiff():
    with prepared(TIFF, np.ones((2, 2))) as payload, tifffile.TiffFile(payload["path"]) as tiff:
        assert not tiff.is_bigtiff


@pytest.mark.slow
def test_past_4_gib_the_file_is_bigtiff():
    sent = np.zeros((65, 8192, 8192), "u1")
    sent[:, -1, -1] = np.arange(1, 66)
    with prepared(TIFF, sent) as payload:
        with tifffile.TiffFile(payload["path"]) as tiff:
            assert tiff.is_bigtiff
        got = TIFF.finalize(payload)
    assert got.shape == sent.shape
    assert all(np.array_equal(mine, theirs) for mine, theirs in zip(got, sent))
