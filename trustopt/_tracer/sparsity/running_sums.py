"""A sparse matrix that stands for the dense Hessian of a function of running sums.

Let each z = cumsum(u) be a variable of its own, beside x. The Hessian K in x and z is then sparse, and so is
the Jacobian C of the constraints zᵢ − zᵢ₋₁ − uᵢ = 0. With large weights R, eliminating z from K + CᵀRC
leaves nearly the Hessian in x. This is the state-space form of optimal control, with a penalty on its
equations, so that Cholesky's method applies.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from trustopt._core import Vector
from trustopt._tracer.graph.elementwise import ScaledNode
from trustopt._tracer.graph.nodes import Node, Recording, Shape, Value, ancestors, positions
from trustopt._tracer.graph.sums import RunningSum
from trustopt._tracer.sparsity.curvature import hessian_terms
from trustopt._tracer.sparsity.entries import MAX_ENTRIES, Unstructured
from trustopt._tracer.sparsity.jacobians import Jacobians
from trustopt._tracer.sparsity.matrices import AssemblyPlan, hessian, jacobian
from trustopt._tracer.sparsity.products import Products

PENALTY = 1e3
"""A constraint is this many times stiffer than f. The relative error in H is the inverse of that, and a
larger penalty would leave fewer digits for H's least eigenvalues."""
LEAST_WEIGHT = 1e-30
"""The weight of a sum on which f does not depend, as a fraction of the largest."""
MOST_SUMS, MOST_GROWTH = 12, 8
"""The most calls of `cumsum`, and the most elements that they may have for each variable."""
MOST_CONTRIBUTIONS = 200
"""To the matrix, for each of its rows. With more, factors would gain little over products."""


class _Sum(NamedTuple):
    """One call of `cumsum`, whose elements have these `places` among all the variables."""

    places: slice
    shape: Shape
    axis: int

    def forwards(self, terms: Vector) -> Vector:
        return terms.reshape(self.shape).cumsum(self.axis).ravel()

    def backwards(self, terms: Vector) -> Vector:
        return self.forwards(terms[::-1])[::-1]

    def differences(self, size: int) -> sparse.csr_array:
        """The matrix that takes all the variables to zᵢ − zᵢ₋₁."""
        rows = np.moveaxis(positions(self.shape), self.axis, 0)
        later, earlier, every = rows[1:].ravel(), rows[:-1].ravel(), np.arange(rows.size)
        signs = np.repeat([1.0, -1.0], [every.size, later.size])
        places = np.append(every, later), self.places.start + np.append(every, earlier)
        return sparse.csr_array((signs, places), (rows.size, size))


def extended_hessian(recording: Recording, cotangents: dict[Node, ScaledNode], damping: Node) -> AssemblyPlan:
    """The plan for K + CᵀRC, with x first. Raises `Unstructured` unless that is sparse."""
    g, x, output = recording.graph, recording.x, recording.output
    nodes = [node for node in ancestors([output]) if node.active and isinstance(node.op, RunningSum)]
    if not 0 < len(nodes) <= MOST_SUMS or sum(node.size for node in nodes) > MOST_GROWTH * x.size:
        raise Unstructured
    jacobians = Jacobians(g, x, output, more_variables=nodes)
    size, products = jacobians.n, Products(jacobians, hessian_terms(jacobians, cotangents, damping))
    if products.largest_data()[0] or products.count() > min(MOST_CONTRIBUTIONS * size, MAX_ENTRIES):
        raise Unstructured
    plans = [hessian(g, products.entries(), [], size)]
    plans += [jacobian(jacobians, node.args[0]) for node in nodes]
    patterns = [plan.pattern for plan in plans if plan.pattern is not None]
    contributions = sum(np.square(np.diff(pattern.indptr) + 2.0).sum() for pattern in patterns[1:])
    if len(patterns) < len(plans) or contributions > MOST_CONTRIBUTIONS * size:
        raise Unstructured
    ends = x.size + np.cumsum([node.size for node in nodes])
    axes = [node.op.axis for node in nodes if isinstance(node.op, RunningSum)]
    sums = [_Sum(slice(end - node.size, end), node.shape, axis) for node, end, axis in zip(nodes, ends, axes)]
    differences = sparse.vstack([each.differences(size) for each in sums], "csr")

    def finish(*values: Value) -> sparse.csr_array:
        K, *inputs = (plan.finish(value) for plan, value in zip(plans, values, strict=True))
        C = differences - sparse.vstack(inputs, "csr")
        C.data *= np.repeat(np.sqrt(_weights(K, sums, inputs)), np.diff(C.indptr))
        matrix = K + C.T.tocsr() @ C
        matrix.sum_duplicates()
        return matrix

    work = 400 * len(plans) + 0.02 * (contributions + patterns[0].nnz) + 0.01 * size * len(sums)
    return AssemblyPlan([node for plan in plans for node in plan.nodes], finish, work)


def _weights(K: sparse.csr_array, sums: Sequence[_Sum], inputs: Sequence[sparse.csr_array]) -> Vector:
    """R: a multiple of Gershgorin's bound on f's curvature in the terms of each sum, while x stays put."""
    K, inputs, weights = abs(K), [abs(A) for A in inputs], []
    for k, first in enumerate(sums):
        later = list(zip(sums, inputs))[k + 1 :]
        change = np.zeros(K.shape[0])
        change[first.places] = first.forwards(np.ones(inputs[k].shape[0]))
        for each, A in later:
            change[each.places] = each.forwards(A @ change)
        slopes = K @ change
        for each, A in reversed(later):
            slopes += each.backwards(slopes[each.places]) @ A
        bound = PENALTY * first.backwards(slopes[first.places])
        weights.append(np.maximum(bound, LEAST_WEIGHT * (bound.max() or 1.0)))
    return np.concatenate(weights)
