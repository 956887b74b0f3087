"""The measures of several groups by one yardstick, and the differences between them."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxcopula._analysis import measures
from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.intervals import Draws
from jaxcopula._analysis.measures import Measured
from jaxcopula._analysis.options import MeasureOptions
from jaxcopula._analysis.yardstick import Yardstick
from jaxcopula._runs.groups import Groups


def common_yardstick(groups: Groups, options: MeasureOptions) -> Yardstick:
    """That of all the groups' rows together, each with the weight that it had in the table."""
    runs = groups.runs
    weights = None
    if any(
        run.dataset.data.weights is not None or groups.weights[x] != run.rows
        for x, run in runs.items()
    ):
        own = {label: run.dataset.weights for label, run in runs.items()}
        weights = np.concatenate([w * groups.weights[x] / w.sum() for x, w in own.items()])
    pooled = Coded.of(np.vstack([run.values for run in runs.values()]), weights)
    return Yardstick(measures.calendar_of(next(iter(runs.values()))), pooled, options)


def measured(
    groups: Groups, yardstick: Yardstick, draws: int, seed: int
) -> dict[Hashable, Measured]:
    return {x: measures.built_in(run, yardstick, draws, seed) for x, run in groups.runs.items()}


def differences(
    found: Mapping[Hashable, Measured], reference: Hashable, seed: int
) -> dict[Hashable, Measured]:
    """Each other group less the `reference`.

    The groups are independent, but their draws share seeds. So they are paired at random.
    """
    base = found[reference].draws
    order = np.random.default_rng(seed).permutation(len(base.model))
    shuffled = Draws(base.model[order], base.in_sample, base.bootstrap[order])
    return {
        label: own._replace(draws=Draws(*map(np.subtract, own.draws, shuffled)))
        for label, own in found.items()
        if label != reference
    }


def stacked(tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """One table, whose index has the group as its first level. A tuple stays one label."""
    whole = pd.concat(list(tables.values()))
    labels = pd.Index(list(tables), tupleize_cols=False, name="group")
    levels = [whole.index.get_level_values(level) for level in range(whole.index.nlevels)]
    whole.index = pd.MultiIndex.from_arrays([labels.repeat([*map(len, tables.values())]), *levels])
    return whole
