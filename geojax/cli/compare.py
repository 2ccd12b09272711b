"""`geojax compare`: the points that have moved between two epochs, or in a dated series."""

import argparse
from typing import Any

from geojax.cli import common, exports
from geojax.errors import InputError, listing
from geojax.formats.output import check_outputs


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="*", help="the two epochs: networks, saved results or SINEX")
    parser.add_argument(
        "--second", metavar="FILE", nargs="+", help="the second epoch's files, if an epoch has more than one"
    )
    group = parser.add_argument_group("a dated series")
    group.add_argument(
        "--epoch",
        metavar=("DATE", "FILE"),
        nargs="+",
        action="append",
        help="an epoch's date, such as 2026-03-01, and its files; once for each. A FILE before them serves all",
    )
    group.add_argument("--alarm", metavar="LENGTH", help="the most that a point may move, such as 10mm")
    group.add_argument("--check", action="store_true", help="exit with 4 if a point is beyond --alarm")
    group = parser.add_argument_group("comparison")
    group.add_argument(
        "--stable", metavar="IDS", action="append", help="the points that should be stable, joined by commas (all)"
    )
    group.add_argument(
        "--freedom",
        choices=["none", "shift", "rigid", "similarity"],
        help="what may differ between the epochs' frames; all but none also release and test fixed points",
    )
    group.add_argument("--confidence", type=float, metavar="P", help="of the tests and ellipses (the file's, or 0.95)")
    group.add_argument("--precision-scale", choices=["apriori", "aposteriori"], help="whether sigma0 scales the sigmas")
    common.add_estimator_flags(parser)
    parser.set_defaults(estimator=None)  # coordinates take none
    common.add_input_flags(parser)
    common.add_field_flags(parser)
    output = exports.add_flags(parser)
    output.add_argument("--csv", metavar="FILE", help="write the displacements as a table")
    output.add_argument(
        "--plot", metavar="FILE", help="draw the plan, and the movements of a series, as .png, .svg or .pdf"
    )


def run(arguments: argparse.Namespace) -> int:
    dates, files = _dates_and_files(arguments)
    from geojax.deformation.comparing import compare
    from geojax.deformation.monitoring import compare_series
    from geojax.results.base import length_unit_of

    outputs, alarm = exports.paths(arguments), common.metres(arguments, "alarm")
    check_outputs(outputs, [*(file for own in files for file in own), *arguments.models])
    estimator = common.chosen_estimator(arguments.estimator or "ls", arguments.limit, common.load_all_models(arguments))
    ignored = _ignored_lines(arguments.ignore, files)
    epochs = [
        _epoch(argparse.Namespace(**vars(arguments) | {"ignore": lines}), own, outputs)
        for own, lines in zip(files, ignored, strict=True)
    ]
    options = {name: getattr(arguments, name) for name in ("freedom", "confidence", "precision_scale")}
    options["estimator"] = estimator if arguments.estimator else None
    options["stable"] = None if arguments.stable is None else common.point_ids(arguments.stable)
    series = compare_series(dict(zip(dates, epochs, strict=True)), alarm=alarm, **options) if dates else None
    result = series or compare(*epochs, **options)
    if isinstance(epochs[0], str):  # a solution has no network to take the flags
        result._show_in(arguments.output_unit, arguments.angle_unit)
    if doubt := common.bare_length(arguments, ["alarm"], length_unit_of(result)):
        raise InputError(doubt)
    exports.deliver(arguments, result)
    return common.LIMIT_EXCEEDED if arguments.check and series and series.alarms else 0


def _dates_and_files(arguments: argparse.Namespace) -> tuple[list[str], list[list[str]]]:
    """Each epoch's date, or none for a plain comparison of two, and each epoch's files."""
    if arguments.check and arguments.alarm is None:
        raise InputError("--check needs a limit to check: add --alarm, such as --alarm 10mm")
    if arguments.epoch:
        if arguments.second or any(len(words) < 2 for words in arguments.epoch):
            raise InputError("give each epoch of a series as --epoch DATE FILE, and leave out --second")
        dates = [date for date, *_ in arguments.epoch]
        if len(set(dates)) < len(dates):
            raise InputError(f"two epochs have one date, among {listing(dates)}: put its files behind one --epoch")
        return dates, [[*arguments.files, *own] for _, *own in arguments.epoch]
    files = [arguments.files, arguments.second] if arguments.second else [[file] for file in arguments.files]
    if len(files) != 2 or not files[0]:
        raise InputError(
            "name two files, one for each epoch; or the first epoch's files, then --second and the others; "
            "or each epoch of a series as --epoch DATE FILE"
        )
    if arguments.alarm is not None:
        raise InputError("--alarm is for a dated series, also of two epochs: give each as --epoch DATE FILE")
    return [], files


def _ignored_lines(flags: list[str], files: list[list[str]]) -> list[list[str]]:
    """Those of `--ignore` for each epoch."""
    from geojax.formats.field.options import is_named

    entries = [entry.strip() for text in flags for entry in text.split(",")]
    by_epoch = [
        [own for own in entries if any(is_named(file, own.rpartition(":")[0]) for file in its)] for its in files
    ]
    if strays := set(entries).difference(*by_epoch):
        raise InputError(f"--ignore {listing(sorted(strays))} names no epoch's file: write it as {files[0][-1]}:31")
    return by_epoch


def _epoch(arguments: argparse.Namespace, files: list[str], outputs: list[str | None]) -> Any:
    from geojax.formats.registry import is_result, is_sinex

    is_solved = len(files) == 1 and (is_sinex(files[0]) or is_result(files[0]))
    return files[0] if is_solved else common.read_network(arguments, files, outputs)
