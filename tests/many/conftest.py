import pytest

from trustopt._many.blocks import BlockSolver


@pytest.fixture
def alone(monkeypatch):
    """The rows that have been solved one by one, and not in step."""
    rows, solve = [], BlockSolver._solve_alone

    def noting(self, block, row, table):
        rows.append(int(table.number[row]))
        solve(self, block, row, table)

    monkeypatch.setattr(BlockSolver, "_solve_alone", noting)
    return rows
