"""Turn one run's figures into the tables and the chart of the manual, and the README's headline."""

import datetime
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import psutil
from contenders import CONTENDERS, OURS, PEERS
from driver import MAP, NO_OP
from timing import duration

ROOT = Path(__file__).parents[1]
FIRST_WARM, FIRST_COLD = (f"1 GiB round trip, first call, {state} memory" for state in ("warm", "cold"))
LAUNCH = "import, launch and first no-op"
AUTO = f'{OURS}, "auto"'

# The case, which of ours runs it, whom it is held against (None for the best peer), and the target.
TARGETS = [
    (NO_OP, OURS, None, 0.4),
    ("1 MiB round trip", OURS, None, 0.25),
    ("32 MiB round trip", OURS, None, 0.5),
    ("1 GiB in, scalar back", OURS, "Ray", 0.9),
    ("1 GiB round trip", OURS, "Ray", 0.6),
    ("1 GiB round trip", OURS, "no boundary", 1),
    (FIRST_WARM, OURS, "Ray", 0.5),
    (FIRST_COLD, OURS, "Ray", 1),
    (MAP, OURS, "ProcessPoolExecutor", 0.5),
    (MAP, AUTO, "joblib", 1),
]


def table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def against_peers(times):
    for case, ours, peer, target in TARGETS:
        peer = peer or min(PEERS, key=times[case].get)
        mine, theirs = times[case][ours], times[case][peer]
        name = case + (', `chunksize="auto"`' if ours == AUTO else "")
        yield name, duration(mine), f"{peer}, {duration(theirs)}", mine / theirs, target


def with_verdicts(rows):
    lines = [
        [what, ours, against, f"{ratio:.2f}", f"{target:g}" + ("" if ratio <= target else ", **missed**")]
        for what, ours, against, ratio, target in rows
    ]
    return table(["Case", OURS, "Against", "Ratio", "Target, at most"], lines)


def without_targets(rows):
    lines = [[what, ours, against, f"{ratio:.2f}"] for what, ours, against, ratio, _ in rows]
    return table(["Case", OURS, "Against", "Ratio"], lines)


def everyone(times):
    names = [name for name in CONTENDERS if name != AUTO]
    rows = [
        [case, *(duration(row[name]) if name in row else "" for name in names)] for case, row in times.items()
    ]
    return table(["Case", *names], rows)


def machine(isolated):
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "ray", "distributed", "joblib", "appose")
    )
    model = cpu[1] if cpu else platform.machine()
    return (
        f"Measured on {datetime.date.today()}: {os.cpu_count()} cores of {model}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, Linux {platform.release().partition('-')[0]}, "
        f"Python {platform.python_version()}, {libraries}"
        + (", in a network namespace with only loopback." if isolated else ".")
    )


def chart(times, path):
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    cases = [case for case in times if case != LAUNCH]
    figure, axes = pyplot.subplots(-(-len(cases) // 2), 2, figsize=(10, 9), layout="constrained")
    for axis in axes.flat[len(cases) :]:
        axis.axis("off")
    for axis, case in zip(axes.flat, cases):
        row = {name: seconds for name, seconds in times[case].items() if name in (OURS, AUTO, *PEERS)}
        colours = ["#9aa0a6" if name in PEERS else "#1a7f64" for name in row]
        bars = axis.barh(list(row), list(row.values()), color=colours)
        axis.bar_label(bars, [duration(seconds) for seconds in row.values()], padding=3, fontsize=9)
        axis.set(title=case, xticks=[], xlim=(0, max(row.values()) * 1.25))
        axis.invert_yaxis()
        axis.spines[["top", "right", "bottom"]].set_visible(False)
    figure.suptitle("Time per call: shorter is better")
    figure.savefig(path, dpi=80)


def fill(path, **sections):
    """Replace what stands between each section's two comments."""
    text = path.read_text()
    for name, content in sections.items():
        start, stop = f"<!-- {name}: written by make bench -->", f"<!-- end of {name} -->"
        text = f"{text[: text.index(start)]}{start}\n\n{content}\n\n{text[text.index(stop) :]}"
    path.write_text(text)


def write(times, other_rows, *, isolated):
    rows = list(against_peers(times))
    sections = {
        "targets": with_verdicts(rows + other_rows),
        "everyone": everyone(times),
        "machine": machine(isolated),
    }
    fill(ROOT / "docs" / "concepts" / "performance.md", **sections)
    fill(ROOT / "README.md", headline=without_targets(rows))
    chart(times, ROOT / "docs" / "concepts" / "performance.png")
    print(*sections.values(), sep="\n\n")
