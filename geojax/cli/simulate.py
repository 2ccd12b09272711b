"""`geojax simulate`: the Monte Carlo of gross-error detection."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

from geojax.cli import common, exports
from geojax.errors import InputError
from geojax.formats.output import ending_as_on_ctrl_c


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("files", metavar="FILE", nargs="*", help="a measured or a planned network")
    group = parser.add_argument_group("procedure")
    group.add_argument(
        "--procedure",
        metavar="NAME[:LIMIT]",
        action="append",
        help="snooping (the default), ls, huber, biber, mse, global, nmax, or a class in --models; repeat to compare",
    )
    limits = group.add_mutually_exclusive_group()
    limits.add_argument(
        "--limit",
        type=float,
        help="snooping's critical value (3.29), Huber's k (2.0), BIBER's c (3.5), or a test's confidence (0.95)",
    )
    limits.add_argument("--false-alarm", type=float, metavar="P", help="choose the limit that gives this rate")
    group.add_argument("--estimated-variance", action="store_true", help="snooping divides w by the others' sigma0")
    group = parser.add_argument_group("trials")
    group.add_argument(
        "--sizes",
        type=_listed(size),
        nargs="+",
        metavar="SIZE",
        help="of the error in sigmas, or a range as 3:6 (3 5 7)",
    )
    group.add_argument("--trials", type=number, default=10_000, metavar="N", help="per observation and size (10000)")
    group.add_argument("--seed", type=int, default=0, help="of the noise (0)")
    group.add_argument(
        "--method",
        choices=["plain", "conditional"],
        default="plain",
        help="conditional needs far fewer trials, and finds rare misses; for snooping, biber and ls (plain)",
    )
    group.add_argument("--observations", type=_listed(int), nargs="+", metavar="ROW", help="only these; the first is 0")
    group.add_argument("--errors", type=int, metavar="N", help="in each trial; the further ones fall at random (1)")
    group.add_argument(
        "--contamination",
        type=float,
        nargs=2,
        metavar=("SHARE", "FACTOR"),
        help="a share of the noise is that much wider",
    )
    group.add_argument("--nonlinear", action="store_true", help="adjust each trial by Gauss-Newton, far more slowly")
    group.add_argument("--float32", action="store_true", help="compute in single precision, as most GPUs want")
    group = parser.add_argument_group("further answers")
    group.add_argument("--damage", action="store_true", help="how far the points are left from their places")
    group.add_argument("--power", type=float, metavar="P", help="the smallest errors detected and identified so often")
    common.add_input_flags(parser)
    common.add_field_flags(parser)
    output = exports.add_flags(parser)
    output.add_argument("--plot", metavar="FILE", help="draw the power curves and the map as .png, .svg or .pdf")


@ending_as_on_ctrl_c()
def run(arguments: argparse.Namespace) -> None:
    """Read, simulate and report. After Ctrl-C or SIGTERM, the trials that were finished are reported."""
    from geojax.simulation.calibration import critical_value, smallest_errors
    from geojax.simulation.procedures import check_probability
    from geojax.simulation.simulating import simulate
    from geojax.simulation.smallest import Studies

    if arguments.power is not None:
        check_probability("--power", arguments.power)
        if arguments.errors not in (None, 1):
            raise InputError("--power finds the smallest single error: leave out either it or --errors")
    models = common.load_all_models(arguments)
    procedures = [_procedure(name, arguments, models) for name in arguments.procedure or ["snooping"]]
    outputs = exports.paths(arguments)
    network = common.read_network(arguments, arguments.files, outputs)
    drawing = {"seed": arguments.seed, "noise": arguments.contamination and _contaminated(*arguments.contamination)}
    if arguments.false_alarm is not None:
        check_probability("--false-alarm", arguments.false_alarm)

        def limit_for(**test: Any) -> float:
            # The largest |w| of normal noise has importance sampling. Anything else must show the alarm often enough.
            rate, is_plain = arguments.false_alarm, arguments.contamination or "procedure" in test
            trials = int(max(200_000, 1000 / rate)) if is_plain else 200_000
            return float(critical_value(network, rate, trials=trials, **test, **drawing))

        procedures = [_calibrated(procedure, arguments.false_alarm, limit_for) for procedure in procedures]
    options: dict[str, Any] = drawing | {
        "trials": arguments.trials,
        "nonlinear": arguments.nonlinear,
        "observations": arguments.observations and sum(arguments.observations, []),
        "dtype": "float32" if arguments.float32 else "float64",
    }
    sizes: list[float] = sum(arguments.sizes or [[3, 5, 7]], [])
    chosen = {name: getattr(arguments, name) for name in ("errors", "damage", "method")}
    studies = simulate(network, procedures, sizes=sizes, **chosen, **options)
    is_interrupted, smallest = studies[0].trials < arguments.trials, []
    if arguments.power is not None and not is_interrupted:
        try:
            smallest = [smallest_errors(network, each, power=arguments.power, **options) for each in procedures]
        except KeyboardInterrupt:
            is_interrupted = True
    exports.deliver(arguments, Studies(studies, smallest))
    if is_interrupted:
        raise KeyboardInterrupt


def number(text: str) -> float:
    """A count, which may be written as 1e6."""
    return int(text) if text.isdecimal() else float(text)


def size(text: str) -> Any:
    """A number, or a range such as 3:6."""
    return tuple(map(float, text.split(":", 1))) if ":" in text else float(text)


def _listed(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def numbers(text: str) -> list[Any]:
        return [kind(part) for part in text.split(",")]

    return numbers


def _procedure(word: str, arguments: argparse.Namespace, models: Sequence[ModuleType]) -> Any:
    from geojax.estimators.snooping import DataSnooping
    from geojax.simulation.own_procedure import Procedure
    from geojax.simulation.procedures import GlobalTest, NmaxTest

    name, colon, setting = word.partition(":")
    if colon and (arguments.limit is not None or arguments.false_alarm is not None):
        raise InputError(f"{word} has its own limit: leave out either that, or --limit and --false-alarm")
    try:
        limit = float(setting) if colon else arguments.limit
    except ValueError:
        raise InputError(f"in {word}, the limit after the colon must be a number, as in biber:3.5") from None
    if test := {"global": GlobalTest, "nmax": NmaxTest}.get(name.lower()):
        procedure = test() if limit is None else test(limit)
    else:
        try:
            procedure = common.chosen_estimator(name, limit, models, (Procedure,))
        except InputError as error:
            raise InputError(
                f"{error}, global, nmax" if "there is no estimator" in str(error) else str(error)
            ) from None
    if isinstance(procedure, DataSnooping):
        return dataclasses.replace(procedure, estimated_variance=arguments.estimated_variance)
    if arguments.estimated_variance and not any(word.lower().startswith("snooping") for word in arguments.procedure):
        raise InputError("--estimated-variance belongs to --procedure snooping")
    return procedure


def _calibrated(procedure: Any, false_alarm: float, limit_for: Callable[..., float]) -> Any:
    """The procedure with the setting that gives this rate. Only these raise an alarm at a limit that is known."""
    from geojax.estimators.losses import Biber
    from geojax.estimators.snooping import DataSnooping
    from geojax.simulation.own_procedure import Procedure, with_limit
    from geojax.simulation.procedures import GlobalTest, NmaxTest, described

    if isinstance(procedure, GlobalTest | NmaxTest):
        return type(procedure)(1 - false_alarm)
    if isinstance(procedure, DataSnooping):
        return dataclasses.replace(procedure, critical=limit_for(estimated_variance=procedure.estimated_variance))
    if type(procedure) is Biber:
        return Biber(limit_for())
    if isinstance(procedure, Procedure):
        return with_limit(procedure, limit_for(procedure=procedure))
    name = described(procedure)["name"]
    raise InputError(f"--false-alarm can set snooping, biber, global, nmax and a Procedure, but not {name}")


def _contaminated(share: float, factor: float) -> Callable[..., Any]:
    import jax

    if not (0 <= share <= 1 and 0 < factor <= 1000):
        raise InputError("--contamination takes a share from 0 to 1 and a factor up to 1000, such as 0.05 3")

    def contaminated_normal(key: Any, shape: tuple[int, ...]) -> Any:
        first, second = jax.random.split(key)
        return jax.random.normal(first, shape) * (1 + (factor - 1) * jax.random.bernoulli(second, share, shape))

    return contaminated_normal
