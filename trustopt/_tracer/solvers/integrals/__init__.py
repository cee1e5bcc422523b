"""Derivatives of the integrals from `quad`, `quad_vec` and `dblquad`.

`calls.py` knows SciPy's conventions, and `derivatives.py` integrates the integrand's derivatives. An integral
within a callback, such as the inner one of `dblquad`, becomes part of that callback's formula (`inner.py`).
"""
