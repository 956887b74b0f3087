"""The work behind `jaxcopula pool`."""

from pathlib import Path

import pandas as pd

from jaxcopula._analysis.pooling import pool
from jaxcopula._cli import inputs
from jaxcopula._cli.flags import Reading
from jaxcopula._data.columns import pick_columns, to_numbers
from jaxcopula._errors import InputError
from jaxcopula._reading.reader import read_table


def pooled_text(path: Path, df: float | None, reading: Reading) -> str:
    frame = read_table(path, **inputs.reader_settings(reading)).rename(columns=str.lower)
    spread = "se" if "se" in frame and "variance" not in frame else "variance"
    terms, *numbers = pick_columns(frame, ["term", "estimate", spread])
    if terms.isna().any():
        raise InputError(f"Data row {terms.isna().argmax() + 1} has no term. Name it, or drop it.")
    estimates, spreads = (pd.Series(to_numbers(own, None), terms.astype(str)) for own in numbers)
    variances = spreads * abs(spreads) if spread == "se" else spreads  # which keeps a wrong sign
    tables = estimates.groupby(level=0).cumcount().to_numpy()
    by_table = ([own for _, own in each.groupby(tables)] for each in (estimates, variances))
    return pool(*by_table, df=df).rename_axis(None).to_string(float_format="{:.6g}".format)
