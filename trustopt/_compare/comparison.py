"""The rows of a comparison, and its tables."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from statistics import geometric_mean

from trustopt._compare.costs import Cost, cost_name, cost_of, is_time, measure
from trustopt._compare.rows import Row
from trustopt._compare.storage import RunFile
from trustopt._core.names import unknown_name

DEFAULT_COSTS = ("seconds", "nfev")


class Comparison:
    """What `compare` returns: `rows`, one for each method and problem. Printing it gives both tables."""

    __module__ = "trustopt"

    def __init__(self, rows: Iterable[Row]) -> None:
        self.rows = list(rows)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Comparison:
        """The rows that `compare` saved in a CSV file, and those that you added to it."""
        if not os.path.exists(path):
            raise FileNotFoundError(f"There is no file {os.fspath(path)!r}.")
        file = RunFile(path)
        return cls((file.added_rows | file.rows).values())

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

    def ratio(self, method: str, baseline: str, cost: Cost = "seconds") -> float | None:
        """The geometric mean of `method`'s cost over `baseline`'s, on the problems that both solved.

        `cost` is "seconds", "cpu_seconds", "nfev", "njev", "nhev", "nit", or a function of a row.
        """
        for name in method, baseline:
            if name not in self.methods:
                raise unknown_name("method", name, self.methods)
        pairs = [
            (cost_of(r.get(method), cost), cost_of(r.get(baseline), cost)) for r in self.by_problem().values()
        ]
        ratios = [ours / theirs for ours, theirs in pairs if ours and theirs]
        return geometric_mean(ratios) if ratios else None

    def table(self, cost: Cost | None = None) -> str:
        """Problems against methods, in Markdown: the cost of a solved run, or else its status.

        Without a `cost`, a cell has the time and the evaluations. The least of each in a row is bold.
        """
        costs = DEFAULT_COSTS if cost is None else (cost,)
        methods, lines = self.methods, []
        for (problem, n), runs in self.by_problem().items():
            rows = [runs.get(method) for method in methods]
            figures = zip(*(_figures(rows, each) for each in costs))
            lines.append([problem, str(n), *(_cell(row, *texts) for row, texts in zip(rows, figures))])
        return markdown(["problem", "n", *methods], lines)

    def summary(self, baseline: str | None = None, cost: Cost | Iterable[Cost] = DEFAULT_COSTS) -> str:
        """One Markdown line a method, with its costs as multiples of `baseline`'s (the first method's).

        `cost` is as for `ratio`, or a list of such, with a column for each.
        """
        costs = [cost] if isinstance(cost, str) or not isinstance(cost, Iterable) else list(cost)
        lines = []
        for method in self.methods:
            rows = [row for row in self.rows if row.method == method]
            ratios = [self.ratio(method, baseline or self.methods[0], each) for each in costs]
            solved = f"{sum(row.solved for row in rows)} of {len(rows)}"
            false = sum(bool(row.claimed) and not row.solved for row in rows)
            lines.append([method, solved, str(false), *("" if r is None else f"{r:.2f}×" for r in ratios)])
        return markdown(["method", "solved", "false successes", *map(cost_name, costs)], lines)

    def report(self, cost: Cost | None = None) -> str:
        """The table and the summary, each with its caption. This is what printing a comparison shows."""
        if not self.rows:
            return "A comparison with no runs."
        shown = "time and (evaluations)" if cost is None else cost_name(cost)
        return (
            f"{self.table(cost)}\n\nA solved run shows its {shown}. The least in a row is bold.\n\n"
            f"{self.summary(cost=DEFAULT_COSTS if cost is None else cost)}\n\n"
            f"Ratios to {self.methods[0]} are geometric means over the problems that both solved."
        )

    def __repr__(self) -> str:
        return self.report()

    def _repr_markdown_(self) -> str:
        return repr(self)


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


def _figures(rows: list[Row | None], cost: Cost) -> list[str]:
    """Each run's cost as text, with the least in bold. The text is empty where the cost is not known."""
    values = [measure(row, cost) for row in rows]
    least = min((value for value in values if value is not None), default=None)
    texts = ["" if value is None else _format(value, is_time(cost)) for value in values]
    is_contest = sum(row is not None for row in rows) > 1
    return [f"**{t}**" if t and is_contest and value == least else t for t, value in zip(texts, values)]


def _format(value: float, as_time: bool) -> str:
    if as_time:
        return f"{1e3 * value:.3g} ms" if value < 0.9995 else f"{value:.2f} s"
    return f"{value:.0f}" if value.is_integer() and value < 1e12 else f"{value:.4g}"


def _cell(row: Row | None, first: str, second: str = "") -> str:
    if not first:
        return str(row.status) if row else ""
    return f"{first} ({second})" if second else first
