"""What real libraries return, by library. Every stack that has a library can make its outputs."""

import datetime
import io
import itertools
import tempfile

import numpy as np


def cells():
    rows, columns = np.mgrid[:64, :80]
    spots = sum(np.hypot(rows - row, columns - column) < 8 for row, column in ((15, 15), (40, 50)))
    return (spots * 3000 + np.random.RandomState(0).poisson(90, spots.shape)).astype("u2")


def numpy():
    matrix = np.array([[4.0, 1.0], [1.0, 3.0]])
    generator = np.random.default_rng(7)
    generator.normal(size=3)
    return {
        **{name: getattr(np.linalg, name)(matrix) for name in ("svd", "eigh", "eig", "qr", "slogdet")},
        "masked": np.ma.masked_greater(cells(), 1000),
        "records": np.rec.fromarrays([[1, 2], ["a", "bc"]], names="n,name"),
        "histogram": np.histogram(cells(), 4),
        "fft": np.fft.rfft2(cells()),
        "scalars": [cells().mean(), cells().max(), np.datetime64("2020-01-02"), np.str_("é"), np.True_],
        "generators": [generator, np.random.RandomState(3), np.random.Generator(np.random.Philox(1))],
    }


def scikit_image():
    from skimage import feature, filters, measure, morphology, segmentation, transform

    mask = cells() > filters.threshold_otsu(cells())
    labels = measure.label(mask)
    return {
        "threshold": filters.threshold_otsu(cells()),
        "labels": labels,
        "table": measure.regionprops_table(labels, cells(), ("label", "area", "centroid", "coords", "slice")),
        "contours": measure.find_contours(mask, 0.5),
        "skeleton": morphology.skeletonize(mask),
        "watershed": segmentation.watershed(-filters.gaussian(cells()), labels, mask=mask),
        "peaks": feature.peak_local_max(filters.gaussian(cells(), 4), min_distance=5),
        "mesh": measure.marching_cubes(np.stack([mask] * 3).astype("f4"), 0.5),
        "pyramid": list(transform.pyramid_gaussian(cells(), 2)),
        "transform": transform.AffineTransform(rotation=0.3, translation=(2, 5)),
    }


def scipy():
    from scipy import linalg, ndimage, signal, spatial

    points = np.random.RandomState(0).rand(20, 2)
    return {
        "label": ndimage.label(cells() > 1000),
        "objects": ndimage.find_objects(ndimage.label(cells() > 1000)[0]),
        "rotation": spatial.transform.Rotation.from_euler("z", [[10], [20]], degrees=True).as_matrix(),
        "neighbours": spatial.cKDTree(points).query_ball_point(points[:3], 0.3),
        "triangles": spatial.Delaunay(points).simplices,
        "peaks": signal.find_peaks(cells()[15].astype(float), height=100),
        "lu": linalg.lu_factor(points[:2]),
    }


def sparse():
    import scipy.sparse

    dense = np.triu(np.arange(16, dtype="f4").reshape(4, 4))
    kinds = itertools.product(("csr", "csc", "coo", "bsr", "dia", "lil", "dok"), ("matrix", "array"))
    names = [name for name in map("_".join, kinds) if hasattr(scipy.sparse, name)]
    made = {name: getattr(scipy.sparse, name)(dense) for name in names}
    made["duplicates"] = scipy.sparse.coo_matrix(([1, 2, 0], ([0, 0, 1], [1, 1, 1])), shape=(2, 3))
    made["unsorted"] = scipy.sparse.csr_matrix(([1, 2], [2, 0], [0, 2]), shape=(1, 3))
    made["empty"] = scipy.sparse.dok_matrix((3, 4), dtype="i2")
    made["blocks"] = scipy.sparse.bsr_matrix(dense, blocksize=(4, 1))
    made["large"] = scipy.sparse.random(600, 600, 0.2, "csr", random_state=0)
    return made


def scikit_learn():
    from sklearn import cluster, decomposition, feature_extraction, metrics, neighbors, preprocessing

    points = np.random.RandomState(0).rand(40, 3)
    labels = cluster.KMeans(2, n_init=1, random_state=0).fit_predict(points)
    return {
        "labels": labels,
        "components": decomposition.PCA(2).fit_transform(points),
        "graph": neighbors.kneighbors_graph(points, 3),
        "patches": feature_extraction.image.extract_patches_2d(cells()[:6, :6], (4, 4)),
        "report": metrics.classification_report(labels, labels, output_dict=True),
        "scaler": preprocessing.StandardScaler().fit(points),
    }


def pandas():
    """Only what pandas 1.3 can hold too."""
    import pandas as pd

    def text(*items):
        return pd.Index(items, dtype=object)

    days = pd.DatetimeIndex(np.array(["2021-03-27", "2021-03-28", "2021-03-29"], "M8[ns]"), freq="D")
    paris = days.tz_localize("Europe/Paris")
    indexes = {
        "int": pd.Index([3, 5, 3], name="label"),
        "unsigned": pd.Index(np.array([1, 2, 2**63], "u8")),
        "float": pd.Index([0.5, np.nan, 2]),
        "object": text("a", None, 3),
        "naive": days,
        "zoned": paris,
        "offset": paris.tz_convert(datetime.timezone(datetime.timedelta(hours=-3))),
        "month ends": pd.DatetimeIndex(
            np.array(["2021-01-31", "2021-02-28", "2021-03-31"], "M8[ns]"), "infer"
        ),
        "duration": pd.TimedeltaIndex(np.array([1, "NaT", 3], "m8[ns]")),
        "months": pd.period_range("2020-01", periods=3, freq="M"),
        "quarters": pd.period_range("2020-01", periods=3, freq="Q-NOV"),
        "interval": pd.interval_range(0, 3, closed="left"),
        "time interval": pd.IntervalIndex.from_arrays(paris, paris + pd.Timedelta(1, "ns")),
        "category": pd.CategoricalIndex(["lo", None, "hi"], text("lo", "mid", "hi"), ordered=True),
        "range": pd.RangeIndex(2, 10, 3, name="r"),
    }
    columns = {name: pd.Series(index.array, dtype=index.dtype) for name, index in indexes.items()}
    columns.update(
        Int16=pd.array([1, None, 3], "Int16"),
        Float32=pd.array([1.5, None, 3], "Float32"),
        boolean=pd.array([True, None, False], "boolean"),
        string=pd.array(["é", None, ""], pd.StringDtype("python")),
        sparse=pd.arrays.SparseArray([0, 0, 2.5], fill_value=0.0),
        blocks=pd.arrays.SparseArray([1, np.nan, 2], kind="block"),
        half=np.array([1, 2, 3], "f2"),
        flag=np.array([True, False, True]),
    )
    frame = pd.DataFrame(columns)
    frame.columns = text(*columns)
    frame.attrs["source"] = {"scale": np.float32(2)}
    levels = pd.MultiIndex([text("b", "a"), paris], [[0, 1, -1], [2, 1, 0]], names=["k", None])
    areas = pd.DataFrame([[3, 1], [5, 2], [3, 4]], columns=text("label", "area"))
    holidays = pd.offsets.CustomBusinessDay(2, weekmask="Mon Wed", holidays=["2021-03-29"])
    return {
        **{f"{name} index": index for name, index in indexes.items()},
        **{name: frame[name] for name in columns},
        "frame": frame,
        "no rows": frame.iloc[:0],
        "no columns": frame.iloc[:, :0],
        "reordered": frame.iloc[::-1, ::-2],
        "unique labels": areas.set_flags(allows_duplicate_labels=False),
        "MultiIndex": pd.DataFrame(np.eye(3), index=levels, columns=levels[::-1]),
        "grouped": areas.groupby("label").sum(),
        "cut": pd.cut(areas["area"], [0, 2, 9]),
        "large": pd.DataFrame(np.random.RandomState(0).rand(20_000, 4)),
        "scalars": [
            paris[1],
            days[0],
            pd.Timedelta(5),
            pd.NaT,
            pd.NA,
            indexes["months"][0],
            pd.Interval(0, 1),
        ],
        "offsets": [holidays, pd.DateOffset(months=2), pd.offsets.Week(weekday=2), pd.offsets.Easter()],
        "dtypes": list(frame.dtypes),
    }


def xarray():
    import xarray as xr

    coords = {
        "t": np.array(["2020-01-01", "2020-01-02"], "M8[ns]"),
        "c": ["gfp", "dapi"],
        "z": [10, 20, 30],
        "y": ("y", np.arange(64) * 0.5, {"units": "µm"}),
        "gain": ("c", [1.5, 2.0]),
        "well": "A1",
    }
    stack = np.broadcast_to(cells(), (2, 2, 3, 64, 80)).copy()
    image = xr.DataArray(stack, coords, ("t", "c", "z", "y", "x"), "cells", {"scale": np.array([0.5, 2])})
    image.encoding["chunks"] = (1, 1, 1, 64, 80)
    small = image[..., :2, :3]
    return {
        "DataArray": image,
        "selected": small.sel(z=20, c="gfp").transpose("x", ...),
        "index": small["z"],
        "Dataset": xr.Dataset({"image": small, "mean": small.mean("x")}, attrs={"by": "microscope"}),
        "rolled": small.rolling(z=2).mean(),
        "stacked": small.drop_vars("gain").stack(plane=("c", "z")),
        "objects": xr.Variable("x", np.array([{"a": 1}, None], object), {"a": 1}),
    }


def dask():
    import dask.array as da

    lazy = da.from_array(cells(), chunks=32)
    return {"computed": lazy.map_overlap(np.negative, 2).compute(), "lazy": (lazy + 1).sum(0)}


def pyarrow():
    import pyarrow as pa

    table = pa.table(
        {
            "n": [1, None, 3],
            "text": pa.array(["a", "b", "a"]).dictionary_encode(),
            "lists": [[1.5], [], None],
            "when": pa.array([1, 2, 3], pa.timestamp("ms", "UTC")),
        },
        metadata={"unit": "px"},
    )
    return {
        "table": table,
        "slice": table.slice(1),
        "batch": table.to_batches()[0],
        "large": pa.table({"x": np.arange(1 << 17)}),
        "in pandas": __import__("pandas").arrays.ArrowExtensionArray(table["lists"]),
    }


def astropy():
    from astropy import table, units
    from astropy.io import fits

    file = io.BytesIO()
    fits.PrimaryHDU(cells().astype("f4")).writeto(file)
    stars = table.Table({"flux": np.array([1.5, 2], ">f4"), "name": ["a", "bc"]}, meta={"band": "r"})
    stars["flux"].unit = "Jy"
    stars["seen"] = table.MaskedColumn([1, 2], mask=[True, False])
    return {
        "pixels": fits.getdata(io.BytesIO(file.getvalue())),
        "quantity": np.arange(3.0) * units.um / units.s,
        "table": stars,
        "column": stars["flux"],
    }


def tifffile():
    import tifffile

    folder = tempfile.TemporaryDirectory()
    _kept.append(folder)
    path = f"{folder.name}/stack.tif"
    tifffile.imwrite(path, np.stack([cells()] * 5), imagej=True, byteorder=">", metadata={"unit": "um"})
    with tifffile.TiffFile(path) as file:
        return {
            "stack": file.asarray(),
            "metadata": file.imagej_metadata,
            "mapped": tifffile.memmap(path, mode="r")[1:, ::2],
        }


def zarr():
    import zarr

    options = {} if zarr.__version__.startswith("2.") else {"zarr_format": 2}
    folder = tempfile.TemporaryDirectory()
    _kept.append(folder)
    made = {}
    for name, store in (("temporary", folder.name), ("memory", zarr.storage.MemoryStore())):
        group = zarr.open_group(store, mode="w", **options)
        group.attrs["unit"] = "micron"
        array = zarr.create(
            (64, 80), chunks=(16, 16), dtype="u2", fill_value=9, store=store, path="a/0", **options
        )
        array[:40] = cells()[:40]
        array.attrs["level"] = 0
        made.update({f"{name} group": group, f"{name} array": array})
    return made


_kept = []
