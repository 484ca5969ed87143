"""`axes`, `scale`, `pad`, `where` and `place`, with several images and results."""

import itertools
import math

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from targets import tiled

from wetlands_runtime import ExecutionException
from wetlands_runtime.features.tiles.padding import MODES
from wetlands_runtime.features.tiles.place import TilePlace

TILED = tiled.__file__
IMAGE = np.random.default_rng(0).integers(0, 1000, (12, 20))
DEFINED_MODES = [mode for mode in MODES if mode != "empty"]


@st.composite
def calls(draw):
    """The images and the arguments of a call, with every size given by letter."""
    cut = draw(st.sampled_from(["x", "yx", "zyx"]))

    def axes_with(extra):
        return "".join(draw(st.permutations([*cut, *draw(st.sets(st.sampled_from(extra)).map(sorted))])))

    inputs = [axes_with("ct") for _ in range(draw(st.integers(1, 2)))]
    present = sorted({*"".join(inputs), "k"} - {*cut})
    outputs = [
        axes_with(present) if draw(st.integers(0, 4)) else None for _ in range(draw(st.integers(1, 2)))
    ]
    pad = draw(st.none() | st.sampled_from(DEFINED_MODES))
    lengths, tile, overlap, scale, margin = {"c": 3, "t": 2}, {}, {}, {}, {}
    for name in cut:
        scale[name] = draw(st.sampled_from([1, 1, 2, 3, 1 / 2, 1 / 3]))
        unit = max(round(1 / scale[name]), 1)
        lengths[name] = draw(st.integers(1, 9)) if pad else unit * draw(st.integers(1, 5))
        if draw(st.integers(0, 5)):
            units = math.ceil(lengths[name] / unit)
            tile[name] = unit * draw(st.integers(math.ceil(units / (4 - len(cut) // 2)), units + 1))
            overlap[name] = unit * draw(st.integers(0, 3))
            margin[name] = unit * draw(st.integers(0, overlap[name] // unit)) if pad else 0
    random = np.random.default_rng(draw(st.integers(0, 99)))
    images = [random.integers(0, 50, [lengths[name] for name in names]) for names in inputs]
    arrays = [*inputs, *(names for names in outputs if names is not None)]
    cuttable = [name for name in inputs[0] if all(name in names for names in arrays)]
    where = random.random([draw(st.integers(1, 11)) for _ in cuttable]) < 0.2 if draw(st.booleans()) else None
    model = {"inputs": inputs, "outputs": outputs, "reach": overlap, "scale": scale, "margin": margin}
    return images, lengths, cuttable, tile, pad, where, model


def padded_whole(image, names, tile, overlap, pad):
    widths = [
        (overlap[name], overlap[name] + -length % tile[name]) if pad and name in tile else (0, 0)
        for name, length in zip(names, image.shape)
    ]
    return np.pad(image, widths, pad or "constant"), widths


def cores_to_run(first, lengths, cuttable, tile, where):
    """By number, each as a dict of slices. Both mask and image are stretched to a common resolution."""
    steps = [tile.get(name, lengths[name]) for name in first]
    cores = {}
    for number, corner in enumerate(
        itertools.product(*(range(0, lengths[n], s) for n, s in zip(first, steps)))
    ):
        core = {n: slice(at, min(at + step, lengths[n])) for n, at, step in zip(first, corner, steps)}
        part = where
        for axis, name in enumerate(cuttable if where is not None else ()):
            fine = range(core[name].start * where.shape[axis], core[name].stop * where.shape[axis])
            part = part.repeat(lengths[name], axis).take(fine, axis)
        if where is None or part.any():
            cores[number] = core
    return cores


def test_every_combination_gives_what_the_function_gives_on_the_whole_image(env, tmp_path):
    names_of_files = (str(tmp_path / f"{number}") for number in itertools.count())

    def kept_as(kind, data, chunk):
        if kind == "memmap":
            np.save(path := f"{next(names_of_files)}.npy", data)
            return np.load(path, "r+")
        chunks = [max(chunk, length // 2) for length in data.shape]
        return zarr.array(data, chunks=chunks, store=next(names_of_files)) if kind == "zarr" else data

    kinds = st.sampled_from(["array", "array", "memmap", "memmap", "zarr"])

    @settings(max_examples=100)
    @given(calls(), kinds, st.none() | kinds, st.integers(1, 6), st.booleans())
    def check(call, image_kind, out_kind, chunk, as_sequence):
        images, lengths, cuttable, tile, pad, where, model = call
        inputs, outputs, overlap, scale = model["inputs"], model["outputs"], model["reach"], model["scale"]
        wholes, widths = zip(*(padded_whole(*each, tile, overlap, pad) for each in zip(images, inputs)))
        results = tiled.network(*wholes, **{**model, "margin": overlap if pad else {}})
        cores = cores_to_run(inputs[0], lengths, cuttable, tile, where)
        out_kind = out_kind if cores else "array"
        expected, outs = [], []
        for names, result in zip(outputs, results if len(outputs) > 1 else [results]):
            if names is None:
                expected.append(None)
                outs.append(list)
                continue
            shape = [math.ceil(round(lengths.get(name, 2) * scale.get(name, 1), 6)) for name in names]
            expected.append(np.full(shape, 7 if out_kind else 0))
            outs.append(out_kind and kept_as(out_kind, expected[-1].copy(), chunk))
            for core in cores.values():
                ends = {
                    n: [math.ceil(round(at * scale[n], 6)) for at in (core[n].start, core[n].stop)]
                    for n in scale
                }
                index = tuple(slice(*ends.get(name, [None])) for name in names)
                expected[-1][index] = result[index]

        def sizes(by_letter, default):
            return [by_letter.get(name, default) for name in inputs[0]] if as_sequence else by_letter

        sources = tuple(kept_as(image_kind, image, chunk) for image in images)
        got = env.map_tiles(
            TILED,
            "network",
            sources if len(sources) > 1 else sources[0],
            sizes(tile, None),
            sizes(overlap, 0),
            tuple(outs) if len(outs) > 1 else outs[0],
            kwargs=model,
            axes=f"{','.join(inputs)}->{','.join(names or '' for names in outputs)}",
            scale=sizes(scale, 1),
            pad=pad,
            where=where,
        )
        for result, wanted in zip(got if len(outs) > 1 else [got], expected, strict=True):
            if wanted is not None:
                assert np.array_equal(result[...], wanted)
                continue
            assert [(place.index, dict(zip(inputs[0], place.core))) for place, _ in result] == [
                *cores.items()
            ]
            for place, piece in result:
                index = [
                    slice(s.start + before, s.stop + before) for s, (before, _) in zip(place.seen, widths[0])
                ]
                assert np.array_equal(piece, wholes[0][tuple(index)])

    check()


def test_padded_tiles_are_all_of_one_size_and_as_if_cut_from_the_padded_image(env):
    image = IMAGE[:5, :11].astype(">u2")
    for mode in MODES:
        whole = np.pad(image, [(7, 10), (7, 8)], "constant" if mode == "empty" else mode)
        tiles = env.map_tiles("numpy", "copy", image, 4, 7, list, pad=mode)
        assert [(piece.shape, piece.dtype) for _, piece in tiles] == [((18, 18), image.dtype)] * 6
        for place, piece in tiles:
            assert np.array_equal(piece, whole[tuple(slice(s.start + 7, s.stop + 7) for s in place.seen)]), (
                mode
            )


def test_one_number_cuts_only_the_axes_that_every_array_has(env):
    rgb = np.stack([IMAGE, IMAGE * 2, IMAGE * 3], axis=-1)
    for axes in ("yxc->yx", " ...c -> ... "):
        assert np.array_equal(env.map_tiles("numpy", "sum", rgb, 2, 1, args=-1, axes=axes), IMAGE * 6)


def test_several_results_need_no_axes_if_out_is_a_tuple(env):
    given_out = np.zeros_like(IMAGE)
    quotient, rest = env.map_tiles("numpy", "divmod", (IMAGE, IMAGE % 7 + 1), 8, out=(None, given_out))
    assert rest is given_out
    assert np.array_equal([quotient, rest], np.divmod(IMAGE, IMAGE % 7 + 1))
    both = env.map_tiles("numpy", "divmod", IMAGE, 8, args=7, axes="yx->yx,yx")
    assert type(both) is tuple and np.array_equal(both, np.divmod(IMAGE, 7))


def test_labels_are_joined_with_other_axes_a_scale_a_margin_and_a_second_result(env):
    mask = IMAGE > 450
    whole = ndimage.label(mask)[0]
    rgb = mask[..., None] * [0, 1, 0]
    labels, counts = env.map_tiles(
        TILED, "labels_and_count", rgb, 5, 1, (None, list), axes="yxc->yx,", labels=True
    )
    assert np.array_equal(labels, whole)
    assert [count for _, count in counts] == [ndimage.label(mask[place.seen[:2]])[1] for place, _ in counts]
    doubled = env.map_tiles(TILED, "components_doubled", mask, 5, 1, scale=2, labels=True)
    assert np.array_equal(doubled, whole.repeat(2, 0).repeat(2, 1))
    options = {"out": (None, list), "args": 2, "pad": "constant", "labels": True}
    assert np.array_equal(env.map_tiles(TILED, "labels_and_count", mask, 5, 3, **options)[0], whole)
    with pytest.raises(ExecutionException, match="Give a larger overlap"):
        env.map_tiles(TILED, "labels_and_count", mask, 5, 2, **options)


def test_tiles_that_where_leaves_out_are_not_read_and_keep_their_labels(env):
    class Recording:
        shape, dtype, asked = IMAGE.shape, IMAGE.dtype, []

        def __getitem__(self, key):
            self.asked.append(key)
            return IMAGE[key] > 450

    out = np.full(IMAGE.shape, 999)
    where = zarr.array(np.array([[0, 0, 0, 0], [0, 0, 3, 1]]))
    env.map_tiles(TILED, "labels_and_count", Recording(), (6, 5), 1, (out, list), labels=True, where=where)
    assert Recording.asked == [np.s_[5:12, 9:16], np.s_[5:12, 14:20]]
    assert (out[:6] == 999).all() and (out[:, :10] == 999).all()
    assert np.array_equal(out[6:, 10:] > 0, IMAGE[6:, 10:] > 450)
    assert out[6:, 10:].max() == len(np.unique(out[6:, 10:])) - 1


def test_with_no_tile_to_run_a_new_out_has_zeros(env):
    assert np.array_equal(env.map_tiles("numpy", "missing", IMAGE, 4, where=[[False]]), IMAGE * 0)
    assert env.map_tiles("numpy", "missing", IMAGE, 4, out=list, where=[[False]]) == []


def test_a_failed_tile_has_its_number_in_the_whole_grid(env):
    with pytest.raises(ExecutionException, match=r"tile 3 at \[6:12, 10:20\]") as caught:
        env.map_tiles("numpy", "sum", IMAGE, (6, 10), where=[[0, 0], [0, 1]])
    assert caught.value.index == 3


def test_place_is_given_only_to_a_function_that_asks_for_it(env):
    def last(function, **options):
        return env.map_tiles(TILED, function, IMAGE, (12, 15), (0, 2), list, **options)[-1][1]

    place = TilePlace(1, np.s_[0:12, 15:20], np.s_[0:12, 13:20])
    assert last("given_place") == last("positional_place") == last("keyword_place", args=(1, 2)) == place
    assert last("given_place", pad="edge").seen == np.s_[0:12, 13:32]
    assert last("given_place", args="mine") == last("given_place", kwargs={"place": "mine"}) == "mine"
    assert dict(env.map_tiles(TILED, "given_place", IMAGE, (12, 15), (0, 2), list))[place] == place
    assert last("default_place") == "its own"
    assert last("place_and_task", args=5) == (5, "RemoteTaskHandle")


def test_a_result_of_the_wrong_shape_names_the_argument_that_would_allow_it(env):
    for shape, options, message in [
        ((12,), {}, r'shape \(12, 12\), overlap included, or name the axes .* axes="yxc->yx"'),
        ((3, 12, 12), {}, 'axes="yx->cyx"'),
        ((24, 24), {}, "scale by a factor of 2"),
        ((4, 4), {}, 'scale by a factor of 1/3.*pad="reflect" and an overlap that covers the 4 pixels'),
        ((10, 10), {"pad": "edge", "overlap": 2}, r"shape \(16, 16\).*give an overlap that covers the 3"),
        ((15, 16), {"pad": "edge", "overlap": 2}, r"shape \(16, 16\)"),
        ((5, 12), {}, 'its own letter, as in axes="cyx->kyx"'),
        ((2, 12, 7), {"axes": "yx->kyx"}, r"shape \(any, 12, 12\)"),
        ((2, 12, 12), {"axes": "yx->kyx", "out": np.zeros((3, 12, 12))}, r"shape \(3, 12, 12\)"),
        ((), {}, "out=list"),
        ((12, 12), {"axes": "yx->yx,yx"}, "a tuple of 2"),
    ]:
        with pytest.raises(ExecutionException, match=message):
            env.map_tiles(TILED, "with_shape", IMAGE[:, :12], 12, args=[shape], **options)


def test_results_that_disagree_or_were_not_announced_are_refused(env):
    with pytest.raises(ExecutionException, match=r"was 1 long on axis 'k'.*tile 1 "):
        env.map_tiles(TILED, "channels_by_value", np.arange(4), 1, axes="x->kx")
    with pytest.raises(ExecutionException, match=r'a tuple of 2 .*axes="yx->yx,yx"'):
        env.map_tiles("numpy", "divmod", IMAGE, 8, args=7)


SHARED = np.zeros(IMAGE.shape)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": 2}, "Give a string"),
        ({"axes": "yx"}, '"->"'),
        ({"axes": "yy->y"}, "a letter of its own"),
        ({"axes": "y2->y"}, "a letter of its own"),
        ({"axes": "yxc->yx"}, "each of its 2 axes"),
        ({"axes": "yx,yx->yx"}, "names 2 image"),
        ({"axes": "yx->yx,yx", "out": SHARED}, "names 2 result"),
        ({"axes": "yx->"}, "out=list"),
        ({"axes": "yx->yx", "out": list}, "no letters"),
        ({"axes": "yx->y", "tile": (4, 4)}, "axis 'x' cannot be cut"),
        ({"axes": "yx->y", "overlap": {"x": 1}}, "axis 'x' cannot be cut"),
        ({"axes": "yx->yx", "tile": {"z": 4}}, "'z', which no image has. Use 'y', 'x'"),
        ({"tile": {"y": 4}}, "Name the axes"),
        ({"image": ()}, "empty tuple"),
        ({"image": (IMAGE, IMAGE[::2])}, "Name their axes"),
        ({"image": (IMAGE, IMAGE[::2]), "axes": "yx,yx->yx"}, r"'y' is 6 long in image\[1\]"),
        ({"scale": 1.5}, "scale is 1.5"),
        ({"scale": 0}, "scale is 0"),
        ({"scale": float("nan")}, "scale is nan"),
        ({"scale": "2"}, "scale is '2'"),
        ({"scale": 1 / 3}, "tile is 8 long"),
        ({"scale": 1 / 2, "overlap": 1}, "overlap is 1 long"),
        ({"scale": 1 / 8}, "the image is 12 long.*pad="),
        ({"scale": 2, "out": SHARED}, r"will have shape \(24, 40\)"),
        ({"pad": "mirror"}, "'reflect'"),
        ({"pad": True}, "pad is True"),
        ({"where": np.ones(3)}, r"where has shape \(3,\)"),
        ({"where": np.ones((0, 3))}, "where has shape"),
        ({"where": "mask.tif"}, "where is a str"),
        ({"where": [[0]], "axes": "yx->kyx"}, "length of axis 'k' is unknown"),
        ({"out": []}, "out=list"),
        ({"out": (SHARED, SHARED[::-1])}, r"out\[0\] and out\[1\] overlap"),
        ({"out": list, "labels": True, "overlap": 1}, "first result"),
    ],
)
def test_bad_layouts_are_refused_before_a_worker_starts(manager, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        manager.main_environment.map_tiles("numpy", "abs", **{"image": IMAGE, "tile": 8, **options})
    assert not manager.main_environment.launched()


@pytest.mark.any_host
@pytest.mark.needs("pythons", "index")
def test_a_worker_with_python_3_8_and_numpy_1_19_does_all_of_it(manager, tmp_path):
    env = manager.create("oldest-tiles", {"python": "3.8", "pip": ["numpy==1.19.*", "scipy", "zarr==2.10.*"]})
    rgb = (IMAGE > 450)[..., None] * [0, 1, 0]
    image = zarr.array(rgb, chunks=(4, 4, 3), store=str(tmp_path / "image"), zarr_format=2)
    out = zarr.zeros(IMAGE.shape, chunks=4, dtype="u2", store=str(tmp_path / "out"), zarr_format=2)
    options = {"axes": "yxc->yx,", "pad": "reflect", "labels": True}
    env.map_tiles(TILED, "labels_and_count", image, 8, 3, (out, list), 2, **options)
    assert np.array_equal(out[...], ndimage.label(IMAGE > 450)[0])
    assert all(place == got for place, got in env.map_tiles(TILED, "given_place", image, 8, out=list))
