"""Turn the figures into the tables and the chart of the manual, and the README's headline."""

import json
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import psutil
from contenders import AUTO, CONTENDERS, EXECUTOR, OURS, PEERS
from driver import MAP, NO_OP
from peers import FIRST_COLD, FIRST_WARM
from timing import duration

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "benchmarks" / "figures.json"
PAGE = ROOT / "docs" / "concepts" / "performance.md"
VARIANTS = {AUTO: ', `chunksize="auto"`', EXECUTOR: ", by `executor.map`"}
HEADLINE = [NO_OP, "32 MiB round trip", "1 GiB round trip", MAP]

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
    (MAP, OURS, "joblib", 1.5),
    (MAP, EXECUTOR, "joblib", 1.5),
    (MAP, AUTO, "joblib", 1),
]


def table(header, rows):
    text = "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])
    return re.sub(r"(?<=\d) (ms|s|MiB|GiB)\b", "\N{NO-BREAK SPACE}\\1", text)


def against_peers(times):
    for case, ours, peer, target in TARGETS:
        if ours not in times[case]:  # it was added after the last measurement
            continue
        peer = peer or min(PEERS, key=times[case].get)
        mine, theirs = times[case][ours], times[case][peer]
        name = case + VARIANTS.get(ours, "")
        yield name, duration(mine), f"{peer}, {duration(theirs)}", mine / theirs, target


def verdict(ratio, target):
    return "none" if target is None else f"{target:g}" + ("" if ratio <= target else ", **missed**")


def with_verdicts(rows):
    lines = [
        [what, ours, against, f"{ratio:.2f}", verdict(ratio, target)]
        for what, ours, against, ratio, target in rows
    ]
    return table(["Case", OURS, "Against", "Ratio", "Target, at most"], lines)


def headline(times):
    rows = []
    for case in HEADLINE:
        peer = min(PEERS, key=times[case].get)
        mine, theirs = times[case][OURS], times[case][peer]
        rows.append([case, duration(mine), f"{peer}, {duration(theirs)}", f"{mine / theirs:.2f}"])
    return table(["Case", OURS, "Fastest peer", "Ratio"], rows)


def everyone(times):
    """Two tables, since one with every contender is wider than a page."""
    others = [name for name in CONTENDERS if name not in (OURS, *VARIANTS, *PEERS)]
    return "\n\n".join(
        table(
            ["Case", *names],
            [
                [case, *(duration(row[name]) if name in row else "" for name in names)]
                for case, row in times.items()
                if row.keys() & names[1:]
            ],
        )
        for names in ([OURS, *PEERS], [OURS, *others])
    )


def machine(*, isolated):
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "ray", "distributed", "joblib", "appose")
    )
    model = cpu[1] if cpu else platform.machine()
    return (
        f"{os.cpu_count()} cores of {model}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, Linux {platform.release().partition('-')[0]}, "
        f"Python {platform.python_version()}, {libraries}"
        + (", in a network namespace with only loopback" if isolated else "")
    )


def occasions(figures):
    """When and where the figures were taken. The smaller runs name their measurements."""
    runs = {}
    for name, entry in figures.items():
        runs.setdefault((entry["date"], entry["machine"]), []).append(name)
    (date, where), *others = sorted(runs, key=lambda run: -len(runs[run]))
    lines = [f"Measured on {date}: {where}."]
    for run in others:
        names = ", ".join(f"`{name}`" for name in runs[run])
        lines.append(f"Measured on {run[0]} instead{'' if run[1] == where else f' ({run[1]})'}: {names}.")
    return "\n\n".join(lines)


def chart(times, path):
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(2, 2, figsize=(8, 4.6), layout="constrained")
    for axis, case in zip(axes.flat, HEADLINE):
        row = {name: times[case][name] for name in (OURS, *PEERS)}
        colours = ["#9aa0a6" if name in PEERS else "#1a7f64" for name in row]
        bars = axis.barh(list(row), list(row.values()), color=colours)
        axis.bar_label(bars, [duration(seconds) for seconds in row.values()], padding=3)
        axis.set(title=case, xticks=[], xlim=(0, max(row.values()) * 1.35))
        axis.invert_yaxis()
        axis.spines[["top", "right", "bottom"]].set_visible(False)
    figure.suptitle("Time taken: shorter is better")
    figure.savefig(path, dpi=130)
    pyplot.close(figure)


def fill(path, **sections):
    """Replace what stands between each section's two comments."""
    text = path.read_text()
    for name, content in sections.items():
        start, stop = f"<!-- {name}: written by make bench -->", f"<!-- end of {name} -->"
        text = f"{text[: text.index(start)]}{start}\n\n{content}\n\n{text[text.index(stop) :]}"
    path.write_text(text)


def load():
    return json.loads(FIGURES.read_text())


def write(figures, with_peers, sections):
    """Save the figures of the measurements that `with_peers` and `sections` name, and write the pages."""
    order = [*with_peers, *(name for names in sections.values() for name in names)]
    figures = {name: figures[name] for name in order if name in figures}
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in figures.items()]
    FIGURES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    times = {case: row for name in with_peers for case, row in figures[name]["times"].items()}
    tables = {"Against peers": list(against_peers(times))}
    for title, names in sections.items():
        tables[title] = [row for name in names if name in figures for row in figures[name]["rows"]]
    targets = "\n\n".join(f"### {title}\n\n{with_verdicts(rows)}" for title, rows in tables.items() if rows)
    fill(PAGE, targets=targets, everyone=everyone(times), machine=occasions(figures))
    fill(ROOT / "README.md", headline=headline(times))
    chart(times, PAGE.with_suffix(".png"))
