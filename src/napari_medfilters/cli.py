"""The `medfilters` command."""

import argparse
import io
import sys
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from .formats.file_formats import CONVERSIONS, TITLES

if TYPE_CHECKING:  # Help must not wait for Numba.
    from .recipes.batch.jobs import Depth
    from .recipes.recipe import Recipe

_FAILED, _REFUSED, _INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):  # A console may lack the letters of a file's name.
            stream.reconfigure(errors="backslashreplace")
    try:
        commands = {"run": _run, "denoise": _denoise}
        if arguments and arguments[0] in commands:
            return commands[arguments[0]](arguments[1:])
        return _view(arguments)
    except (ValueError, OSError) as error:
        print(f"medfilters: {error}", file=sys.stderr)
        return _REFUSED
    except KeyboardInterrupt:
        print("medfilters: interrupted. Run it again to resume.", file=sys.stderr)
        return _INTERRUPTED


def _view(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="medfilters",
        description="Open a scan in napari, with Auto denoise docked. For research, not diagnosis.",
        epilog="To process files without a window, see: medfilters denoise --help, and medfilters run --help",
    )
    parser.add_argument(
        "paths", metavar="PATH", nargs="*", type=Path, help="files, folders or zips (default: a sample CT)"
    )
    parser.add_argument("--version", action="version", version=version("napari-medfilters"))
    paths = parser.parse_args(arguments).paths
    from .plugin.launch import launch

    launch(paths)
    return 0


def _run(arguments: Sequence[str]) -> int:
    parser = _batch_parser("run", "Apply a recipe to")
    parser.add_argument("recipe", metavar="RECIPE", type=Path, help="a recipe's JSON file")
    options = _with_batch_arguments(parser).parse_args(arguments)
    from .recipes.recipe import Recipe

    return _batch(Recipe.load(options.recipe), options)


def _denoise(arguments: Sequence[str]) -> int:
    parser = _with_batch_arguments(_batch_parser("denoise", "Run Auto denoise on"))
    parser.add_argument(
        "--strength", type=float, default=1.0, help="from 0 to 4; less keeps more texture (default: 1)"
    )
    parser.add_argument("--smooth", action="store_true", help="remove all noise, and faint lesions with it")
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument("--2d", dest="in_2d", action="store_true", help="filter each slice by itself")
    modes.add_argument(
        "--3d", dest="in_3d", action="store_true", help="use neighbouring slices (default: if they are thin)"
    )
    options = parser.parse_args(arguments)
    from .core.filter_catalog import STEPS
    from .recipes.recipe import Recipe

    strength = STEPS["denoise"].check("strength", options.strength)
    step = {"filter": "denoise", "strength": strength, "axes": (-3, -2, -1) if options.in_3d else (-2, -1)}
    # The first two releases had no `keep_faint`, and chose 3-D only when told to.
    former = {f"--smooth {'--3d' if options.in_3d else '--2d'}": Recipe([step | {"keep_faint": False}])}
    depth: Depth = "z only" if options.in_3d else "as given" if options.in_2d else "if thin"
    return _batch(Recipe([step | {"keep_faint": not options.smooth}]), options, depth, former)


def _batch_parser(command: str, action: str) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(
        prog=f"medfilters {command}",
        description=f"{action} {TITLES} files. Finished outputs are skipped.",
        epilog="Exits with 1 if any input failed, and with 2 if nothing could be started.",
    )


def _with_batch_arguments(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("inputs", metavar="INPUT", nargs="+", type=Path, help="files, folders or zips")
    parser.add_argument("-o", "--out", metavar="OUT", type=Path, required=True, help="the output folder")
    parser.add_argument("--format", choices=CONVERSIONS, help="of the outputs (default: each input's own)")
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="of a dask.distributed cluster that sees the same files"
    )
    return parser


def _batch(
    recipe: "Recipe",
    options: argparse.Namespace,
    depth: "Depth" = "as given",
    former: "Mapping[str, Recipe] | None" = None,
) -> int:
    from tqdm import tqdm

    from .recipes.batch.batch_runner import run_batch
    from .recipes.batch.summary import Outcome

    seen = []
    with tqdm(unit="input", disable=None, leave=False) as bar:  # A bar on a terminal, and lines anywhere.

        def report(outcome: Outcome, total: int) -> None:
            seen.append(outcome)
            bar.total = total
            bar.update()
            bar.write(f"[{len(seen)}/{total}] {outcome.status}: {outcome.input}", file=sys.stderr)
            if outcome.status == "done" and outcome.message:
                bar.write(f"Warning: {outcome.message}", file=sys.stderr)

        summary = run_batch(
            recipe, options.inputs, options.out, options.scheduler, report, options.format, depth, former
        )
    for failure in summary.failures:
        print(f"Failed: {failure.input}: {failure.message}", file=sys.stderr)
    print(f"{summary.tally}. Summary: {summary.file or 'none'}", *summary.notes(), sep="\n")
    return _FAILED if summary.failures else 0
