"""Random programs with assignment, aliased views, branches and loops, against complex steps.

A program is real Python, run by NumPy itself on complex numbers for the truth. Its conditions read only real
parts, so it takes the same path there.
"""

import cmath
import math
from types import SimpleNamespace

import numpy as np
import pytest
from far_from_the_recording import differences
from numpy.testing import assert_allclose

from trustopt._tracer import Differentiator, VectorDifferentiator
from trustopt._tracer.source import Mode

N = 6
VIEWS = ["{}[::-1]", "{}[:]", "{}.reshape(2, 3).reshape(-1)", "np.asarray({})", "{}.reshape(3, 2).T.ravel()"]
SOURCES = ["np.zeros(6, kind)", "np.ones_like(x)", "DATA.astype(kind)", "self.buffer", "{}.copy()", *VIEWS]
PARTS = [
    "[:3]",
    "[3:]",
    "[::2]",
    "[4:1:-1]",
    "[[0, 5, 2]]",
    "[DATA > 0]",
    ".reshape(2, 3)[1]",
    ".reshape(3, 2)[:, 1]",
]
DATA = np.array([0.5, -1.0, 0.3, -0.2, 0.9, -0.7])


class Author:
    """Every array has 6 elements, and `i` is always a valid index, so that any statement fits anywhere."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def array(self):
        return self.pick("abcx")

    def element(self):
        return f"{self.array()}[{self.pick(['i', 'i - 1', '0', '-2', '3'])}]"

    def part(self):
        return self.array() + self.pick(PARTS)

    def number(self):
        e = self.element
        return self.pick(
            [e(), "s", f"m.sin({e()} * s)", f"{e()} * m.cos({e()})", f"{self.part()}.mean()", "0.25"]
        )

    def statement(self, depth):
        a, b, update = self.array(), self.array(), self.pick(["=", "+=", "-=", "*= 0.5 +"])
        options = [
            f"{self.pick('abc')} = {self.pick(SOURCES).format(b)}",
            f"{self.pick('abc')} = np.sin({a}) * {self.number()} + DATA",
            f"{self.element()} {update} {self.number()}",
            f"{self.part()} {update} np.cos({self.part()})",
            f"{self.part()} {self.pick(['=', '+='])} {self.part()}",
            f"{self.part()} = {self.number()}",
            f"{a} += 0.5 * {b}",
            f"{a}[{b}.real > 0.123] = {self.number()}",
            f"{a}[{b}.real.argmax()] += m.sin(s)",
            f"{a}[0], {b}[1] = {b}[1], {a}[0]",
            f"{a}.reshape(2, 3).T[1:] = np.sin({self.part()}[:2])",
            f"np.multiply(np.cos({a}), {self.number()}, out={b})",
            f"np.add.at({a}, [1, 1, 4], np.sin({self.part()}))",
            f"s = m.tanh({self.number()} + {self.element()})",
        ]
        if depth < 2 and self.rng.random() < 0.25:
            condition = f"if {self.element()}.real > 0.123:"
            head = self.pick(["for i in range(1, 4):", f"for s in {self.part()}:", condition, condition])
            return [
                head,
                *self.block(depth + 1, 2),
                *(["else:", *self.block(depth + 1, 1)] * (head == condition)),
            ]
        return [self.pick(options)]

    def block(self, depth, length):
        return ["    " + line for _ in range(length) for line in self.statement(depth)]

    def program(self):
        first = ["def f(x, m, kind, self):", "    a, b, c, s, i = np.zeros(6, kind), x**2, x[::-1], x[0], 2"]
        last = "    return np.concatenate([a, b, c, x, self.buffer]) + s"
        return "\n".join([*first, "    self.buffer[:] = 1", *self.block(0, 12), last])


@pytest.mark.parametrize("seed", range(150))
def test_derivatives_far_from_the_recording(seed):
    names, text = {"np": np, "DATA": DATA}, Author(seed).program()
    exec(text, names)
    real, imaginary = SimpleNamespace(buffer=np.zeros(N)), SimpleNamespace(buffer=np.zeros(N, complex))
    weights = np.cos(np.arange(5 * N))

    def r(x):
        return names["f"](x, math, float, real)

    def true_jacobian(x):
        return (
            np.array([names["f"](x + 1e-30j * e, cmath, complex, imaginary).imag for e in np.eye(N)]).T * 1e30
        )

    vector, scalar = VectorDifferentiator(r), Differentiator(lambda x: weights @ r(x))
    for x in np.random.default_rng(seed).uniform(-1.5, 1.5, (3, N)):
        value, want = r(x.copy()), true_jacobian(x)
        assert_allclose(vector.at(x, value).jacobian(), want, atol=1e-11 * abs(want).max(), err_msg=text)
        hessian = differences(lambda z: weights @ true_jacobian(z), x)
        got = scalar.at(x, weights @ value).matrix()
        assert_allclose(got, hessian, atol=1e-6 * max(1, abs(hessian).max()), err_msg=text)
    assert vector.mode is scalar.mode is Mode.REPLAY
    assert type(real.buffer) is np.ndarray
