"""The table of a result's estimates, as text and as HTML."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trustopt._core import Vector
from trustopt._core.text import printable
from trustopt._objectives.objective import LARGEST_DECOMPOSED
from trustopt._result.uncertainty.covariance import Covariance

STRONG_CORRELATION = 0.9
"""Beyond this correlation, a parameter's error is more than twice what it would be with the other known."""
MOST_ROWS, MOST_CORRELATIONS = 60, 10
"""A summary shows no more than these, so that it fits on a page."""
HEADER = ("parameter", "value", "standard error", "")


@dataclass(frozen=True)
class Summary:
    """Prints as a table, and shows as one in a notebook."""

    rows: Sequence[tuple[str, str, str, str]]
    notes: Sequence[str]

    def __repr__(self) -> str:
        table = [[printable(cell) for cell in row] for row in (HEADER, *self.rows)]
        name_width, value_width, error_width, _ = (max(map(len, column)) for column in zip(*table))
        lines = [
            f"{name:{name_width}}  {value:>{value_width}}  {error:>{error_width}}  {remark}".rstrip()
            for name, value, error, remark in table
        ]
        return "\n".join([*lines, "", *map(printable, self.notes)])

    def _repr_html_(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = "left", "right", "right", "left"
            inner = (f'<{tag} style="text-align: {s}">{_as_text(c)}</{tag}>' for c, s in zip(cells, sides))
            return f"<tr>{''.join(inner)}</tr>"

        body = "".join(line(row, "td") for row in self.rows)
        notes = "<br>".join(map(_as_text, self.notes))
        return f"<table><thead>{line(HEADER, 'th')}</thead><tbody>{body}</tbody></table><p>{notes}</p>"


def _as_text(cell: str) -> str:
    """Escape a cell. A notebook would typeset whatever stands between two dollar signs in one element."""
    return html.escape(cell).replace("$", "<span>$</span>")


def _row(name: str, value: float, error: float, remark: str) -> tuple[str, str, str, str]:
    """A row of the table. The value has six digits, or more where its error is that small."""
    digits = 6
    if value and 0 < error < math.inf:
        digits = min(max(digits, 2 + math.ceil(math.log10(abs(value) / error))), 12)
    return name, f"{value:.{digits}g}", "" if math.isnan(error) else f"{error:.3g}", remark


def _strong_correlations(names: Sequence[str], covariance: Vector) -> str:
    """A sentence that lists the strong correlations, the strongest first."""
    errors = np.sqrt(covariance.diagonal())
    correlation = np.triu(np.nan_to_num(covariance / errors / errors[:, None], posinf=0, neginf=0), 1)
    pairs = list(zip(*np.nonzero(np.abs(correlation) > STRONG_CORRELATION)))
    pairs.sort(key=lambda pair: -abs(correlation[pair]))
    listed = [f"{names[i]} and {names[j]}, {correlation[i, j]:+.3f}" for i, j in pairs[:MOST_CORRELATIONS]]
    if len(pairs) > len(listed):
        listed.append(f"{len(pairs) - len(listed)} more")
    return f"Correlations beyond {STRONG_CORRELATION}: {'; '.join(listed) or 'none'}."


@np.errstate(all="ignore")
def summarize(
    names: Sequence[str], x: Vector, f: float, covariance: Covariance, failure: str | None
) -> Summary:
    """Make the table. Each row says why its parameter lacks an error, so there are no warnings."""
    try:
        errors, unknown = covariance.errors(), covariance.why_unknown()
    except ValueError as refusal:
        errors, unknown = np.where(covariance.fixed, 0.0, np.nan), str(refusal)
    remarks = np.select(
        [covariance.fixed, covariance.on_bound, np.isinf(errors), np.isnan(errors)],
        ["fixed", "on a bound", "not determined", "" if unknown else "not at a minimum"],
        "",
    )
    rows = [_row(*cells) for cells in zip(names[:MOST_ROWS], x, errors, remarks.tolist())]
    notes = [f"And {x.size - len(rows)} more parameters."] if x.size > len(rows) else []
    if unknown:
        notes.append(unknown)
    elif 1 < x.size <= LARGEST_DECOMPOSED:
        notes.append(_strong_correlations(names, covariance.matrix()))
    free = covariance.dimension
    if (fit := covariance.regression) is None:
        notes.append(f"Free parameters: {free}. f = {f:.8g}, taken as a negative log-likelihood.")
    else:
        m = fit.J.shape[0]
        notes.append(f"Residuals: {m}. Free parameters: {free}. Degrees of freedom: {m - covariance.rank}.")
        scatter = f"Standard deviation of a residual: {math.sqrt(covariance.variance):.4g}."
        notes.append(f"Chi-square: {2 * f:.6g}." if fit.squares is None else f"Cost: {f:.6g}. {scatter}")
    if failure:
        notes.append(f"The run did not succeed. {failure}")
    return Summary(rows, notes)
