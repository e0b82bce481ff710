"""The `medfilters` command. Each subcommand imports what it needs, so that help never waits for Numba."""

import argparse
import io
import sys
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from ._version import __version__
from .core.engine.image_kinds import KINDS
from .formats.file_formats import CONVERSIONS, TITLES

if TYPE_CHECKING:
    from .batch.summary import Summary
    from .pipeline.recipe import Recipe

# Exit statuses.
_FAILED = 1
_REFUSED = 2
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):  # A console may be unable to print a file's name.
            stream.reconfigure(errors="backslashreplace")
    if arguments is None:
        arguments = sys.argv[1:]
    try:
        options = _parse(arguments)
        return options.handler(options)
    except (ValueError, OSError) as error:
        print(f"medfilters: {error}", file=sys.stderr)
        return _REFUSED
    except KeyboardInterrupt:
        print("medfilters: interrupted. Run it again to resume.", file=sys.stderr)
        return _INTERRUPTED


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    description = "Open scans in napari, with Auto denoise docked. For research, not diagnosis."
    paths_help = "files, folders or zips (default: a sample CT)"
    parser = argparse.ArgumentParser(
        prog="medfilters",
        usage="%(prog)s [-h] [--version] [PATH ...]\n       %(prog)s COMMAND ...",
        description=f"{description} Each PATH is a file, folder or zip; without one, a sample CT opens.",
        epilog="For a command's options, see: medfilters denoise --help, and medfilters run --help",
    )
    commands = parser.add_subparsers(title="commands, without a window", metavar="COMMAND", prog=parser.prog)

    def add_batch_command(name: str, action: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=f"{action} files",
            description=f"{action} {TITLES} files. Finished outputs are skipped.",
            epilog="Exits with 1 if any input failed, and with 2 if nothing could be started.",
        )

    denoise = add_batch_command("denoise", "Run Auto denoise on")
    denoise.set_defaults(handler=_denoise)
    _add_batch_arguments(denoise)
    _add_denoise_arguments(denoise)

    run = add_batch_command("run", "Apply a recipe to")
    run.set_defaults(handler=_run)
    run.add_argument("recipe", metavar="RECIPE", type=Path, help="a recipe's JSON file")
    _add_batch_arguments(run)

    # argparse has no default subcommand, so this one is implied. Users never type it: "view" stays a path.
    if not arguments or arguments[0] not in (*commands.choices, "-h", "--help"):
        arguments = ["view", *arguments]
    view = commands.add_parser("view", prog=parser.prog, description=description, epilog=parser.epilog)
    view.set_defaults(handler=_view)
    view.add_argument("paths", metavar="PATH", nargs="*", type=Path, help=paths_help)
    for each in parser, view:
        each.add_argument("--version", action="version", version=__version__)
    return parser.parse_args(arguments)


def _add_batch_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", metavar="INPUT", nargs="+", type=Path, help="files, folders or zips")
    parser.add_argument("-o", "--out", metavar="OUT", type=Path, required=True, help="the output folder")
    parser.add_argument("--format", choices=CONVERSIONS, help="of the outputs (default: each input's own)")
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="of a dask.distributed cluster that sees the same files"
    )
    parser.add_argument("--bids", action="store_true", help="write a BIDS derivative of a BIDS data set")
    for flag, which in {"--include": "only", "--exclude": "no"}.items():
        parser.add_argument(
            flag,
            metavar="PATTERN",
            action="append",
            default=[],
            help=f"take {which} inputs whose path or series description holds this text, or fits it with * "
            "and ?; may be repeated",
        )
    parser.add_argument("--dry-run", action="store_true", help="list what would be done, and write nothing")
    parser.add_argument(
        "--kind", choices=KINDS, help="of every input, if what is found from its header and values is wrong"
    )
    pictures = parser.add_mutually_exclusive_group()
    pictures.add_argument(
        "--all-pictures",
        dest="pictures",
        action="store_const",
        const="all",
        help="picture every scan in overview.html, also those that may show a burned-in name",
    )
    pictures.add_argument(
        "--no-pictures", dest="pictures", action="store_const", const="none", help="picture no scan there"
    )
    parser.set_defaults(pictures="safe")


def _add_denoise_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--strength", type=float, default=1.0, help="from 0 to 4; less keeps more texture (default: 1)"
    )
    parser.add_argument("--smooth", action="store_true", help="remove all noise, and faint lesions with it")
    parser.add_argument(
        "--series",
        action="store_true",
        help="denoise the volumes of any series together (default: of diffusion and multi-echo scans)",
    )
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument("--2d", dest="in_2d", action="store_true", help="filter each slice by itself")
    modes.add_argument(
        "--3d", dest="in_3d", action="store_true", help="use neighbouring slices (default: if they are thin)"
    )


def _view(options: argparse.Namespace) -> int:
    from .plugin.launch import launch

    launch(options.paths)
    return 0


def _run(options: argparse.Namespace) -> int:
    from .pipeline.recipe import Recipe

    return _batch(Recipe.load(options.recipe), options)


def _denoise(options: argparse.Namespace) -> int:
    from .core.filter_catalog import STEPS
    from .pipeline.fitting import SLICES, VOLUME
    from .pipeline.recipe import Recipe

    strength = STEPS["denoise"].check("strength", options.strength)
    axes: tuple[int, ...] | None = None
    if options.in_3d:
        axes = VOLUME
    elif options.in_2d:
        axes = SLICES
    step = {"filter": "denoise", "strength": strength, "keep_faint": not options.smooth, "axes": axes}
    return _batch(Recipe([step]), options, series="all" if options.series else "contrasts")


def _batch(
    recipe: "Recipe", options: argparse.Namespace, series: Literal["none", "contrasts", "all"] = "none"
) -> int:
    """Run a batch, print its progress and summary, and return the exit status."""
    from tqdm import tqdm

    from .batch.options import BatchOptions
    from .batch.runner import run_batch
    from .batch.summary import Outcome

    batch_options = BatchOptions(
        conversion=options.format,
        kind=options.kind,
        series=series,
        bids=options.bids,
        include=options.include,
        exclude=options.exclude,
        pictures=options.pictures,
        dry_run=options.dry_run,
    )
    numbers = count(1)
    with tqdm(unit="input", disable=None, leave=False) as bar:  # The bar shows only on a terminal.

        def report(outcome: Outcome, total: int) -> None:
            bar.total = total
            bar.update()
            if options.dry_run:
                bar.write(outcome.as_plan())
                return
            bar.write(f"[{next(numbers)}/{total}] {outcome.status}: {outcome.input}", file=sys.stderr)
            if outcome.has_news:
                bar.write(f"  Note: {outcome.message}", file=sys.stderr)

        summary = run_batch(
            recipe,
            options.inputs,
            options.out,
            scheduler=options.scheduler,
            report=report,
            options=batch_options,
        )
    _print_summary(summary, shows_all_pictures=options.pictures == "all")
    return _FAILED if summary.failures else 0


def _print_summary(summary: "Summary", shows_all_pictures: bool) -> None:
    from .batch.review.overview import PICTURES_CAUTION

    if summary.is_dry_run:
        print(f"{summary.tally}. Nothing was written")
    else:
        for failure in summary.failures:
            print(f"Failed: {failure.input}: {failure.message}", file=sys.stderr)
        print(f"{summary.tally}. Summary: {summary.file or 'none'}")
    for note in summary.notes():
        print(note)
    if summary.overview:
        advice = f"To review the results, open {summary.overview} in a browser."
        if shows_all_pictures:
            advice += f" {PICTURES_CAUTION}"
        print(advice, file=sys.stderr)
