"""Functions as users of PyTorch write them. Most are ‖Ax − y‖², whose minimizer and Hessian are known."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trustopt
from trustopt._compare.problems import read_problem
from trustopt._compare.run import run
from trustopt._compare.solvers import read_solver

torch = pytest.importorskip("torch")
pytestmark = [pytest.mark.filterwarnings("error::trustopt.DerivativeWarning", "ignore:__array_wrap__")]

DESIGN = np.column_stack([np.random.default_rng(0).normal(size=(20, 2)), np.ones(20)])
TARGET = DESIGN @ [1.0, -2.0, 0.5] + 0.1 * np.cos(np.arange(20))
BEST, HESSIAN = np.linalg.lstsq(DESIGN, TARGET)[0], 2 * DESIGN.T @ DESIGN
A, y = torch.tensor(DESIGN), torch.tensor(TARGET)
A32, y32 = A.float(), y.float()
MODEL = torch.nn.Linear(2, 1)


def loss(x):
    return torch.sum((A @ x - y) ** 2)


def of_model(**parameters):
    predicted = torch.func.functional_call(MODEL, parameters, A32[:, :2])
    return torch.nn.functional.mse_loss(predicted[:, 0], y32, reduction="sum")


def loads_a_vector(x):
    torch.nn.utils.vector_to_parameters(torch.tensor(x, dtype=torch.float32), MODEL.parameters())
    return of_model()


def copies_into_parameters(x):
    with torch.no_grad():
        MODEL.weight.copy_(torch.from_numpy(x[:2].reshape(1, 2)))
        MODEL.bias.data.copy_(torch.from_numpy(x[2:]))
        return of_model().item()


def loads_a_state(x):
    MODEL.load_state_dict({"weight": torch.as_tensor(x[None, :2]), "bias": torch.as_tensor(x[2:])})
    return of_model()


def writes_to_x(x):
    x *= 2
    return loss(torch.as_tensor(x) / 2)


FUNCTIONS = {
    "needs a tensor": loss,
    "single precision": lambda x: (torch.mv(A32, x) - y32).pow(2).sum(),
    "torch.tensor": lambda x: loss(torch.tensor(x)),
    "from_numpy": lambda x: loss(torch.from_numpy(x)),
    "a list of entries": lambda x: loss(torch.tensor([x[0], x[1], x[2]])),
    "item": lambda x: loss(torch.as_tensor(x)).item(),
    "numpy": lambda x: loss(torch.from_numpy(x)).detach().numpy(),
    "detached in part": lambda x: loss(x) / 2 + loss(x.detach()) / 2,
    "functional_call": lambda x: of_model(weight=x[None, :2], bias=x[2:]),
    "vector_to_parameters": loads_a_vector,
    "copy_": copies_into_parameters,
    "load_state_dict": loads_a_state,
    "in place": writes_to_x,
    "compiled": lambda x: torch.compile(loss, backend="aot_eager")(torch.as_tensor(x)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_exact_derivatives_however_it_is_written(name):
    MODEL.float()
    exact, x = trustopt.derivatives(FUNCTIONS[name], np.zeros(3)), np.array([3.0, 1.0, -2.0])
    assert_allclose(exact.jac(x), HESSIAN @ (x - BEST), rtol=1e-5)
    assert_allclose(exact.hess(x), HESSIAN, rtol=1e-5)
    result = trustopt.minimize(FUNCTIONS[name], np.zeros(3))
    assert result.success and result.derivatives == exact.source == "PyTorch"
    assert_allclose(result.x, BEST, rtol=1e-4)
    assert all(p.grad is None and p.is_leaf for p in MODEL.parameters())


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: loss(x) / 2 + loss(x).item() / 2,
        lambda x: loss(torch.from_numpy(x)) / 2 + np.sum((DESIGN @ x - TARGET) ** 2) / 2,
        lambda x: loss(torch.from_numpy(x * 1.0)),
    ],
)
def test_a_part_outside_the_graph_is_noticed(fun):
    with pytest.warns(trustopt.DerivativeWarning, match="PyTorch"):
        result = trustopt.minimize(fun, np.zeros(3))
    assert result.derivatives == "finite differences"
    assert_allclose(result.x, BEST, rtol=1e-5)


def test_what_the_function_logs_stays_plain():
    log = []

    def fun(x):
        log.append([loss(x).item(), x.detach().clone()[0]])
        return loss(x) + MODEL.bias.detach().sum()

    assert trustopt.minimize(fun, np.zeros(3)).derivatives == "PyTorch"
    assert np.isfinite(np.array(log)).all()


def test_a_tensor_x0_gives_the_function_tensors():
    """NumPy's var would divide by n."""
    start = torch.zeros(2, requires_grad=True)
    result = trustopt.minimize(lambda x: x.var() + (x[0] - 1) ** 2 + (x[1] + 1) ** 2, start)
    assert_allclose(result.x, [0.5, -0.5], rtol=1e-6)
    assert result.derivatives == "PyTorch" and start.grad is None


def test_a_modules_parameters_as_x0_with_args():
    MODEL.float()
    result = trustopt.minimize(lambda p, scale: scale * of_model(**p), dict(MODEL.named_parameters()), (0.5,))
    assert result.success and result.x["weight"].shape == (1, 2)
    assert_allclose(result.x["bias"], BEST[2:], rtol=1e-4)
    errors = pickle.loads(pickle.dumps(result)).standard_errors()
    assert_allclose(errors["bias"], np.sqrt(np.linalg.inv(HESSIAN / 2)[2, 2]), rtol=1e-4)


def test_under_the_callers_no_grad():
    with torch.no_grad():
        result = trustopt.minimize(lambda x: torch.sum(torch.cosh(x - 2)), np.zeros(60))
    assert result.success and result.derivatives == "PyTorch"
    assert_allclose(result.x, 2, rtol=1e-6)


@pytest.mark.parametrize(
    "given",
    [
        {"jac": torch.func.grad(loss), "hessp": lambda x, v: 2 * torch.mv(A.T @ A, v)},
        {"jac": True, "fun": lambda x: torch.func.grad_and_value(loss)(x)[::-1]},
        {"method": "BFGS"},
        {"method": "Powell"},
        {"bounds": [(-9, 9)] * 3},
    ],
    ids=["jac and hessp", "jac=True", "BFGS", "Powell", "bounds"],
)
def test_other_routes_take_tensor_functions_too(given):
    assert_allclose(trustopt.minimize(**{"fun": loss, "x0": np.zeros(3)} | given).x, BEST, rtol=1e-3)


@pytest.mark.parametrize("form", [lambda r: r, list, lambda r: r.reshape(4, 5)])
def test_least_squares(form):
    fit = trustopt.least_squares(lambda x: form(torch.mv(A, x) - y), np.zeros(3))
    assert fit.success and fit.derivatives == "PyTorch"
    assert_allclose(fit.jac, DESIGN)
    assert_allclose(fit.x, BEST)


def test_a_rule_with_no_second_derivative_gets_differences_of_the_gradient():
    class Exp(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return torch.exp(x)

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, g):
            return g * torch.exp(*context.saved_tensors)

    with pytest.warns(trustopt.DerivativeWarning, match="once_differentiable"):
        H = trustopt.derivatives(lambda x: torch.sum(Exp.apply(x) + x**2), np.zeros(2)).hess(np.zeros(2))
    assert_allclose(H, 3 * np.eye(2), atol=1e-5)


def test_a_failed_factorization_rejects_the_step():
    tried = []

    def fun(x):
        tried.append(x[0].item())
        return x[0] - 2 * torch.log(torch.linalg.cholesky(x.reshape(1, 1))).sum()

    result = trustopt.minimize(fun, [9.0], method="exact", options={"initial_trust_radius": 99})
    assert min(tried) < 0 and result.x == pytest.approx([1], rel=1e-4)


def test_a_bug_shows_what_it_raised_with_a_tensor_too():
    with pytest.raises(TypeError, match=r"(?s)ndarray.*no attribute 'smu'"):
        trustopt.minimize(lambda x: torch.exp(x).smu(), np.zeros(2))


@pytest.mark.parametrize("name", ["needs a tensor", "from_numpy"])
@pytest.mark.parametrize("method", ["auto", "scipy:trust-ncg"])
def test_compare(method, name):
    row = run(read_solver(method), read_problem((FUNCTIONS[name], torch.zeros(3))), 1e-5, 60, lambda _: None)
    assert row.solved and 1 < row.nfev < 15 and "differences" not in row.reason
