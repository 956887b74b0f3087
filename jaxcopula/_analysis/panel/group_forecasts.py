"""A forecast of a table whose units belong to groups that have fits of their own."""

import numpy as np
import pandas as pd

from jaxcopula._analysis.panel import forecasting
from jaxcopula._data import grouping
from jaxcopula._data.columns import as_frame
from jaxcopula._errors import InputError
from jaxcopula._runs.groups import Groups, name_of
from jaxcopula._validate import check_count


def forecast(
    groups: Groups, given: object, periods: int, draws: int, growth: float, seed: int
) -> forecasting.Forecast:
    """A long table's added rows carry their group's label."""
    check_count("seed", seed, least=0)
    first = next(iter(groups.runs.values()))
    outlook = forecasting.Outlook.of(first, as_frame(given), periods)
    frame, long = outlook.frame, outlook.long
    rows = grouping.rows_by_group(frame, groups.by, None if long is None else long.id)
    spelt = {name_of(label): label for label in groups.runs}  # a file may hold a label as text
    fitted = {spelt[name_of(x)]: own for x, own in rows.items() if name_of(x) in spelt}
    if not fitted:
        known = "; ".join(map(name_of, groups.runs))
        raise InputError(f"No row of the table is in a fitted group. Those are: {known}.")
    units = np.arange(len(frame)) if long is None else pd.factorize(frame[long.id])[0]
    values = None
    for label, own in fitted.items():
        own_seed = [seed, groups.numbers[label]]
        drawn = forecasting.draw(
            groups.runs[label], frame.iloc[own], periods, draws, growth, own_seed
        )
        if values is None:
            values = np.full((draws, units.max() + 1, periods), np.nan)
        values[:, pd.unique(units[own])] = drawn
    assert values is not None
    doubts = list(outlook.doubts)
    if lacking := int(np.isnan(values[0, :, 0]).sum()):
        doubts.append(f"{lacking} units are in no fitted group, so their forecasts are missing.")
    return forecasting.Forecast([outlook.table(each, groups.by) for each in values], doubts)
