"""Forecasts of the last two years of `psid_women`, from a fit of the years before them.

The baseline draws from the people in the same decile of the last year that was fitted. It has two
forms: what those people earned in that year, and what people in that decile earned as many years
later as the forecast looks ahead, in the latest such pair of years that was fitted.
"""

import time

import numpy as np
import pandas as pd

from benchmarks.common import real_table, report, sized

AHEAD = 2
DRAWS = sized(1000, 100)
COVERAGE = 0.76, 0.84
MODELS = sized(["auto", "student_t(panel)", "gaussian(panel)"], ["gaussian(panel)"])


def scores(drawn: np.ndarray, seen: np.ndarray) -> tuple[float, np.ndarray]:
    """Of draws (draw, unit): how often their 80% intervals cover, and each unit's CRPS."""
    count = len(drawn)
    lower, upper = np.quantile(drawn, [0.1, 0.9], axis=0)
    spread = (2 * np.arange(count) - count + 1) @ np.sort(drawn, axis=0) / (count * (count - 1))
    return ((lower <= seen) & (seen <= upper)).mean(), np.abs(drawn - seen).mean(0) - spread


def by_decile(last: pd.Series, start: pd.Series, end: pd.Series) -> np.ndarray:
    """For each unit, values of `end` among those whose `start` is in the decile of its `last`."""
    own, donors = (np.ceil(10 * x.rank(pct=True)).to_numpy() for x in (last, start))
    rng = np.random.default_rng(0)
    nearest = [np.abs(donors - k) == np.abs(donors - k).min() for k in own]
    return np.column_stack([rng.choice(end[is_near], DRAWS) for is_near in nearest])


def main() -> None:
    import jaxcopula as jc

    frame = real_table("psid_women")
    past, future = frame.iloc[:, :-AHEAD], frame.iloc[:, -AHEAD:]
    last = past.iloc[:, -1]
    drawn = {}
    for ahead, year in enumerate(future, 1):
        drawn["the decile's values", year] = by_decile(last, last, last)
        drawn["the decile's moves", year] = by_decile(last, past.iloc[:, -1 - ahead], last)
    seconds = {}
    for model in MODELS:
        fit = jc.fit(past, copula=model, method="ml")
        start = time.perf_counter()
        tables = fit.forecast(past, periods=AHEAD, draws=DRAWS)
        seconds[model] = time.perf_counter() - start
        print(f"{model}: {fit.spec}")
        drawn |= {(model, year): np.array([table[year] for table in tables]) for year in future}

    found = {key: scores(own, future[key[1]].to_numpy()) for key, own in drawn.items()}
    rows = {
        f"{name}, {year}": {"coverage": covered, "CRPS": crps.mean(), "seconds": seconds.get(name)}
        for (name, year), (covered, crps) in found.items()
    }
    targets = {}
    for year in future:
        covered, crps = found[MODELS[0], year]
        is_covered = COVERAGE[0] <= covered <= COVERAGE[1]
        targets[f"{year}: coverage, from {COVERAGE[0]} to {COVERAGE[1]}"] = covered, is_covered
        for baseline in "the decile's values", "the decile's moves":
            gaps = crps - found[baseline, year][1]
            error = gaps.std() / len(gaps) ** 0.5
            target = f"{year}: CRPS less that of {baseline}, with error {error:.2g}, under 0"
            targets[target] = gaps.mean(), gaps.mean() < 0
    report("forecast", pd.DataFrame(rows).T.astype(float).rename_axis("forecast"), targets)


if __name__ == "__main__":
    main()
