"""The rows of a comparison, and its tables."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from statistics import geometric_mean

from trustopt._compare.rows import Row
from trustopt._compare.storage import RunFile
from trustopt._core.names import unknown_name

COSTS = {
    "seconds": "time",
    "cpu_seconds": "CPU time",
    "nfev": "evaluations",
    "njev": "gradients",
    "nit": "iterations",
}
LEAST_SECONDS = 1e-6


class Comparison:
    """What `compare` returns: `rows`, one for each method and problem. Printing it gives both tables."""

    __module__ = "trustopt"

    def __init__(self, rows: Iterable[Row]) -> None:
        self.rows = list(rows)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Comparison:
        """The rows that `compare` saved in a CSV file."""
        if not os.path.exists(path):
            raise FileNotFoundError(f"There is no file {os.fspath(path)!r}.")
        return cls(RunFile(path).rows.values())

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def methods(self) -> list[str]:
        """The methods' labels, in the order in which they were given."""
        return list(dict.fromkeys(row.method for row in self.rows))

    def by_problem(self) -> dict[tuple[str, int], dict[str, Row]]:
        """For each problem and size, each method's row."""
        grouped: dict[tuple[str, int], dict[str, Row]] = {}
        for row in self.rows:
            grouped.setdefault((row.problem, row.n), {})[row.method] = row
        return grouped

    def ratio(self, method: str, baseline: str, cost: str = "seconds") -> float | None:
        """The geometric mean of `method`'s cost over `baseline`'s, on the problems that both solved."""
        for name in {method, baseline} - set(self.methods):
            raise unknown_name("method", name, self.methods)
        pairs = [
            (cost_of(r.get(method), cost), cost_of(r.get(baseline), cost)) for r in self.by_problem().values()
        ]
        ratios = [ours / theirs for ours, theirs in pairs if ours and theirs]
        return geometric_mean(ratios) if ratios else None

    def table(self) -> str:
        """Problems against methods, in Markdown: the time and evaluations of a solved run, or its status."""
        methods = self.methods
        lines = [
            [problem, str(n), *(_cell(runs.get(method)) for method in methods)]
            for (problem, n), runs in self.by_problem().items()
        ]
        return markdown(["problem", "n", *methods], lines)

    def summary(self, baseline: str | None = None) -> str:
        """One Markdown line a method, with its costs as multiples of `baseline`'s (the first method's)."""
        lines = []
        for method in self.methods:
            rows = [row for row in self.rows if row.method == method]
            ratios = [self.ratio(method, baseline or self.methods[0], cost) for cost in ("seconds", "nfev")]
            solved = f"{sum(row.solved for row in rows)} of {len(rows)}"
            false = sum(bool(row.claimed) and not row.solved for row in rows)
            lines.append([method, solved, str(false), *("" if r is None else f"{r:.2f}×" for r in ratios)])
        return markdown(["method", "solved", "false successes", "time", "evaluations"], lines)

    def __repr__(self) -> str:
        if not self.rows:
            return "A comparison with no runs."
        return (
            f"{self.table()}\n\nA solved run shows its time and (evaluations).\n\n{self.summary()}\n\n"
            f"Ratios to {self.methods[0]} are geometric means over the problems that both solved."
        )

    def _repr_markdown_(self) -> str:
        return repr(self)


def cost_of(row: Row | None, cost: str) -> float | None:
    """What a solved run cost, and never 0, so that ratios exist. None for any other run."""
    if cost not in COSTS:
        raise unknown_name("cost", cost, COSTS)
    value = getattr(row, cost) if row and row.solved else None
    return None if value is None else max(value, LEAST_SECONDS if cost.endswith("seconds") else 1)


def markdown(header: list[str], lines: list[list[str]], text_columns: int = 1) -> str:
    """A table that also lines up as plain text. The first columns are set left, and the others right."""
    table = [[cell.replace("|", r"\|") for cell in line] for line in (header, *lines)]
    widths = [max(3, *map(len, column)) for column in zip(*table)]
    table.insert(1, ["-" * (w - 1) + ("-" if k < text_columns else ":") for k, w in enumerate(widths)])
    aligned = (
        [c.ljust(w) if k < text_columns else c.rjust(w) for k, (c, w) in enumerate(zip(line, widths))]
        for line in table
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in aligned)


def _cell(row: Row | None) -> str:
    if row is None or not row.solved or row.seconds is None:
        return str(row.status) if row else ""
    time = f"{1e3 * row.seconds:.3g} ms" if row.seconds < 0.9995 else f"{row.seconds:.2f} s"
    return time if row.nfev is None else f"{time} ({row.nfev})"
