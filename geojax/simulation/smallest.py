"""What `smallest_errors` returns."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from geojax.errors import InputError
from geojax.rendering.document import Column, Document, Notes, Section, Table
from geojax.rendering.text import as_text
from geojax.results.report.shown import angle_style, chosen, naming_columns, units_of
from geojax.results.result import plain
from geojax.simulation.content import VERSION
from geojax.simulation.ranking import case_name, procedure_name
from geojax.simulation.study import named_cases

if TYPE_CHECKING:
    import pandas

_NAMES = ("detected", "identified")
_LISTED = 10


class SmallestErrors:
    """Errors in each observation's sigmas, as arrays of shape (observations,). `print` gives the report.

    NaN stands where no error has the power: in an unchecked or unused row, in `identified` where a twin or the false
    alarms keep the rate below it, and in `detected` where false alarms alone exceed it.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        self._content = content

    @property
    def detected(self) -> np.ndarray:
        """The smallest error at which anything is suspected."""
        return self._content["sizes"][0].copy()

    @property
    def identified(self) -> np.ndarray:
        """The smallest error at which its observation alone is suspected."""
        return self._content["sizes"][1].copy()

    @property
    def warnings(self) -> list[str]:
        """Whatever was left out, assumed or found doubtful."""
        return list(self._content["warnings"])

    def sampling_error(self, name: str) -> np.ndarray:
        """The standard error of "detected" or "identified"."""
        if name not in _NAMES:
            raise InputError(f"there is no answer {name!r}: choose detected or identified")
        return self._content["sampling_errors"][_NAMES.index(name)].copy()

    @cached_property
    def observations(self) -> "pandas.DataFrame":
        """One line for each observation, labelled by its row."""
        import pandas

        rows = self._content["cases"][:, 0]
        names = {key: self._content["observations"][key][rows] for key in ("type", "from", "to", "component", "sigma")}
        return pandas.DataFrame(names | self._answers(), index=rows)

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON holds it. What does not exist is None."""
        content, answers = self._content, self._answers()
        entries = [
            entry | {key: values[case] for key, values in answers.items()}
            for case, entry in enumerate(named_cases(content))
        ]
        settings = {key: content[key] for key in ("procedure", "power", "trials", "seed", "false_alarm")}
        head = {"format": "geojax-smallest-errors", "version": VERSION}
        return plain(head | settings | {"observations": entries, "warnings": self.warnings})

    def __str__(self) -> str:
        return as_text(self._document())

    def __repr__(self) -> str:
        return f"<SmallestErrors: {len(self.detected):,} observations, power {self._content['power']:g}>"

    def _repr_html_(self) -> str:
        from geojax.rendering.page import as_fragment

        return as_fragment(self._document(every=True))

    def _answers(self) -> dict[str, np.ndarray]:
        sizes = dict(zip(_NAMES, self._content["sizes"], strict=True))
        return sizes | {f"{name}_error": self.sampling_error(name) for name in _NAMES}

    def _document(self, every: bool = False) -> Document:
        warnings = [Section("Warnings", [Notes(self.warnings)])] if self.warnings else []
        title = f"Smallest errors under {procedure_name(self._content['procedure'])}"
        return Document(title, self._verdict(), [*warnings, Section("The largest of them", [self._table(every)])])

    def _section(self, every: bool) -> Section:
        return Section(
            f"Smallest errors for a power of {self._content['power']:g}", [self._verdict(), self._table(every)]
        )

    def _used(self) -> np.ndarray:
        return np.flatnonzero(self._content["observations"]["used"][self._content["cases"][:, 0]])

    def _verdict(self) -> str:
        content, used, sentences = self._content, self._used(), []
        for name, sizes in zip(_NAMES, content["sizes"], strict=True):
            if np.isfinite(sizes).any():
                worst = int(np.nanargmax(sizes))
                sentences.append(
                    f"An error is {name} from {np.nanmedian(sizes):.1f} sigma in the median, and from "
                    f"{sizes[worst]:.1f} in {case_name(content, worst)}."
                )
            if lacking := int(np.isnan(sizes[used]).sum()):
                sentences.append(f"In {lacking:,} of {len(used):,} observations, there is no smallest {name} error.")
        power, alarm = content["power"], content["false_alarm"]
        if alarm >= min(power, 1 - power):
            sentences.append(f"False alarms, at {100 * alarm:.1f} %, stand in the way: raise the critical value.")
        return " ".join(sentences) or "None of the chosen observations is used."

    def _table(self, every: bool) -> Table:
        content, used = self._content, self._used()
        cases = used[np.lexsort(-np.nan_to_num(content["sizes"][:, used], nan=np.inf))][: None if every else _LISTED]
        rows = content["cases"][cases, 0]
        shown = chosen(content["observations"], rows)
        units, columns = units_of(shown, angle_style(content)), [Column("row", rows, 0), *naming_columns(shown)]
        for name, sizes, errors in zip(_NAMES, content["sizes"], content["sampling_errors"], strict=True):
            columns += [Column(name, sizes[cases], 2, "sigma"), Column("±", errors[cases], 2)]
        columns += [units.small(name, getattr(self, name)[cases] * shown["sigma"]) for name in _NAMES]
        return Table([*columns, units.small_unit()], links=(shown["from"], shown["to"]))
