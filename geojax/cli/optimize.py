"""`geojax design --optimize`."""

import argparse
import re
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any

from geojax.cli import common, exports
from geojax.errors import InputError, NoSolutionError
from geojax.units import LENGTH_UNITS, spelled_unit

# Each flag's metavar and help. All but `_SINGLE` may be repeated.
_FLAGS = {
    "--max-sigma": ("[ID[,ID]=]LENGTH", "of the ellipse and height of all points, one, or a pair; such as 5mm"),
    "--max-shift": ("[ID[,ID]=]LENGTH", "likewise, of the shift that an undetected error can cause"),
    "--min-redundancy": ("Z", "of each observation that is measured"),
    "--min-power": (
        "SIZE=P",
        "simulated, of snooping, for an error of SIZE sigmas in each observation that is measured",
    ),
    "--wish": ("FUNCTION=LIMIT", "keep this function in --models at or below the limit"),
    "--cost": ("[GROUP=]NUMBER", "of one measurement of a group or a type (1)"),
    "--budget": ("NUMBER", "spend up to this on the least mean variance, instead of looking for the least cost"),
    "--objective": ("FUNCTION", "minimise this function in --models instead"),
    "--min-repeats": ("[GROUP=]N", "of each observation (0)"),
    "--max-repeats": ("[GROUP=]N", "of each observation (12)"),
    "--movable": ("ID=LENGTH", "how far this station may move"),
    "--save": ("FILE", "write the plan as a network: .csv, .tsv or .xlsx"),
}
_SINGLE: dict[str, Callable] = {"--min-redundancy": float, "--budget": float, "--objective": str, "--save": str}


def add_flags(parser: argparse.ArgumentParser) -> None:
    """`--optimize`, and the wishes and costs."""
    group = parser.add_argument_group("optimisation (each flag implies --optimize; those with = may be repeated)")
    group.add_argument("--optimize", action="store_true", help="choose what to measure, how often, and from where")
    for flag, (metavar, text) in _FLAGS.items():
        group.add_argument(flag, metavar=metavar, help=text, type=_SINGLE.get(flag, str), action=_Optimizing)


class _Optimizing(argparse.Action):
    """A flag that implies `--optimize`, so that a wish is never ignored."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        namespace.optimize = True
        setattr(namespace, self.dest, value if flag in _SINGLE else [*(getattr(namespace, self.dest) or ()), value])


def run(arguments: argparse.Namespace) -> None:
    """The whole command, in place of the plain pre-analysis."""
    from geojax.formats.registry import TABLES, format_for
    from geojax.formats.writing import write
    from geojax.planning.optimizing import optimize, wished_pairs
    from geojax.planning.preanalysis import design

    if arguments.estimator.lower() != "ls" or arguments.limit is not None:
        raise InputError("--optimize plans for least squares: --save the plan, and then design that with --estimator")
    if arguments.save is not None and (target := format_for(arguments.save)) is not TABLES:
        raise InputError(f"{arguments.save}: {target.name} cannot hold a plan with no values; use .csv, .tsv or .xlsx")
    models = common.load_all_models(arguments)
    network = common.read_network(arguments, arguments.files, [*exports.paths(arguments), arguments.save])
    levels = {name: getattr(arguments, name) for name in ("significance", "power", "confidence")}
    shown = common.reliability_options(arguments) | {"nmax": arguments.nmax, "strict": arguments.strict}
    design(network, **levels, **shown)  # refuses what is wrong with these flags before the long job
    options = _options(arguments, models, network._records.point_numbers)
    if doubt := common.bare_length(arguments, ("max_sigma", "max_shift", "movable"), common.report_unit_of(network)):
        common.tell("warning", f"{doubt}.")
    schedule = optimize(network, **options, **levels)
    shown["relative"] += wished_pairs(options["max_sigma"], options["max_shift"])
    schedule.result = design(schedule.network, **levels, **shown)

    remarks = write(schedule.network, arguments.save) if schedule.met and arguments.save is not None else []
    exports.deliver(arguments, schedule, schedule.result, remarks)
    if not schedule.met:
        unsaved = "" if arguments.save is None else f", so {arguments.save} is not written"
        raise NoSolutionError(f"no plan was found that meets every wish{unsaved}. The report shows the closest")


def _options(arguments: argparse.Namespace, models: Sequence[ModuleType], ids: Any) -> dict[str, Any]:
    """The flags as keyword arguments of `optimize`."""
    options: dict[str, Any] = {"min_redundancy": arguments.min_redundancy, "budget": arguments.budget}
    length = partial(_length, bare=arguments.length_unit)
    for name in ("cost", "min_repeats", "max_repeats"):
        options[name] = _entries(arguments, name, float)
    for name in ("max_sigma", "max_shift"):
        options[name] = {
            key if key is None or key in ids or "," not in key else tuple(end.strip() for end in key.split(",")): limit
            for key, limit in _entries(arguments, name, length).items()
        } or None
    options["movable"] = _entries(arguments, "movable", length, needs_key=True)
    powers = _entries(arguments, "min_power", float, needs_key=True)
    try:
        options["min_power"] = {float(size): power for size, power in powers.items()}
    except ValueError:
        raise InputError("--min-power takes SIZE=P, with the size of the error in sigmas, such as 6=0.8") from None
    wishes = _entries(arguments, "wish", _length, needs_key=True)
    options["wishes"] = {name: (_function(name, models), limit) for name, limit in wishes.items()}
    return options | {"objective": None if arguments.objective is None else _function(arguments.objective, models)}


def _entries(
    arguments: argparse.Namespace, name: str, number_of: Callable[[str], float], needs_key: bool = False
) -> dict[Any, float]:
    """The numbers of a repeated flag, by what stands before their `=`, or by None."""
    flag, entries = "--" + name.replace("_", "-"), {}
    for text in getattr(arguments, name) or ():
        before, _, after = text.rpartition("=")
        key = before.strip() or None
        if key in entries:
            raise InputError(f"{flag} is given twice{f' for {key}' if key else ''}: keep one")
        try:
            entries[key] = number_of(after)
        except ValueError:
            key, needs_key = None, True
        if needs_key and key is None:
            lengths = (
                "; a length is in --length-unit, or ends in m, mm, cm, km, ft or usft"
                if "LENGTH" in _FLAGS[flag][0]
                else ""
            )
            raise InputError(f"{flag} takes {_FLAGS[flag][0]}, not {text!r}{lengths}")
    return entries


def _length(text: str, bare: str | None = None) -> float:
    number, unit = re.fullmatch(r"(.*?)(mm|cm|km|m|ft|ift|usft|)\s*", text).groups()  # type: ignore[union-attr]
    return float(number) * LENGTH_UNITS[spelled_unit(unit) or bare or "m"]


def _function(name: str, models: Sequence[ModuleType]) -> Callable:
    for module in reversed(models):
        if callable(function := getattr(module, name, None)):
            return function
    raise InputError(f"there is no function {name!r}: define it in a file, and name that with --models")
