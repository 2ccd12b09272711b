"""What a simulation of faults in several dimensions returns."""

from typing import Any

import numpy as np

from geojax.errors import InputError
from geojax.rendering.document import Column, Curves, Document, Notes, Section, Table
from geojax.results.base import Picture
from geojax.simulation import report
from geojax.simulation.content import LOCAL_RATES, RATES
from geojax.simulation.study import Study

_LEGEND = (
    "The faulty observations are those that the fault changes. correct: some of them are suspected, and no other; "
    "missed: nothing is; wrong: one other alone; several: two or more, not all of them faulty; found: a faulty one is "
    "among the suspects; isolated: it is, and no neighbour of theirs; confused: a neighbour is, and no faulty one."
)


class FaultStudy(Study):
    """Its arrays are by fault and size."""

    def plot(self, ax: Any = None, *, plan: bool = False) -> Any:
        if plan:
            raise InputError("the map shows single observations, and this study is of faults: leave out plan=True")
        return super().plot(ax)

    def _names(self) -> list[str]:
        return [entry["name"] for entry in self._content["faults"]]

    def _naming(self) -> dict[str, np.ndarray]:
        return {"fault": np.array(self._names(), object)}

    def _entries(self) -> tuple[str, list[dict[str, Any]]]:
        return "faults", [dict(entry) for entry in self._content["faults"]]

    def _pictures(self) -> list[Picture]:
        rising = np.argsort(self.sizes)
        labels = ("Size of the fault in metres or radians", "Rate at which anything is suspected")
        return [Curves(*labels, self.sizes[rising], 1 - self.missed[:, rising], self._names())]

    def _document(self, pictures: bool = False) -> Document:
        content, names, top = self._content, self._names(), int(np.abs(self.sizes).argmax())
        sizes, worst = report.size_names(content), int(np.nan_to_num(self.missed[:, top]).argmax())
        answers = {name: values.reshape(self.missed.size, -1) for name, values in self._answers().items()}
        columns = [Column("fault", np.repeat(self._naming()["fault"], len(sizes))), Column("size", sizes * len(names))]
        columns += [Column(name, 100 * answers[name][:, 0], 1, "%") for name in RATES + LOCAL_RATES]
        columns += report.further_columns(content, answers.__getitem__)
        sections = [Section("Warnings", [Notes(self.warnings)])] if self.warnings else []
        sections.append(Section("The study", [report.facts(content)]))
        sections.append(Section("The faults, with sizes in metres or radians", [Table(columns), _LEGEND]))
        sections += [Section("Power curves", [*self._pictures()])] if pictures else []
        verdict = (
            f"At a size of {sizes[top]}, the fault of {names[worst]} is missed most: in "
            f"{report.percent(self.missed[worst, top])}. With no fault, there is a false alarm in "
            f"{report.percent(self.false_alarm)}."
        )
        return Document(
            "Monte Carlo of faults" + (f": {content['title']}" if content["title"] else ""), verdict, sections
        )
