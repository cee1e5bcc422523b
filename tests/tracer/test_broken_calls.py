"""After a call that breaks off, the data are as after an ordinary call, or the run stops and says why."""

import array
import contextlib
import io
import math
import threading
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
import pytest
from scipy import sparse

import trustopt
from trustopt._tracer.record import recorder

pytestmark = pytest.mark.filterwarnings("ignore::trustopt.DerivativeWarning")


@dataclass(slots=True)
class Link:
    value: float = 2.0
    next: "Link | None" = None


def in_a_container(data, key):
    def shift(by):
        data[key] += by

    return shift, lambda: float(np.mean(data[key]))


def at_the_end_of_a_chain(length):
    first = None
    for _ in range(length):
        first = Link(next=first)

    def last():
        link = first
        while link.next:
            link = link.next
        return link

    def shift(by):
        last().value += by

    return shift, lambda: last().value


def in_a_sparse_matrix():
    matrix = sparse.csr_array([[2.0]])

    def shift(by):
        matrix.data += by

    return shift, lambda: float(matrix.sum())


def in_a_file():
    file = io.StringIO("2.0")

    def shift(by):
        value = float(file.getvalue()) + by
        file.seek(0)
        file.write(str(value))

    return shift, lambda: float(file.getvalue())


HOLDERS = {
    "a long array": lambda: in_a_container(np.full(400_000, 2.0), slice(None)),
    "many arrays": lambda: in_a_container([np.full(2, 2.0) for _ in range(4000)], -1),
    "a long list": lambda: in_a_container([2.0] * 11_000, -1),
    "a large dict": lambda: in_a_container(dict.fromkeys(range(11_000), 2.0), 10_999),
    "an array.array": lambda: in_a_container(array.array("d", [2.0]), 0),
    "an array of objects": lambda: in_a_container(np.array([2.0], object), 0),
    "slots far away": lambda: at_the_end_of_a_chain(3500),
    "a sparse matrix": in_a_sparse_matrix,
}
"""Each makes two functions: one shifts a number that is 2 at first, and the other reads it."""


def shifting(shift, read, loss):
    """A function with its minimizer at 3, which changes its data and changes them back."""

    def fun(x):
        shift(1.0)
        value = loss(x, read())
        shift(-1.0)
        return value

    return fun


def insisting(x, target):
    assert type(x) is np.ndarray
    return (x[0] - target) ** 2


def matching(x, target):
    match x:
        case np.ndarray():
            return (x[0] - target) ** 2
    raise TypeError("x is no array")


@pytest.mark.parametrize("make", [*HOLDERS.values(), in_a_file], ids=[*HOLDERS, "a file"])
def test_a_test_of_types_in_a_recording(make):
    shift, read = make()
    result = trustopt.minimize(shifting(shift, read, insisting), [0.0])
    assert result.x == pytest.approx([3]) and read() == 2
    assert result.derivatives == "replayed autograd"


@pytest.mark.parametrize("name", HOLDERS)
def test_plain_autograd_breaks_off(name, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_OPERATIONS", 1)
    shift, read = HOLDERS[name]()
    fun = shifting(shift, read, lambda x, target: anp.sum(anp.square(x - target)) + 0 * math.exp(x[0]))
    assert trustopt.minimize(fun, [0.0]).x == pytest.approx([3]) and read() == 2


@pytest.mark.parametrize("name", ["many arrays", "a long list", "a sparse matrix"])
def test_a_library_breaks_off(name):
    torch = pytest.importorskip("torch")
    shift, read = HOLDERS[name]()
    fun = shifting(shift, read, lambda x, target: torch.sum((x - target) ** 2))
    result = trustopt.minimize(fun, [0.0])
    assert result.x == pytest.approx([3]) and read() == 2 and result.derivatives == "PyTorch"


def test_jax_breaks_off_at_a_later_point():
    jnp = pytest.importorskip("jax.numpy")
    shift, read = in_a_container(np.array([2.0]), 0)
    fun = shifting(shift, read, lambda x, t: jnp.sum((x - t) ** 2) if x[0] < 2 else (float(x[0]) - t) ** 2)
    assert trustopt.minimize(fun, [0.0]).x == pytest.approx([3], abs=1e-2) and read() == 2


@pytest.mark.parametrize(
    "solve",
    [
        lambda fun: trustopt.minimize(fun, [0.0]),
        lambda fun: trustopt.least_squares(lambda x: np.array([fun(x), x[0]]), [0.0]),
        lambda fun: trustopt.derivatives(fun, [0.0]).jac([0.0]),
    ],
)
def test_what_cannot_be_undone_ends_the_run(solve):
    with pytest.raises(RuntimeError, match=r"TypeError at .*test_broken_calls\.py, line \d+.*data changed"):
        solve(shifting(*in_a_file(), matching))


def test_a_random_function_is_not_taken_for_a_changed_one():
    rng = np.random.default_rng(0)
    for _ in range(30):
        gradient = trustopt.derivatives(lambda x: matching(x, 3.0) + 1e-6 * rng.normal(), [0.0]).jac([0.0])
        assert gradient == pytest.approx([-6], rel=0.2)


@contextlib.contextmanager
def another_thread(log):
    """Runs a thread that adds to the log whenever the function that this yields is called."""
    asked, added = threading.Semaphore(0), threading.Semaphore(0)
    is_running = True

    def serve():
        while asked.acquire() and is_running:
            log.append(len(log))
            added.release()

    def ask():
        asked.release()
        added.acquire()

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield ask
    finally:
        is_running = False
        asked.release()
        thread.join()


def test_beside_another_thread_only_the_functions_own_data_are_put_back():
    log, calls = [], io.StringIO()
    shift, read = in_a_container(np.array([2.0]), 0)
    with another_thread(log) as ask:

        def loss(x, target):
            ask()
            calls.write(".")
            return matching(x, target + 0 * len(log))

        result = trustopt.minimize(shifting(shift, read, loss), [0.0])
    assert result.x == pytest.approx([3]) and read() == 2
    assert log == list(range(calls.tell()))


def barrier(x, target):
    """Its Newton step from the right leaves the domain, where the factorization fails."""
    return x[0] / target - 2 * np.log(np.linalg.cholesky([[x[0]]])[0, 0])


def test_an_ordinary_call_that_fails_halfway_ends_the_run():
    shift, read = in_a_container(np.array([2.0]), 0)
    with pytest.raises(RuntimeError, match=r"LinAlgError.*finally"):
        trustopt.minimize(shifting(shift, read, barrier), [100.0])


def test_one_that_puts_its_data_back_only_rejects_the_step():
    data, calls = np.array([2.0]), []

    def fun(x):
        data[0] += 1
        try:
            return barrier(x, data[0])
        except np.linalg.LinAlgError:
            calls.append("failed")
            raise
        finally:
            data[0] -= 1

    result = trustopt.minimize(fun, [100.0])
    assert result.success and result.x == pytest.approx([3]) and calls


TIMES = np.linspace(0, 9, 40)


def subtracting(data, loss):
    """The fit of a decay, whose function takes the model from the data and adds it again."""

    def fun(p):
        model = p[0] * np.exp(-p[1] * TIMES)
        data[:] -= model
        value = loss(data.copy())
        data[:] += model
        return value

    return fun


@pytest.mark.parametrize("start", [[1.0, 8.0], [0.0, 30.0]])
@pytest.mark.parametrize(
    "solve, loss", [(trustopt.minimize, lambda r: r @ r), (trustopt.least_squares, lambda r: r)]
)
def test_data_that_a_huge_shift_has_wiped_out_are_put_back(solve, loss, start):
    data = 3 * np.exp(-0.7 * TIMES)
    result = solve(subtracting(data, loss), start)
    assert data == pytest.approx(3 * np.exp(-0.7 * TIMES), abs=1e-7)
    assert result.x == pytest.approx([3, 0.7], rel=1e-5)


def test_without_a_recording_they_end_the_run():
    data = np.array([2.0])

    def fun(x):
        shift = x[0] / 3 - np.log(x[0])  # The step from the right leaves its domain.
        data[0] += shift
        value = data[0]
        data[0] -= shift
        return value

    with pytest.raises(RuntimeError, match=r"huge numbers or NaN.*data changed"):
        trustopt.minimize(fun, [100.0], jac=lambda x: 1 / 3 - 1 / x, hess=lambda x: np.diag(x**-2))


def test_new_data_of_the_users_are_not_replaced_by_the_copy():
    data = 3 * np.exp(-0.7 * TIMES)
    result = trustopt.minimize(subtracting(data, lambda r: r @ r), [1.0, 1.0])
    data *= 1e9
    with contextlib.suppress(ValueError):
        result.confidence_intervals()
    assert data == pytest.approx(3e9 * np.exp(-0.7 * TIMES))


class WarmStart:
    """Solves u = x + u/2 roughly, from its last answer."""

    def __init__(self, loss):
        self.u, self.loss = 0.0, loss

    def __call__(self, x):
        while abs(step := float(x[0]) - self.u / 2) > 1e-6 * abs(x[0]):
            self.u += step
        return self.loss([self.u / 2], 3.0)


def logarithmic(x, target):
    """Its Newton step from the right leaves the domain, where it is NaN."""
    return x[0] / target - np.log(x[0])


DERIVATIVES = {"jac": lambda x: 1 / 3 - 1 / x, "hess": lambda x: np.diag(x**-2)}


@pytest.mark.parametrize("loss", [barrier, logarithmic])
def test_a_warm_start_is_no_change_of_the_data(loss):
    assert trustopt.minimize(WarmStart(loss), [100.0], **DERIVATIVES).x == pytest.approx([3], rel=1e-2)


@pytest.mark.parametrize("loss", [barrier, logarithmic])
def test_nor_is_what_a_callback_does(loss):
    state = {"calls": 0, "offset": 0.0}

    def fun(x):
        state["calls"] += 1
        return loss(x, 3.0) + state["offset"]

    def lower(x):
        state["offset"] -= 1.0

    result = trustopt.minimize(fun, [100.0], callback=lower, **DERIVATIVES)
    assert result.x == pytest.approx([3], rel=1e-3)
