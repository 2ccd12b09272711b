"""A researcher's own test, which sees all the w of a trial, and the judge that runs it."""

import abc
import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import GeojaxError, InputError
from geojax.simulation.judging import Judge, Stage, Trial, Verdict, with_inseparable
from geojax.simulation.model import Array, Model
from geojax.solver.problem import Problem


class Procedure(eqx.Module):
    """Base of a test of your own, for `simulate`, `critical_value` and `smallest_errors`. It needs only `suspects`.

    Its first field is the limit that `critical_value` finds. It takes nothing out, so the estimates stay those of least
    squares. On more than 5,000 observations, it must declare `is_local = True`: a gross error changes its verdict only
    on the rows whose w correlate with the faulty one. It then sees one window at a time in place of the network.

    Example:
        class Largest(gj.Procedure):
            critical: float = 3.29

            def suspects(self, w, model):
                return (jnp.abs(w) == jnp.abs(w).max()) & (jnp.abs(w) > self.critical)
    """

    is_local: ClassVar[bool] = False

    @abc.abstractmethod
    def suspects(self, w: jax.Array, model: Any) -> jax.Array:
        """The (n,) booleans of one trial. It is traced and vectorised by JAX.

        Args:
            w: (n,) in input order, as in `result.observations`; 0 for an unchecked or unused row.
            model: has `correlation` (n, n) of the w and `redundancy` (n,), both 0 for such rows, and `dof`.
        """


class _Seen(NamedTuple):
    """The model as a procedure gets it."""

    correlation: Array
    redundancy: Array
    dof: Array


def _seen(model: Model, rows: Array, senses: Array) -> _Seen:
    """These rows of a model, each times its sense. It serves the host and traced code."""
    correlation = model.correlation[rows][:, rows] * senses * senses[:, None]
    return _Seen(correlation, model.redundancy[rows] * senses**2, model.dof)


class OwnTest(Judge):
    """A procedure in a window, whose rows it sees in the file's sense."""

    procedure: Procedure
    senses: Array

    def stages(self, model: Model) -> tuple[Stage, ...]:
        return (Stage(0, len(model.w_per_sigma), is_last=True),)

    def __call__(self, model: Model, trial: Trial, stage: Stage) -> Verdict:
        return Verdict(self.suspects(model, trial.view()), jnp.array(True))

    def suspects(self, model: Model, w: jax.Array) -> jax.Array:
        """The mask for the w of a trial, both by the model's rows."""
        return with_inseparable(model, self._answer(model, w) & (model.w_per_sigma > 0))

    def _answer(self, model: Model, w: jax.Array) -> jax.Array:
        return self._asked(w * self.senses, _seen(model, jnp.arange(len(w)), self.senses))

    def _asked(self, w: jax.Array, seen: _Seen) -> jax.Array:
        name = f"{type(self.procedure).__name__}.suspects"
        with users_code(name):
            answer = self.procedure.suspects(w, seen)
        if not eqx.is_array(answer) or answer.shape != w.shape or answer.dtype != bool:
            raise InputError(f"{name} must return booleans of shape {w.shape}, one for each w, not {kind_of(answer)}")
        return jnp.asarray(answer)


class WholeOwnTest(OwnTest):
    """A procedure that sees every row of the input, in its order. The `senses` are by those; 0 if unused."""

    needs_whole = True

    seen: _Seen
    position: Array  # (input rows,) in the model
    input_rows: Array  # (n,)

    def _answer(self, model: Model, w: jax.Array) -> jax.Array:
        return self._asked(w[self.position] * self.senses, self.seen)[self.input_rows]


def whole_test(procedure: Procedure, problem: Problem, model: Model) -> WholeOwnTest:
    """Bind a procedure to the dense model of a problem."""
    senses = np.where(problem.position >= 0, problem.snapshot.rows.sign, 0.0)
    return WholeOwnTest(procedure, senses, _seen(model, problem.position, senses), problem.position, problem.rows)


def with_limit(procedure: Procedure, limit: Any) -> Procedure:
    """The procedure with another value in its first field, which may be traced."""
    fields = dataclasses.fields(procedure)
    if not fields or fields[0].metadata.get("static") or jnp.shape(getattr(procedure, fields[0].name)):
        raise InputError(
            f"{type(procedure).__name__} has no limit to set: make that its first field, as in critical: float = 3.29"
        )
    return eqx.tree_at(lambda own: getattr(own, fields[0].name), procedure, limit, is_leaf=lambda leaf: leaf is None)


def silence_remarks(procedure: object, has_suspected: bool) -> list[str]:
    """A comparison with NaN is false, so a slip in a user's test looks like a test with no power."""
    if has_suspected or not isinstance(procedure, Procedure):
        return []
    return [
        f"{type(procedure).__name__} suspects nothing in any trial. Unless the errors are too small for it, look for a "
        "NaN: an unchecked or unused row has a w and a redundancy of 0, so divide by jnp.where(model.redundancy > 0, "
        "model.redundancy, 1)."
    ]


@contextlib.contextmanager
def users_code(name: str) -> Iterator[None]:
    """Report what goes wrong while a user's function is traced."""
    try:
        yield
    except GeojaxError:
        raise
    except Exception as error:
        first_line = (str(error).strip().splitlines() or [""])[0]
        is_of_tracing = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        cure = ": it is traced, so use jax.numpy, and jnp.where in place of if and of masks" if is_of_tracing else ""
        raise InputError(f"{name} fails ({type(error).__name__}: {first_line}){cure}") from error


def kind_of(answer: Any) -> str:
    """For a message: `int32 of shape (3,)`, or `list`."""
    return f"{answer.dtype} of shape {answer.shape}" if eqx.is_array(answer) else type(answer).__name__
