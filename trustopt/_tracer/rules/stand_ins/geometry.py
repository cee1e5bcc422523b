"""Stand-ins for the distances and rotations of scipy.spatial."""

from __future__ import annotations

import sys
from functools import partial

import numpy as np
from scipy import special

from trustopt._tracer.graph.elementwise import DISTANCE
from trustopt._tracer.graph.functions import SINC_OF_ROOT
from trustopt._tracer.rules.codebook import Codebook
from trustopt._tracer.rules.lowering import elementwise
from trustopt._tracer.values.contracts import Array, Function, Value
from trustopt._tracer.values.proxies import dispatch, recorder_in

from .arrays import as_array
from .registry import STAND_INS, DeferredObject, replaces, stands_for


def _distance(metric: str | Function, u: Array, v: Array, w: Array = None, p: float = 2) -> Array:
    """Computes the distance between u and v along their last axis."""
    u, v, w = as_array(u), as_array(v), 1.0 if w is None else as_array(w)
    if metric == "cosine":
        return 1 - np.sum(w * u * v, -1) / np.sqrt(np.sum(w * u * u, -1) * np.sum(w * v * v, -1))
    if metric == "chebyshev" or p == np.inf:
        return np.max(abs(u - v), -1)
    if metric not in ("euclidean", "sqeuclidean", "cityblock", "minkowski"):
        return NotImplemented
    p = 1 if metric == "cityblock" else p
    total = np.sum(w * abs(u - v) ** p, -1)
    if metric == "sqeuclidean":
        return total
    return dispatch(elementwise, DISTANCE, total) if p == 2 else total ** (1 / p)


for _metric in ("euclidean", "sqeuclidean", "cityblock", "chebyshev", "cosine"):
    STAND_INS[f"scipy.spatial.{_metric}"] = partial(_distance, _metric)
STAND_INS["scipy.spatial.distance_matrix"] = lambda x, y, p=2: _distance("minkowski", x[:, None], y, p=p)


@stands_for("scipy.spatial.cdist")
def _cdist(
    XA: Array, XB: Array, metric: str | Function = "euclidean", *, w: Array = None, p: float = 2
) -> Array:
    return _distance(metric, as_array(XA)[:, None], XB, w, p)


@stands_for("scipy.spatial.pdist")
def _pdist(X: Array, metric: str | Function = "euclidean", *, w: Array = None, p: float = 2) -> Array:
    first, second = np.triu_indices(len(X), 1)
    return _distance(metric, as_array(X)[first], as_array(X)[second], w, p)


@replaces("scipy.spatial.squareform")
def _squareform(X: Array, force: str = "no", checks: bool = True) -> Array:
    return Codebook().rearranged(sys.modules["scipy.spatial.distance"].squareform, X, force, checks=False)


class _Rotation(DeferredObject):
    """Stands for SciPy's `Rotation`. It holds one rotation, or a stack of them, as traced matrices."""

    def __init__(self, matrix: Array) -> None:
        from_matrix = sys.modules["scipy.spatial.transform"].Rotation.from_matrix
        super().__init__(recorder_in((matrix,)), from_matrix, (matrix,), {})
        self._matrix = matrix

    def as_matrix(self) -> Array:
        return self._matrix.copy()

    def as_rotvec(self, degrees: bool = False) -> Array:
        """Computes the angle times the axis from t = tan(angle/2) times the axis.

        The angle is 2 arctan(t). The hypergeometric function is arctan(t)/t as a function of -t², so the
        result is smooth at t = 0.
        """
        m = self._matrix
        sines = np.reshape(m, (*m.shape[:-2], 9)) @ _CROSS_MATRICES.reshape(3, 9).T
        tangents = sines / (1 + np.trace(m, 0, -2, -1))[..., None]
        rotvec = 2 * tangents * special.hyp2f1(0.5, 1, 1.5, -np.sum(tangents**2, -1, keepdims=True))
        return np.rad2deg(rotvec) if degrees else rotvec

    def magnitude(self) -> Array:
        return np.linalg.norm(self.as_rotvec(), axis=-1)

    def inv(self) -> _Rotation:
        return _Rotation(np.swapaxes(self._matrix, -1, -2))

    def apply(self, vectors: Array, inverse: bool = False) -> Array:
        return _apply(self, vectors, inverse)

    def __mul__(self, other: Array) -> _Rotation:
        return _Rotation(self._matrix @ other.as_matrix())

    def __rmul__(self, other: Array) -> _Rotation:
        return _Rotation(other.as_matrix() @ self._matrix)

    def __getitem__(self, key: Value) -> _Rotation:
        return _Rotation(self._matrix[key])

    def __len__(self) -> int:
        return len(self.value)


@replaces("scipy.spatial.Rotation.apply")
def _apply(rotation: Value, vectors: Array, inverse: bool = False) -> Array:
    matrix, vectors = (rotation.inv() if inverse else rotation).as_matrix(), as_array(vectors)
    return vectors @ matrix.T if matrix.ndim == 2 else np.sum(matrix * vectors[..., None, :], -1)


_CROSS_MATRICES = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1)
"""`_CROSS_MATRICES[k] @ v` is the cross product of the k-th unit vector with v."""


def _cross_matrix(vector: Array) -> Array:
    """Makes the matrix that takes the cross product with this vector."""
    return np.reshape(vector @ _CROSS_MATRICES.reshape(3, 9), (*vector.shape[:-1], 3, 3))


@replaces("scipy.spatial.Rotation.from_rotvec")
def _from_rotvec(rotvec: Array, degrees: bool = False) -> _Rotation:
    """Uses Rodrigues' formula in the squared angle, so that it is smooth where there is no rotation."""
    rotvec = np.deg2rad(as_array(rotvec)) if degrees else as_array(rotvec)
    square, cross = np.sum(rotvec**2, -1)[..., None, None], _cross_matrix(rotvec)
    whole, half = (dispatch(elementwise, SINC_OF_ROOT(0), part) for part in (square, square / 4))
    return _Rotation(np.eye(3) + whole * cross + half**2 / 2 * (cross @ cross))


@replaces("scipy.spatial.Rotation.from_quat")
def _from_quat(quat: Array, *, scalar_first: bool = False) -> _Rotation:
    quat = np.roll(as_array(quat), -1, -1) if scalar_first else as_array(quat)
    cross, real = _cross_matrix(quat[..., :3]), quat[..., 3, None, None]
    return _Rotation(np.eye(3) + 2 * (real * cross + cross @ cross) / np.sum(quat**2, -1)[..., None, None])


@replaces("scipy.spatial.Rotation.from_euler")
def _from_euler(seq: str, angles: Array, degrees: bool = False) -> _Rotation:
    angles, matrix = np.deg2rad(as_array(angles)) if degrees else as_array(angles), np.eye(3)
    if len(seq) == 1 and angles.shape[-1:] != (1,):
        angles = angles[..., None]
    for k, letter in enumerate(seq):
        angle, cross = angles[..., k, None, None], _CROSS_MATRICES["xyz".index(letter.lower())]
        turn = np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * (cross @ cross)
        matrix = matrix @ turn if letter.isupper() else turn @ matrix  # Upper case means intrinsic axes.
    return _Rotation(matrix)
