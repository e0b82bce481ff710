"""The `medfilters` command."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

_FAILED, _REFUSED, _INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        return _run(arguments[1:]) if arguments and arguments[0] == "run" else _view(arguments)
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
        epilog="To process files without a window, see: medfilters run --help",
    )
    parser.add_argument(
        "paths", metavar="PATH", nargs="*", type=Path, help="DICOM files or folders (default: a sample CT)"
    )
    parser.add_argument("--version", action="version", version=version("napari-medfilters"))
    paths = parser.parse_args(arguments).paths
    from .plugin.launch import launch

    launch(paths)
    return 0


def _run(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="medfilters run",
        description="Apply a recipe to DICOM, TIFF, PNG and .npy files. Finished outputs are skipped.",
        epilog="Exits with 1 if any input failed, and with 2 if nothing could be started.",
    )
    parser.add_argument("recipe", metavar="RECIPE", type=Path, help="a recipe's JSON file")
    parser.add_argument("inputs", metavar="INPUT", nargs="+", type=Path, help="files or folders")
    parser.add_argument("-o", "--out", metavar="OUT", type=Path, required=True, help="the output folder")
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="of a dask.distributed cluster that sees the same files"
    )
    options = parser.parse_args(arguments)

    from tqdm import tqdm

    from .recipes.batch import Outcome, run_batch, tally
    from .recipes.recipe import Recipe

    recipe, seen = Recipe.load(options.recipe), []
    with tqdm(unit="input", disable=None, leave=False) as bar:  # A bar on a terminal, and lines anywhere.

        def report(outcome: Outcome, total: int) -> None:
            seen.append(outcome)
            bar.total = total
            bar.update()
            bar.write(f"[{len(seen)}/{total}] {outcome.status}: {outcome.input}", file=sys.stderr)

        outcomes, summary = run_batch(recipe, options.inputs, options.out, options.scheduler, report)
    failures = [outcome for outcome in outcomes if outcome.status == "failed"]
    for failure in failures:
        print(f"Failed: {failure.input}: {failure.message}", file=sys.stderr)
    print(f"{tally(outcomes)}. Summary: {summary}")
    return _FAILED if failures else 0
