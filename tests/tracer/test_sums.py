"""Sums over some axes of large arrays."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from trustopt._tracer.graph.sums import sum_by_products


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from([1, 3, 17]), st.booleans()), min_size=1, max_size=4), st.booleans())
def test_sums_by_products_are_numpys(axes, transposed):
    shape, summed = (
        [length for length, _ in axes],
        tuple(k for k, (_, is_summed) in enumerate(axes) if is_summed),
    )
    rng = np.random.default_rng(0)
    a = rng.random(shape[::-1]).T if transposed else rng.random(shape)
    np.testing.assert_allclose(sum_by_products(a, summed), a.sum(summed), rtol=1e-12, strict=True)
