"""Environments with real scientific libraries, from the oldest that a worker may have to the newest."""

import pytest

needs_stacks = pytest.mark.needs("pythons", "index")

_UNPINNED = ["scikit-image", "scikit-learn", "dask[array]", "astropy", "tifffile", "numba"]
# What a host needs of our dependencies, if it builds nothing.
_OURS = ["cloudpickle", "filelock", "packaging", "platformdirs", "psutil", "pyyaml", "tqdm", "uv"]


def oldest(manager):
    pins = ["numpy==1.19.5", "pandas==1.3.5", "scipy==1.6.3", "xarray==0.19.0", "zarr==2.10.3"]
    return manager.create(
        "oldest-stack", {"python": "3.8", "pip": [*pins, "tifffile==2021.7.2", "setuptools<80"]}
    )


def old(manager):
    pins = ["numpy==1.24.*", "pandas==1.5.3", "scipy==1.10.1", "xarray==2023.1.0", "pyarrow==12.*", "zarr<3"]
    return manager.create("old-stack", {"python": "3.9", "pip": [*pins, *_UNPINNED]})


def newest(manager):
    libraries = ["scipy", "pandas", "xarray", "pyarrow", "zarr", "h5py", "polars", "imagecodecs", *_UNPINNED]
    return manager.create("new-stack", {"python": "3.13", "pip": [*libraries, *_OURS]}, isolated=True)
