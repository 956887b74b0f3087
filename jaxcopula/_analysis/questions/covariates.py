"""The covariates over which an answer is averaged: the sample's own, unless they are given."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxcopula._analysis.prediction import contexts_within
from jaxcopula._data.conditions import Box, read_box
from jaxcopula._errors import InputError
from jaxcopula._margins.formula import Context
from jaxcopula._runs.run import Run

FEW = 24  # rows of covariates, under which every draw is evaluated


class Contexts(NamedTuple):
    """Distinct rows of the covariates and limits that some margins read."""

    values: Context
    weights: Float[np.ndarray, " row"]

    @classmethod
    def of(cls, run: Run, columns: Sequence[int], given: Box) -> Self:
        """`given` may also name modelled columns, which play no part here."""
        specs = [run.columns[j].spec for j in columns]
        limits = [x for spec in specs for x in (spec.censor_below, spec.censor_above)]
        names = [x for spec in specs for x in spec.covariates]
        names = list(dict.fromkeys(names + [x for x in limits if isinstance(x, str)]))
        if not names:
            return cls({}, np.ones(1))
        fixed = {
            str(x): np.array(ends) for x, ends in given.items() if x in run.dataset.data.context
        }
        context, chances = contexts_within(run, fixed)
        table = np.nan_to_num([context[name] for name in names], nan=np.inf)
        _, first, group = np.unique(table, return_index=True, return_inverse=True, axis=1)
        weights = np.bincount(group.ravel(), chances)
        return cls({name: context[name][first] for name in names}, weights / weights.sum())

    @property
    def size(self) -> int:
        return len(self.weights)

    def at(self, rows: np.ndarray | slice) -> Context:
        return {name: x[rows] for name, x in self.values.items()}

    def repeated(self, times: int) -> Context:
        return {name: np.tile(x, times) for name, x in self.values.items()}

    def telling(self, parts: Float[np.ndarray, "result row"]) -> Self:
        """`FEW` of the rows, weighted to stand for all in some means, to which they add `parts`."""
        totals = (parts @ self.weights)[:, None]
        shares = np.divide(parts, totals, out=np.ones_like(parts), where=totals > 0)
        importance = 0.1 + 0.9 * shares.mean(0)
        order = np.argsort(importance, kind="stable")
        running = (importance * self.weights)[order].cumsum()
        rows = order[np.searchsorted(running, (np.arange(FEW) + 0.5) / FEW * running[-1])]
        return type(self)(self.at(rows), running[-1] / FEW / importance[rows])


def read_covariates(run: Run, given: object, question: str) -> Box:
    """For a question that takes no condition on a modelled column."""
    box = read_box(run.dataset, given, covariates=True)
    for column in run.columns:
        if column.name in box:
            raise InputError(
                f"`{question}` takes only covariates in `given`, and {column.name!r} is a modelled "
                "column. To condition on it, use `probability` or `predict`."
            )
    return box
