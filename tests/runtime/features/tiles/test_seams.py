"""Labels that tiles get wrong away from their cores still come out as on the whole image."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from targets import tiled

TILED = tiled.__file__


def are_same_objects(one, other):
    pairs = np.unique(np.stack([one.ravel(), other.ravel()]), axis=1)
    return np.array_equal(one > 0, other > 0) and all(len(set(row)) == len(row) for row in pairs)


def crowded_cells(shape, count, radius, seed):
    """Round cells that press against each other, each in one piece."""
    seeds = np.zeros(shape, int)
    seeds.flat[np.random.default_rng(seed).choice(seeds.size, count, replace=False)] = range(1, count + 1)
    distance, nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)
    cells = seeds[tuple(nearest)] * (distance < radius)
    for number in range(1, count + 1):
        pieces = ndimage.label(cells == number)[0]
        cells[(pieces > 0) & (pieces != pieces[seeds == number])] = 0
    return cells


@pytest.mark.needs("long")
def test_labels_that_are_right_one_pixel_past_the_core_are_joined_exactly(env):
    damages = st.sampled_from(["cleared", "merged", "split", "shifted", "noise"])

    @given(
        st.integers(1, 3),
        st.integers(0, 99),
        st.integers(7, 12),
        st.integers(1, 9),
        st.integers(1, 3),
        damages,
    )
    def check(ndim, seed, tile, overlap, reach, damage):
        cells = crowded_cells([(60,), (24, 30), (13, 14, 13)][ndim - 1], 8 * ndim, 5, seed)
        got = env.map_tiles(
            TILED, "right_only_near_the_core", cells, tile, overlap, args=(tile, reach, damage), labels=True
        )
        assert are_same_objects(got, cells)

    check()


@pytest.mark.parametrize("shape", [(60,), (40, 50), (17, 18, 19)])
def test_labels_that_end_with_the_core_are_joined_where_they_touch(env, shape):
    blobs = ndimage.label(np.random.default_rng(0).random(shape) < 0.9 / len(shape))[0]
    got = env.map_tiles(TILED, "right_only_near_the_core", blobs, 8, 3, args=(8, 0, "cleared"), labels=True)
    assert are_same_objects(got, blobs)


def test_cells_that_touch_stay_apart_if_their_labels_end_with_the_core(env):
    cells = np.zeros((8, 16), int)
    cells[1:4, 4:12], cells[4:7, 4:12], cells[3, 8:12] = 1, 2, 2  # 1 also touches 2 across the seam
    got = env.map_tiles(TILED, "right_only_near_the_core", cells, 8, 3, args=(8, 0, "cleared"), labels=True)
    assert are_same_objects(got, cells)


def test_cells_whose_outlines_differ_between_tiles_are_neither_merged_nor_cut(env):
    cells = crowded_cells((150, 150), 70, 11, 0)
    got = env.map_tiles(TILED, "with_shaky_outlines", cells, 37, 12, labels=True)
    inside = ndimage.minimum_filter(cells, 3) == ndimage.maximum_filter(cells, 3)
    assert are_same_objects(got[inside], cells[inside])


def test_an_object_in_two_parts_is_joined_if_both_tiles_see_both(env):
    cells = np.zeros((16, 16), int)
    cells[1, [5, 10]] = 1
    cells[[6, 10], [5, 9]] = 2  # in tiles that meet only at a corner
    assert np.array_equal(env.map_tiles("numpy", "copy", cells, 8, 3, labels=True), cells)


def scikit_images():
    from skimage import data, filters

    def bright(image):
        smooth = ndimage.gaussian_filter(image.astype(float), 1)
        return smooth > filters.threshold_otsu(smooth)

    gravel = data.gravel()
    # Lumps where three views of the gravel, one along each axis, all show a stone.
    stones = bright(gravel)
    volume = stones[:40, :64, None] & stones[100:140, None, :64] & stones[None, 200:264, :64]
    return {
        "coins": ("split_by_watershed", bright(data.coins()), [(64, 28), (128, 48)]),
        # A third tile that merges two stones once joined them, though their own tile has them apart.
        "gravel": ("split_by_watershed", bright(gravel[:256, :256]), [(24, 12), (50, 20)]),
        "grass": ("basins", data.grass()[:200, :200], [(31, 16), (64, 20)]),
        "faces in 3D": ("basins", data.lfw_subset()[:100], [(16, 14), ((25, 13, 13), 18)]),
        "gravel in 3D": ("split_by_watershed", volume, [(32, 18), (22, 20)]),
    }


@pytest.mark.any_host
@pytest.mark.needs("index", "long")
def test_watersheds_of_real_images_equal_those_of_the_whole_image(env):
    for name, (function, image, tilings) in scikit_images().items():
        whole, compared = getattr(tiled, function)(image), 0
        for tile, overlap in tilings:
            got, tiles = env.map_tiles(
                TILED, "twice", image, tile, overlap, (None, list), function, labels=True
            )
            cores = [
                (
                    labels[
                        tuple(slice(c.start - s.start, c.stop - s.start) for c, s in zip(at.core, at.seen))
                    ],
                    at,
                )
                for at, labels in tiles
            ]
            if all(are_same_objects(core, whole[at.core]) for core, at in cores):
                assert are_same_objects(got, whole), (name, tile, overlap)
                compared += 1
        assert compared, f"no tiling of {name} is right in every core"
