"""The measurements that have no table of peers, under the headings that the manual gives them.

Each takes a launched environment, and yields rows as growth.py describes.
"""

import cluster
import functions
import growth
import imaging
import memory
import persistent
import tiles

from wetlands_runtime import EnvironmentManager

SECTIONS = {
    "Calls and transfers": [
        functions.remote_functions,
        growth.shared_array,
        growth.plain_containers,
        growth.launch,
        persistent.second_program,
        growth.after_a_pause,
        imaging.pipeline,
    ],
    "Other strategies": [growth.by_file, imaging.by_imageio, imaging.by_zarr, growth.by_plugin],
    "Growth with size": [growth.per_byte, growth.per_item, growth.differing_sizes],
    "Memory": [growth.extra_copies, *memory.MEASUREMENTS],
    "Tiles": [tiles.gaussian, tiles.labelling, tiles.masked],
    "On a cluster": [cluster.against_dask],
}


def rows_of(measure):
    rows = []
    with EnvironmentManager() as manager:
        manager.main_environment.launch(max_workers=2)
        for what, ours, against, ratio, target in measure(manager.main_environment):
            print(what, ours, against, f"{ratio:.2f}", target, sep="; ", flush=True)
            rows.append([what, ours, against, float(ratio), target])
    return rows
