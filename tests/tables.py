"""Simulated tables, drawn with NumPy alone."""

import numpy as np
import pandas as pd
from scipy import special

from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.intake import read_dataset
from jaxcopula._margins.empirical import to_cells
from jaxcopula._posterior.objective import Objective
from jaxcopula._posterior.posterior import Posterior

CORR = np.array([[1, 0.7, 0.4], [0.7, 1, 0.55], [0.4, 0.55, 1]])
PAIRS = np.triu_indices(3, 1)


def gaussian_uniforms(rng, rows, corr=CORR):
    return special.ndtr(rng.multivariate_normal(np.zeros(len(corr)), corr, rows))


def mixture_uniforms(rng, rows):
    """Half Gaussian, 0.3 Clayton 6 and 0.2 Gumbel 2, whose frailty is Levy's."""
    noise = rng.exponential(size=(rows, 3))
    clayton = (1 + noise / rng.gamma(1 / 6, size=(rows, 1))) ** (-1 / 6)
    gumbel = np.exp(-np.sqrt(noise * 2 * rng.normal(size=(rows, 1)) ** 2))
    member = rng.choice(3, (rows, 1), p=[0.5, 0.3, 0.2])
    return np.choose(
        member,
        [gaussian_uniforms(rng, rows, CORR * 2 - 1.2 * (CORR < 1) - np.eye(3)), clayton, gumbel],
    )


def incomes(u):
    """A fifth of the cells are 0, and the first column is top-coded at 0.85."""
    x = np.where(u < 0.2, 0.0, np.exp(special.ndtri(u)))
    x[u[:, 0] > 0.85, 0] = 3.0
    return pd.DataFrame(x).add_prefix("y")


def gaussian_incomes(rows=400, seed=0):
    return incomes(gaussian_uniforms(np.random.default_rng(seed), rows))


def gaussian_panel(rows=400, seed=0):
    return gaussian_incomes(rows, seed).set_axis(["y2001", "y2002", "y2003"], axis=1)


def cohort(rows=2000, periods=8, seed=0):
    """From school into work: zeros fall from 70% to 15%, and persistence rises from 0.4 to 0.9.

    The process is none of the package's: a Gaussian autoregression whose coefficient changes.
    """
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(periods, rows))
    for t, rho in enumerate(np.linspace(0.4, 0.9, periods - 1)):
        z[t + 1] = rho * z[t] + np.sqrt(1 - rho**2) * z[t + 1]
    is_zero = special.ndtr(z.T) < np.linspace(0.7, 0.15, periods)
    pay = np.where(is_zero, 0.0, np.exp(0.7 * z.T + 0.1 * np.arange(periods)))
    return pd.DataFrame(pay, columns=[f"y{2000 + t}" for t in range(periods)])


def read_columns(frame, names, margins):
    """The columns, and their numbers in the frame's own order."""
    sample, rows = read_dataset(frame, names, margins)
    return sample.columns, sample.data.values[np.argsort(rows)]


def objective(frame, spec, chunks=1):
    """The posterior of a frame under default priors, with its proposals untuned."""
    columns, values = read_columns(frame, None, None)
    parsed = CopulaSpec.parse(spec)
    template = parsed.template(len(columns))
    table = ChunkedCells.of(to_cells([column.margin for column in columns], values), chunks)
    return Objective(
        Posterior.build(template, table, Prior.resolve(None, parsed.names, template)), table
    )


def households(rows, seed=0):
    """Numbers, a count and two unordered columns. Widows are old, and the west is paid most."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(20, 80, rows).round()
    leaning = np.outer(age - 50, [-0.12, 0, 0.12, 0.02]) + np.array([-1, 1, -2, -0.7])
    state = (leaning + rng.gumbel(size=(rows, 4))).argmax(1)
    region = rng.choice(3, rows, p=[0.5, 0.2, 0.3])
    pay = np.exp(0.02 * age + np.array([0, -0.3, 0.5])[region] + 0.3 * rng.normal(size=rows))
    columns = {
        "age": age,
        "state": np.array(["single", "married", "widowed", "divorced"])[state],
        "pay": np.where(rng.random(rows) < 0.1, 0, pay.round(3)),
        "region": np.array(["east", "north", "west"])[region],
        "children": rng.poisson(np.where(state == 0, 0.2, 1.5)),
    }
    return pd.DataFrame(columns)
