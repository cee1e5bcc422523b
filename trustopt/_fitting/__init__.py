"""What `curve_fit` adds to a least-squares run: it reads the data, and searches for a start.

data.py, columns.py, weights.py   the points, in any container, and their sigma
parameters.py, model.py           the parameters, and the model as weighted residuals
solve.py                          the whole fit; read it first
attempts.py, quality.py           the first run, and others if its fit is poor
variable_projection.py, waves.py  where those other runs start
runaway.py                        parameters that run off to infinity
long_curves.py                    a search on a sample of the points
"""
