"""Measure this library and its peers, and write the figures into the manual and the README.

    make bench                          # every measurement
    make bench ROWS="gigabyte tiles"    # those with these names, or in these files
    make bench ROWS=--list              # their names, when each last ran, and how long it took

figures.json keeps the results. It is saved after each measurement, so Ctrl-C loses only the current one.
"""

import argparse
import datetime
import os
import socket
import struct
import subprocess
import sys
import time
import traceback

import peers
import report

ISOLATED = "WETLANDS_BENCH_ISOLATED"


def leave_the_network():
    """Start again in a network namespace that has only loopback, where that is allowed."""
    if os.environ.get(ISOLATED):
        import fcntl

        with socket.socket() as probe:
            fcntl.ioctl(probe, 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS, IFF_UP
    elif sys.platform == "linux":
        for unshare in (["unshare", "--net"], ["unshare", "--net", "--map-root-user"]):
            if subprocess.run([*unshare, "true"], capture_output=True).returncode == 0:
                os.environ[ISOLATED] = "1"
                os.execvp("unshare", [*unshare, sys.executable, *sys.argv])


def name_of(measure):
    return f"{measure.__module__}.{measure.__name__}"


def main():
    # Not at the top: each contender's driver imports this file, and must not get our library for free.
    from sections import SECTIONS, rows_of

    every = [*peers.MEASUREMENTS, *(measure for section in SECTIONS.values() for measure in section)]
    by_word = {}
    for measure in every:
        for word in (name_of(measure), measure.__module__, measure.__name__):
            by_word.setdefault(word, []).append(measure)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--list", action="store_true", help="measure nothing, and list the measurements")
    parser.add_argument("--report", action="store_true", help="measure nothing, and write the pages again")
    options = parser.parse_args()
    if unknown := [word for word in options.names if word not in by_word]:
        parser.error(f"no measurement is called {unknown[0]!r}. --list shows their names.")
    chosen = dict.fromkeys(measure for word in options.names for measure in by_word[word]) or every
    figures = report.load()
    if options.list:
        for name in map(name_of, chosen):
            last = figures.get(name, {})
            print(f"{name:34} {last.get('date', 'never run'):12} {last.get('seconds', '?'):>4} s")
        return None
    sections = {title: list(map(name_of, section)) for title, section in SECTIONS.items()}
    if options.report:
        return report.write(figures, list(map(name_of, peers.MEASUREMENTS)), sections)

    leave_the_network()
    os.environ["UV_OFFLINE"] = "1"  # NumPy is in uv's cache, from the installation of the peers
    machine, failed = report.machine(isolated=bool(os.environ.get(ISOLATED))), []
    for measure in chosen:
        name, started = name_of(measure), time.monotonic()
        print(f"--- {name}", flush=True)
        try:
            taken = {"times": measure()} if measure in peers.MEASUREMENTS else {"rows": rows_of(measure)}
        except Exception:
            traceback.print_exc()
            failed.append(name)
            continue
        seconds = round(time.monotonic() - started)
        figures[name] = {"date": str(datetime.date.today()), "machine": machine, "seconds": seconds, **taken}
        report.write(figures, list(map(name_of, peers.MEASUREMENTS)), sections)
    return f"These failed, and keep their old figures: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main())
