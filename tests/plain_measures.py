"""The panel measures in plain pandas, as a second opinion."""

import itertools

import numpy as np
import pandas as pd


def by_pandas(frame, limits, line, cutoff=0.5, alphas=(0, 1, 2)):
    """`limits` gives each period's class limits, the last of them infinite."""
    found, poor = {}, frame < line
    gaps = {a: ((1 - frame / line).clip(lower=0) ** a * poor).where(frame.notna()) for a in alphas}
    for name, x in frame.items():
        x = x.dropna()
        own = {"mean": x.mean(), "median": x.median(), "sd": x.std(), "skewness": x.skew()}
        own |= {"kurtosis": x.kurt() + 3, "zero_share": (x == 0).mean()}
        own |= {f"fgt_{a}": gaps[a][name].mean() for a in alphas}
        found |= {(measure, name): value for measure, value in own.items()}
    for first, second in itertools.pairwise(frame):
        pair, where = frame[[first, second]].dropna(), f"{first}, {second}"
        a, b = pair[first], pair[second]
        classes = [pd.cut(x, [-np.inf, *limits[x.name]], labels=False) for x in (a, b)]
        every = range(len(limits[first]))
        matrix = pd.crosstab(*classes, normalize="index").reindex(columns=every, fill_value=0)
        matrix = matrix.reindex(every)
        own = {method: a.corr(b, method) for method in ("spearman", "kendall")}
        own["zero_to_positive"] = (b[a == 0] > 0).mean()
        own["positive_to_zero"] = (b[a > 0] == 0).mean()
        own["shorrocks"] = (len(matrix) - np.trace(matrix)) / (len(matrix) - 1)
        found |= {(measure, where): value for measure, value in own.items()}
        for i, j in itertools.product(every, every):
            found["transition", f"{where}: {i + 1} to {j + 1}"] = matrix.loc[i, j]
    whole, window = frame.dropna().index, f"{frame.columns[0]} to {frame.columns[-1]}"
    chronic = poor.loc[whole].mean(axis=1) >= cutoff
    found["foster_headcount", window] = chronic.mean()
    for a in alphas:
        found[f"foster_{a}", window] = (gaps[a].loc[whole].mean(axis=1) * chronic).mean()
    return pd.Series(found)
