"""Several results against their references, as one table."""

import shlex
from dataclasses import dataclass

from ..evaluation.joining import describe_rules
from ..support.messages import listing, printable
from .comparison import Comparison, describe_hints
from .metrics import metric_named
from .table import Cell, Number, Table, mean_cell

REFERENCE = "reference"  # Its label, where the flags take one.
MISSING, FAILED, NO_REFERENCE = "missing", "failed", "no reference"


@dataclass(frozen=True)
class Failure:
    mark: str  # What its cells say: one of the three above.
    cause: str


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """Several results against their references. `print` shows the table, and notes on it."""

    scenes: list[str]
    labels: list[str]  # Of the results.
    metrics: list[str]
    # Each scene and label is in one of these two.
    comparisons: dict[tuple[str, str], Comparison]
    failures: dict[tuple[str, str], Failure]

    def value(self, scene: str, label: str, metric: str) -> float | None:
        """The number in that cell, or None if it is marked."""
        cell = self._cell(scene, label, metric)
        return cell.value if isinstance(cell, Number) else None

    def to_csv(self) -> str:
        """The table, with all digits."""
        return self._table().to_csv()

    def to_markdown(self) -> str:
        return self._table().to_markdown()

    def to_latex(self) -> str:
        return self._table().to_latex()

    def __str__(self) -> str:
        notes = [printable(note) for note in self._notes()]
        return "\n".join([str(self._table()), *([""] if notes else []), *notes])

    def _cell(self, scene: str, label: str, name: str) -> Cell:
        if failure := self.failures.get((scene, label)):
            return failure.mark
        metric = metric_named(name)
        value = metric.measure(self.comparisons[scene, label])
        return "n/a" if value is None else Number(value, metric.format)

    def _mean(self, label: str, name: str) -> Cell:
        cells = [self._cell(scene, label, name) for scene in self.scenes]
        if (metric := metric_named(name)).counts_missing:
            cells = [Number(0.0, metric.format) if c in (MISSING, FAILED) else c for c in cells]
        return mean_cell(cells)

    def _table(self) -> Table:
        scenes, labels, metrics = self.scenes, self.labels, self.metrics

        def row(scene: str, label: str) -> list[Cell]:
            return [label, *(self._cell(scene, label, metric) for metric in metrics)]

        if len(scenes) == 1:
            return Table(["Result", *metrics], [row(scenes[0], label) for label in labels])
        if len(metrics) == 1:
            return Table(
                [metrics[0], *labels],
                [[scene, *(row(scene, label)[1] for label in labels)] for scene in scenes],
                [["Mean", *(self._mean(label, metrics[0]) for label in labels)]],
            )
        return Table(
            ["Scene", "Result", *metrics],
            [[scene, *row(scene, label)] for scene in scenes for label in labels],
            [["Mean", label, *(self._mean(label, each) for each in metrics)] for label in labels],
            num_label_columns=2,
        )

    def _notes(self) -> list[str]:
        """What the numbers do not show. A note that holds for several results comes once."""
        owners: dict[str, list[str]] = {}
        for scene in self.scenes:
            for label in self.labels:
                for note in self._notes_on(scene, label):
                    owner = f"{scene}/{label}" if len(self.scenes) > 1 else label
                    owners.setdefault(note, []).append(owner)
        return [f"{listing(names)}: {note}" for note, names in owners.items()]

    def _notes_on(self, scene: str, label: str) -> list[str]:
        if failure := self.failures.get((scene, label)):
            return [f"{failure.mark}: {failure.cause}"]
        found = self.comparisons[scene, label]
        notes = []
        if set(found.joined_by) != {"name"}:
            notes.append(f"joined {describe_rules(found.joined_by)}")
        if found.only_in_model2:
            total = found.num_images + len(found.only_in_model2)
            advice = "; if the rest are no images, pass --image_list_path"
            notes.append(
                f"only {found.num_images} of the reference's {total} poses"
                + (advice if "time" in found.joined_by else "")
            )
        if found.only_in_model1:
            notes.append(f"not in the reference: {listing(found.only_in_model1)}")
        if found.ambiguous:
            notes.append(f"not joined, as several images fit: {listing(found.ambiguous)}")
        if found.hints:
            flags = f"--conventions {shlex.quote(label)}=", f"--conventions {REFERENCE}="
            notes.append(describe_hints(found.hints, ("the result", "the reference"), flags))
        return notes
