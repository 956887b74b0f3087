"""Inequality, changes and spells in plain pandas and loops, as a second opinion."""

import itertools

import numpy as np
import pandas as pd


def percentile(x, w, share):
    """Stata's: where exactly that share lies below a step, the mean of the step's ends."""
    if not len(x):
        return np.nan
    held = w.groupby(x).sum()
    below = held.cumsum() / held.sum()
    return (below.index[below >= share - 1e-11][0] + below.index[below > share + 1e-11][0]) / 2


def limit(x, w, share):
    return np.quantile(x, share, weights=w, method="inverted_cdf")


def over(a, b):
    return a / b if b > 1e-9 else np.nan


def gini(x, w):
    x, w = x.to_numpy(), w.to_numpy() / w.sum()
    return over(w @ np.abs(x[:, None] - x) @ w, 2 * w @ x)


def inequality(x, w):
    x, w = x.dropna(), w[x.notna()]
    p10, p50, p90 = (percentile(x, w, share) for share in (0.1, 0.5, 0.9))
    found = {"gini": gini(x, w), "p90_p10": over(p90, p10), "p90_p50": over(p90, p50)}
    found["p50_p10"] = over(p50, p10)
    rising = x.sort_values().index
    people, money = (np.append(0, each[rising].cumsum() / each.sum()) for each in (w, w * x))
    for top in 10, 1:
        found[f"top_{top}_share"] = 1 - np.interp(1 - top / 100, people, money)
    return found


def of_periods(frame, w):
    for name, x in frame.items():
        yield from (((key, name), value) for key, value in inequality(x, w).items())
        for key, value in inequality(x.where(x > 0), w).items():
            yield (f"{key}_positive", name), value


def of_long_run(frame, w, times, discount):
    whole = frame.dropna()
    w = w[whole.index]
    factors = (1 + discount) ** -pd.Series(times, frame.columns, float)
    found = inequality(whole @ factors / factors.sum(), w)
    shares = factors * (w @ whole) / (factors * (w @ whole)).sum()
    single = shares @ whole.apply(gini, w=w)
    found = {f"long_run_{key}": value for key, value in found.items()}
    found |= {"single_period_gini": single, "equalisation": 1 - found["long_run_gini"] / single}
    return {(key, f"{frame.columns[0]} to {frame.columns[-1]}"): x for key, x in found.items()}


def shapes(pair):
    a, b = pair["a"], pair["b"]
    earners, any_pay = (a > 0) & (b > 0), (a >= 0) & (b >= 0) & (a + b > 0)
    changes = {"log": np.log((b / a)[earners]), "arc": ((b - a) / ((a + b) / 2))[any_pay]}
    for kind, x in changes.items():
        shares = 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975
        p2, p10, p25, p50, p75, p90, p98 = (percentile(x, pair["w"][x.index], s) for s in shares)
        yield f"{kind}_change_spread", p90 - p10
        yield f"{kind}_change_skewness", over((p90 - p50) - (p50 - p10), p90 - p10)
        yield f"{kind}_change_kurtosis", over(p98 - p2, p75 - p25)


def of_pairs(frame, w, times, lags, limits):
    by_lag = {lag: [] for lag in lags}
    for (first, t), (second, later) in itertools.combinations(zip(frame, times, strict=True), 2):
        if later - t not in lags:
            continue
        where = f"{first}, {second}"
        a, b = frame[first], frame[second]
        fifths = np.array([limit(a[a > 0], w[a > 0], k / 5) for k in range(1, 5)])
        held = w.groupby(b).sum()
        pair = pd.DataFrame({"a": a, "b": b, "w": w}).dropna()
        pair["fifth"] = [(x > 0) * (1 + (x > fifths).sum()) for x in pair["a"]]
        pair["rank"] = pair["b"].map((held.cumsum() - held / 2) / held.sum())
        for side, name in ("a", first), ("b", second):
            edges = [-np.inf, *limits.loc[name].dropna()]
            pair[f"class_{side}"] = pd.cut(pair[side], edges, labels=False) + 1
        for k, own in pair.groupby("class_a"):
            yield ("mean_rank", f"{where}: class {k}"), np.average(own["rank"], weights=own["w"])
            for to in range(1, limits.shape[1] + 1):
                moved = np.average(own["class_b"] == to, weights=own["w"])
                yield ("transition", f"{where}: {k} to {to}"), moved
        ranks = [pair[x].map(mid_ranks(pair[x], pair["w"])) for x in "ab"]
        cov = np.cov(ranks, aweights=pair["w"])
        yield ("spearman", where), cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
        yield from (((key, where), value) for key, value in shapes(pair))
        by_lag[later - t].append(pair)
    for lag, pairs in by_lag.items():
        pooled = pd.concat(pairs, ignore_index=True)
        for (a, b), own in pooled.groupby(["class_a", "class_b"]):
            starting = pooled["w"][pooled["class_a"] == a].sum()
            yield ("average_transition", f"lag {lag}: {a} to {b}"), own["w"].sum() / starting
        yield from (((key, f"lag {lag}"), value) for key, value in shapes(pooled))
        for k in range(1, 6):
            for key, value in shapes(pooled[pooled["fifth"] == k]):
                yield (key, f"lag {lag}: fifth {k}"), value


def mid_ranks(x, w):
    held = w.groupby(x).sum()
    return held.cumsum() - held / 2


def of_spells(state, is_in, w, times):
    """`is_in` is 1, 0 or NaN. A record is a period at risk, and whether the spell ended."""
    records = []
    every = is_in.set_axis(times, axis=1).reindex(columns=range(times[-1] + 1))
    for weight, path in zip(w, every.to_numpy(), strict=True):
        duration = 0  # not known
        for before, now, later in zip([np.nan, *path], path, path[1:], strict=False):
            if np.isnan(before):
                duration = 0
            elif now != before:
                duration = 1
            elif duration:
                duration += 1
            if not np.isnan(now + later):
                records.append((now, duration, weight, weight * (later != now)))
    sums = pd.DataFrame(records).groupby([0, 1]).sum()
    hazard = (sums[3] / sums[2]).to_dict()
    yield (f"{state}_exit", "duration unknown"), hazard.get((1, 0), np.nan)
    surviving = length = 1.0
    for d in range(1, len(times)):
        surviving = surviving and surviving * (1 - hazard.get((1, d), np.nan))
        length += surviving
        yield (f"{state}_exit", f"duration {d}"), hazard.get((1, d), np.nan)
        yield (f"{state}_return", f"duration {d}"), hazard.get((0, d), np.nan)
        yield (f"{state}_survival", f"duration {d}"), surviving
        yield (f"{state}_spell_length", f"up to {d + 1}"), length


def by_pandas(frame, w, times, lags, limits, lines, discount):
    found = dict(of_periods(frame, w)) | of_long_run(frame, w, times, discount)
    found |= dict(of_pairs(frame, w, times, lags, limits))
    for state, is_in in {"zero": frame == 0, "poverty": frame < lines}.items():
        found |= dict(of_spells(state, is_in.astype(float).where(frame.notna()), w, times))
    for name, x in frame.items():
        found["fgt_0", name] = np.average(x.dropna() < lines[name], weights=w[x.notna()])
    return pd.Series(found)
