"""The step of the default method, `auto`. `step.py` puts it together from the others.

| File | Job |
|---|---|
| `choice.py`, `routes.py` | chooses among the ways to solve a subproblem, by their cost |
| `modified_eigenvalue.py`, `shifted_newton.py`, `krylov.py` | small, factored and large problems |
| `factor_jacobian.py`, `marquardt.py`, `whole_step.py` | the steps for dense and for sparse fits |
| `projected.py`, `projected_bfgs.py`, `interior.py` | bounds |
| the rest | refinements, each a wrapper round a step solver |
"""
