"""What a batch returns, and how a long run is watched, interrupted and spread over Dask."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from trustopt import Results, curve_fit, curve_fit_many, each, minimize_many
from trustopt._many import schedule

T = np.linspace(0, 5, 16)
Y = 3 * np.exp(-T) + 0.05 * np.random.default_rng(0).normal(size=(4, 6, T.size))


def decay(t, height, rate):
    return height * np.exp(-rate * t)


@pytest.mark.parametrize(
    "keywords", [{}, {"sigma": 0.05, "absolute_sigma": True}, {"bounds": {"rate": (1, 1)}}]
)
def test_one_fit_is_a_result_with_the_same_errors_summary_and_intervals(keywords):
    fits = curve_fit_many(decay, T, Y, [1, 1], **keywords)
    one, own = (
        fits[1:, ::2][1, -1],
        curve_fit(decay, T, Y[2, 4], [1, 1], full_output=True, **keywords)[2]["result"],
    )
    assert_array_equal(one.x, fits.x[2, 4])
    assert_allclose(one.covariance(), own.covariance(), rtol=1e-5)
    assert str(one.summary()) == str(own.summary())
    assert_allclose(one.confidence_intervals(), own.confidence_intervals(), rtol=1e-6)


def test_constrained_fits_keep_the_errors_of_their_surface():
    fixed_sum = {"type": "eq", "fun": lambda p: p[0] + p[1] - 4}
    fits = curve_fit_many(decay, T, Y[0, :2], [1, 1], constraints=fixed_sum)
    assert_allclose(fits.x.sum(axis=1), 4)
    assert_allclose(
        fits[1].covariance(), fits.covariance()[1, 0, 0] * np.array([[1, -1], [-1, 1]]), rtol=1e-6
    )


def test_intervals_are_refused_once_the_data_have_changed():
    y = Y[0].copy()
    fits = curve_fit_many(decay, T, y, [1, 1])
    y *= 2
    with pytest.raises(ValueError, match="changed"):
        fits[0].confidence_intervals()


def test_a_pickle_has_a_format_and_all_but_the_function():
    fits = curve_fit_many(lambda t, height, rate: decay(t, height, rate), T, Y, [1, 1])
    copy = pickle.loads(stored := pickle.dumps(fits))
    assert b"_many" not in stored and copy.names == ["height", "rate"]
    assert_array_equal(copy.covariance(), fits.covariance())
    assert_allclose(pickle.loads(pickle.dumps(copy[0, 0])).standard_errors(), fits.standard_errors()[0, 0])
    with pytest.raises(ValueError, match="newer trustopt"):
        Results.__new__(Results).__setstate__(fits.__getstate__() | {"format": 99})


def test_the_frame_has_a_row_for_each_fit():
    fits = curve_fit_many(decay, T, Y, [1, 1])
    frame = fits.to_frame()
    assert list(frame)[:6] == ["height", "rate", "height_error", "rate_error", "cost", "success"]
    assert frame.loc[(3, 1), "rate_error"] == fits.standard_errors()[3, 1, 1]
    assert repr(fits) == "<Results of 4 x 6 fits of height, rate: 24 converged>"


@pytest.mark.parametrize("wrap", [lambda p: p, lambda p: np.frombuffer(p.tobytes())])
def test_a_derived_quantity_has_the_error_of_the_delta_method(wrap):
    y = Y.copy()
    y[0, 0] = np.nan
    fits = curve_fit_many(decay, T, y, [1, 1])
    area, error = fits.propagate(lambda p: wrap(p)[0] / wrap(p)[1])
    (height, rate), C = np.moveaxis(fits.x, -1, 0), fits.covariance()
    relative = C[..., 0, 0] / height**2 + C[..., 1, 1] / rate**2 - 2 * C[..., 0, 1] / height / rate
    assert_allclose(area, height / rate)
    assert_allclose(error, area * np.sqrt(relative), rtol=1e-6)
    assert fits.propagate(lambda p: decay(T, *p))[1].shape == Y.shape


def test_progress_counts_every_fit(capsys):
    curve_fit_many(decay, T, Y, [1, 1], progress=True)
    assert "24/24" in capsys.readouterr().err


def test_ctrl_c_keeps_the_fits_that_are_done(monkeypatch):
    def interrupted(p, target):
        if target > 14:
            raise KeyboardInterrupt
        return (p[0] - target) ** 2

    monkeypatch.setattr(schedule, "MOST_IN_STEP", 10)
    monkeypatch.setattr(schedule, "blas_threads", lambda: 1)
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize_many(interrupted, [0.5], each(np.arange(1.0, 31)))
    fits = caught.value.result
    assert_allclose(fits.x[:10, 0], np.arange(1, 11))
    assert fits.success[:10].all() and (fits.status[14:] == 98).all()


@pytest.mark.parametrize("scheduler", ["sync", "threads"])
def test_a_dask_array_is_fitted_chunk_by_chunk(scheduler):
    starts = Y.max(axis=-1)
    with dask.config.set(scheduler=scheduler):
        fits = curve_fit_many(decay, T, da.from_array(Y, (3, 4, 5)), [each(starts), 1])
        low, high = fits[3, 5].confidence_intervals()
    assert_allclose(fits.x, curve_fit_many(decay, T, Y, [each(starts), 1]).x, rtol=1e-10)
    assert_allclose((low + high) / 2, fits.x[3, 5], rtol=0.01)
