"""Small tables with known answers."""

import contextlib
import warnings

import numpy as np
import pandas as pd

import jaxcopula as jc

rng = np.random.default_rng
PAIR = pd.DataFrame(
    rng(101).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 400), None, ["p", "q"]
)
CORRELATION = "gaussian_corr[p, q]"


def regressors():
    draws = rng(102)
    numbers = {"s": draws.uniform(1, 5, 400), "t": draws.uniform(1, 5, 400)}
    groups = {"g": np.tile(list("ABCD"), 100), "h": np.repeat(list("MF"), 200)}
    return pd.DataFrame({**numbers, "e": draws.normal(size=400), **groups})


def panel(times, prefix):
    """An AR(1) with 0.7 a unit of time."""
    times = np.array(times)
    z = rng(103).multivariate_normal(0 * times, 0.7 ** abs(times - times[:, None]), 400)
    return pd.DataFrame(z, columns=[f"{prefix}{time}" for time in times])


def lengthened(wide, periods):
    """With the columns id, time and y."""
    units = np.arange(len(wide)).repeat(len(periods))
    times = pd.Series(periods).iloc[np.tile(np.arange(len(periods)), len(wide))]
    return pd.DataFrame({"id": units, "time": times.array, "y": wide.to_numpy().ravel()})


LONG = {"id": "id", "time": "time", "value": "y"}


def ml(frame, copula="gaussian", **settings):
    return jc.fit(frame, copula=copula, method="ml", **settings)


def estimate(fit, name=CORRELATION):
    return fit.summary(margins="known").loc[name, "mean"]


@contextlib.contextmanager
def no_doubts():
    with warnings.catch_warnings(action="error", category=jc.FitWarning):
        yield
