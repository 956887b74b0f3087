"""Convergence diagnostics of draws held as (parameter, chain, draw)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

MOST_RHAT = 1.01
LEAST_ESS = 400


def diagnose(draws: np.ndarray, superchains: int | None = None) -> pd.DataFrame:
    """Rank-normalised split R-hat and bulk and tail ESS; NaN where there are too few draws.

    With `superchains`, among which the chains are dealt in turn, R-hat is nested (Margossian and
    others 2024): it compares groups that started apart, and so does not need long chains.
    """
    from arviz_stats.base import array_stats  # slow to import

    names = ["r_hat", "ess_bulk", "ess_tail"]
    count, chains, length = draws.shape
    if length < 8:
        return pd.DataFrame(np.full((count, 3), np.nan), columns=names)
    # ArviZ wants two chains for R-hat, and one chain's halves can stand for them.
    compared = draws if chains > 1 else draws[..., length % 2 :].reshape(count, 2, -1)
    groups = np.arange(chains - chains % superchains) % superchains if superchains else None
    with np.errstate(all="ignore"):
        found = (
            array_stats.rhat(compared, method="rank")
            if groups is None
            else array_stats.rhat_nested(draws[:, : len(groups)], groups, method="rank"),
            array_stats.ess(draws, method="bulk"),
            array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
        )
    return pd.DataFrame(dict(zip(names, found, strict=True)))


def shortfall(table: pd.DataFrame) -> float:
    """About how many times as many draws the targets need: under 1 if they are met."""
    ratios = np.r_[
        (table["r_hat"] - 1) / (MOST_RHAT - 1),
        (LEAST_ESS - 1e-9) / table["ess_bulk"],
        (LEAST_ESS - 1e-9) / table["ess_tail"],
    ]
    return float(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max())


def likely_worst(draws: np.ndarray, count: int = 6) -> np.ndarray:
    """The parameters whose half-chains agree least, by a far cheaper test than `diagnose`."""
    half = draws.shape[2] // 2
    halves = draws[..., : 2 * half].reshape(len(draws), -1, half)
    return np.argsort(-halves.mean(2).var(1) / (halves.var(2).mean(1) + 1e-300))[:count]


def summarise(names: Sequence[str], draws: np.ndarray, diagnostics: pd.DataFrame) -> pd.DataFrame:
    pooled = draws.reshape(len(draws), -1)
    lower, upper = np.quantile(pooled, [0.025, 0.975], axis=1)
    spread = pooled.std(1, ddof=1) if pooled.shape[1] > 1 else np.nan
    table = pd.DataFrame(
        {"mean": pooled.mean(1), "sd": spread, "lower_95": lower, "upper_95": upper}
    )
    return table.join(diagnostics).set_axis(pd.Index(names, name="parameter"))


def complaint(summary: pd.DataFrame) -> str:
    """Which targets were missed, and by which parameters."""
    if summary[["r_hat", "ess_bulk", "ess_tail"]].isna().any(axis=None):
        return "there are too few distinct draws to compute R-hat and ESS"
    ess, found = summary[["ess_bulk", "ess_tail"]].min(axis=1), []
    if summary["r_hat"].max() >= MOST_RHAT:
        found.append(
            f"R-hat is {summary['r_hat'].max():.3f} for {summary['r_hat'].idxmax()} (target: "
            f"under {MOST_RHAT})"
        )
    if ess.min() < LEAST_ESS:
        found.append(f"ESS is {ess.min():.0f} for {ess.idxmin()} (target: {LEAST_ESS})")
    return ", and ".join(found)
