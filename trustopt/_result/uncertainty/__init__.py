"""How well a result is determined: the inverse Hessian, the covariance, profiles and their summary.

covariance.py, inverse.py           the covariance, and the `hess_inv` that it scales; read them first
sources.py                          where the matrix comes from: a run, a fit or a pickle
final_point.py                      calls of the user's function after the run
final_hessian.py, fit_checks.py     the tests of a Hessian and of a Jacobian, by line_test.py and agreement.py
decomposition.py                    the inverse, by dense.py or factored.py
profile.py                          confidence intervals
"""
