"""Many small problems in one call (docs/many-fits.md).

api.py                    `curve_fit_many` and `minimize_many`
each.py                   the arguments that differ from fit to fit
job.py                    what the two kinds of problem have in common
curves.py, objectives.py  those two kinds
curve_rows.py, robust.py  the data and the robust errors of a block of curves
blocks.py                 solves a block of fits: in step where that is plain, and else one by one
schedule.py               goes through the blocks, here or on Dask
table.py, results.py      what is kept of each fit, and what the user gets
one_of_many.py            one of them as a `Result`
derived.py                the errors of derived quantities
"""
