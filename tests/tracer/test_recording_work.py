"""The work of a recording grows in proportion to that of a plain call."""

import collections
import heapq
import math
import sys

import numpy as np
import pytest
from expansions import expand
from numpy.testing import assert_allclose

X = np.array([0.5, 2.0])


def lines_run_by(work):
    """A measure of work that no clock enters."""
    count, previous = [0], sys.gettrace()

    def trace(*_):
        count[0] += 1
        return trace

    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(previous)
    return count[0]


def with_a_heap(size):
    def f(x):
        heap, buffer = [], np.zeros(2)
        buffer[:] = x
        for k in range(size):
            heapq.heappush(heap, (k * 7 % size, x[0] * k, buffer))
        return sum(heapq.heappop(heap)[1] for _ in range(size)) / math.comb(size, 2)

    return f


def with_a_tree(size):
    nodes = [{"parent": None, "children": []}]
    for k in range(1, size):
        nodes.append({"parent": nodes[k // 3], "children": []})
        nodes[k // 3]["children"].append(nodes[-1])

    def f(x):
        pending, buffer, total = collections.deque(nodes[:1]), np.zeros(2), 0.0
        buffer[:] = x
        while pending:
            node = pending.popleft()
            if isinstance(node, dict) and max(node["children"], key=id, default=node):
                pending.extend(reversed(node["children"]))
                total += buffer[0] / size
        return total

    return f


@pytest.mark.parametrize("make", [with_a_heap, with_a_tree])
def test_the_work_grows_as_that_of_a_plain_call(make):
    def solve(size):
        assert_allclose(expand(make(size), X).gradient, [1, 0])

    solve(10)
    assert lines_run_by(lambda: solve(240)) < 5 * lines_run_by(lambda: solve(60))
