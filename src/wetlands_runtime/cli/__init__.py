"""The `wetlands-transfer` command.

Results go to standard output, and progress and errors to standard error. An error that the user can
mend is one message and exit status 1, never a traceback.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from wetlands_transfer import TransferError, __version__

from ..environment_manager import EnvironmentManager
from ..exceptions import ExecutionException
from ..provision.errors import ProvisionError
from .text import parse_size


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        return _run(options, EnvironmentManager(getattr(options, "root", None)).root)
    except (ProvisionError, TransferError, ExecutionException, OSError) as error:
        print(f"wetlands-transfer: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _run(options: argparse.Namespace, root: Path) -> int:
    if options.command == "demo":
        from .demo.tour import run

        return run(root, options.image, options.output, options.size)
    if options.command == "doctor":
        from .doctor import examine

        return examine(root)
    if options.command == "recipe":
        from .recipe import show

        show(options.file, options.extras, options.groups, options.environment)
        return 0
    if options.command == "workers":
        from . import workers

        return (
            workers.stop(root, options.names, options.all) if options.action == "stop" else workers.show(root)
        )
    from . import housekeeping

    if options.command == "clean":
        housekeeping.clean(root)
    elif options.action == "remove":
        housekeeping.remove(root, options.names)
    else:
        housekeeping.show(root)
    return 0


def _parser() -> argparse.ArgumentParser:
    # Suppressed by default, so that --root works before or after a command.
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument(
        "--root",
        default=argparse.SUPPRESS,
        help="the folder of the environments (default: WETLANDS_ROOT, or else the user's cache)",
    )
    parser = argparse.ArgumentParser(
        prog="wetlands-transfer",
        description="Call functions in other Python environments with ordinary arrays.",
        parents=[common],
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser(
        "demo", parents=[common], help="segment an image in another environment, and time each strategy"
    )
    demo.add_argument("image", nargs="?", type=Path, help="a TIFF or PNG (default: scikit-image's cell)")
    demo.add_argument(
        "--output", type=Path, default="wetlands-demo.png", help="the picture to save (default: %(default)s)"
    )
    demo.add_argument(
        "--size", type=parse_size, default="1GiB", help="the size of the timed stack (default: %(default)s)"
    )

    envs = commands.add_parser("envs", parents=[common], help="list or remove built environments")
    actions = envs.add_subparsers(dest="action")
    actions.add_parser("list", parents=[common], help="list them with their sizes (the default)")
    remove = actions.add_parser("remove", parents=[common], help="remove some by name")
    remove.add_argument("names", nargs="+", metavar="NAME")

    workers = commands.add_parser(
        "workers", parents=[common], help="list or stop the persistent workers that wait for a program"
    )
    actions = workers.add_subparsers(dest="action")
    actions.add_parser("list", parents=[common], help="list them with their memory and time (the default)")
    stop = actions.add_parser("stop", parents=[common], help="stop those of some environments, or all")
    which = stop.add_mutually_exclusive_group(required=True)
    which.add_argument("names", nargs="*", default=[], metavar="NAME", help="an environment's name")
    which.add_argument("--all", action="store_true", help="stop every one under the root")

    recipe = commands.add_parser(
        "recipe", parents=[common], help="print what a dependency file asks for, as JSON"
    )
    recipe.add_argument("file", metavar="FILE")
    for name, what in (("extra", "an extra of the project"), ("group", "a dependency group")):
        recipe.add_argument(
            f"--{name}",
            f"--{name}s",
            dest=f"{name}s",
            action="extend",
            type=lambda text: text.split(","),
            metavar="NAME",
            help=f"add {what}; may be repeated",
        )
    recipe.add_argument("--environment", metavar="NAME", help="a Pixi environment other than the default one")

    commands.add_parser("clean", parents=[common], help="remove what killed programs and builds left behind")
    commands.add_parser("doctor", parents=[common], help="say what works on this machine, and how to mend it")
    return parser
