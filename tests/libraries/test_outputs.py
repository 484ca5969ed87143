"""Real libraries' outputs, both ways between the newest stack and older ones, compared strictly."""

import re
from pathlib import Path

import pytest

from support import stacks

pytestmark = [stacks.needs_stacks, pytest.mark.any_host]
HOST = str(Path(__file__).with_name("host.py"))


def exchange(manager, other, library):
    return stacks.newest(manager).execute(HOST, "exchange", (str(other(manager).path), library))


@pytest.mark.parametrize("library", ["numpy", "scipy", "sparse", "pandas", "xarray", "tifffile", "zarr"])
@pytest.mark.parametrize("other", [stacks.old, stacks.oldest])
def test_what_we_encode_ourselves_is_exact_and_silent(manager, other, library):
    wrong, refused, warnings = exchange(manager, other, library)
    assert (wrong, warnings) == ({}, [])
    if (other, library) == (stacks.oldest, "sparse"):
        assert len(refused) == 7
        for (direction, name), text in refused.items():
            assert direction == "to"
            assert f"SciPy 1.6.3 has no {name}. Send scipy.sparse.{name[:3]}_matrix" in text
    else:
        assert refused == {}


@pytest.mark.parametrize(
    ("library", "type_name"),
    [
        ("scikit_image", "skimage.AffineTransform"),
        ("scikit_learn", "sklearn.StandardScaler"),
        ("pyarrow", "pyarrow.Table"),
        ("astropy", "astropy.Quantity"),
    ],
)
def test_other_objects_cross_with_one_warning_that_names_both_versions(manager, library, type_name):
    wrong, refused, warnings = exchange(manager, stacks.old, library)
    assert (wrong, refused) == ({}, {})
    (warning,) = warnings
    package = type_name.partition(".")[0]
    assert type_name in warning
    assert len(set(re.findall(rf"{package} (\d+\.\d+)", warning))) == 2


def test_a_lazy_dask_array_is_refused_with_advice_that_works(manager):
    wrong, refused, _ = exchange(manager, stacks.old, "dask")
    assert wrong == {}
    assert set(refused) == {("to", "lazy"), ("from", "lazy")}  # and what was computed has crossed
    for text in refused.values():
        assert "dask 2024.8" in text
        assert "compute()" in text


def test_the_comparison_tells_the_outputs_apart(manager):
    for library in ("pandas", "sparse", "xarray", "zarr"):
        made = stacks.old(manager).execute(HOST.replace("host.py", "facts.py"), "of_each", library)
        distinct = 2 if library == "zarr" else len(made)  # the same array and group, in two stores
        assert len(set(map(repr, made.values()))) == distinct
