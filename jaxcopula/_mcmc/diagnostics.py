"""Convergence diagnostics of draws, and their summary."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcopula._mcmc import mixing, setup
from jaxcopula._mcmc.mixing import ByParameter, Series
from jaxcopula._mcmc.stragglers import straggler_rhat

MOST_RHAT = 1.01
LEAST_ESS = 400
_LEAST_DRAWS = 8  # a chain
_MANY_CHAINS = 32  # from which the spread between chains can tell the ESS
_SHORT_CHAIN = 200  # draws, past which a chain is not stuck unless split R-hat says so
_BATCH_DRAWS = 1 << 16  # over all the parameters of a batch, which then stays in the cache


def diagnose(draws: Series, superchains: int | None = None) -> pd.DataFrame:
    """Rank-normalised split R-hat and bulk and tail ESS; NaN where there are too few draws.

    With `superchains`, among which the chains are dealt in turn, R-hat does not need long chains.
    It is then the largest of three: nested R-hat, which compares groups that started apart, one
    that compares early draws with late ones, and one for a few chains that are stuck.
    """
    found = np.full((len(draws), 3), np.nan)
    if len(draws) and draws.shape[2] >= _LEAST_DRAWS:
        found = _in_batches(lambda some: _diagnose(some, superchains), draws)
    return pd.DataFrame(found, columns=["r_hat", "ess_bulk", "ess_tail"])


def _diagnose(draws: Series, superchains: int | None) -> Float[np.ndarray, "parameter 3"]:
    chains = draws.shape[1]
    has_nan = np.isnan(draws).any((1, 2))
    low, high = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
    draws = mixing.halves(draws).reshape(len(draws), chains, -1)
    bulk = mixing.normal_scores(draws)
    folded = mixing.normal_scores(np.abs(draws - np.median(draws, (1, 2), keepdims=True)))
    rhat = np.fmax(_split_rhat(bulk), _split_rhat(folded))
    if superchains:
        stuck = straggler_rhat(bulk)
        if draws.shape[2] > _SHORT_CHAIN:
            stuck = np.minimum(stuck, rhat)
        rhat = np.fmax(_rhat_of_groups(bulk, superchains), _rhat_of_groups(folded, superchains))
        rhat = np.maximum(rhat, stuck)

    def ess(series: np.ndarray) -> np.ndarray:
        if chains >= _MANY_CHAINS:
            return mixing.ess_of_many_chains(series)
        return mixing.ess_of_long_chains(mixing.halves(series))

    found = np.column_stack([rhat, ess(bulk), np.minimum(ess(draws <= low), ess(draws <= high))])
    return np.where(has_nan[:, None], np.nan, found)


def _split_rhat(draws: Series) -> ByParameter:
    """A lone chain's halves stand for two chains."""
    compared = draws if draws.shape[1] > 1 else mixing.halves(draws)
    return mixing.rhat(mixing.halves(compared))


def _rhat_of_groups(scores: Series, superchains: int) -> ByParameter:
    return np.maximum(mixing.nested_rhat(scores, superchains), mixing.drift_rhat(scores))


def _in_batches(function: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """A function's results for each parameter, with workings for only a few at a time."""
    size = max(1, _BATCH_DRAWS // (draws.shape[1] * draws.shape[2]))
    batches = (draws[first : first + size] for first in range(0, len(draws), size))
    with np.errstate(all="ignore"):
        return np.concatenate([function(np.ascontiguousarray(some, float)) for some in batches])


def shortfall(diagnostics: pd.DataFrame) -> float:
    """About how many times as many draws the targets need: under 1 if they are met."""
    rhat = (diagnostics["r_hat"] - 1) / (MOST_RHAT - 1)
    ess = diagnostics[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    ratios = np.r_[rhat, (LEAST_ESS - 1e-9) / ess]
    return float(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max())


def likely_worst(draws: Series, count: int = 6) -> np.ndarray:
    """The parameters that seem furthest from the targets, by a cheaper test than `diagnose`."""
    superchains = setup.superchains(draws.shape[1])

    def rough_shortfall(some: np.ndarray) -> np.ndarray:
        assert superchains is not None
        scores = mixing.normal_scores(some)
        rhat = np.maximum(_rhat_of_groups(scores, superchains), straggler_rhat(scores))
        rhat = np.maximum(rhat, mixing.drift_rhat(np.abs(scores)))
        ess = scores.shape[1] / scores.mean(2).var(1)
        return np.maximum((rhat - 1) / (MOST_RHAT - 1), LEAST_ESS / ess)

    if draws.shape[2] < _LEAST_DRAWS:
        return np.arange(len(draws))[:count]
    return np.argsort(-_in_batches(rough_shortfall if superchains else _split_rhat, draws))[:count]


def summarise(names: Sequence[str], draws: Series, diagnostics: pd.DataFrame) -> pd.DataFrame:
    def describe(some: np.ndarray) -> np.ndarray:
        pooled = some.reshape(len(some), -1)
        spread = pooled.std(1, ddof=1) if pooled.shape[1] > 1 else np.full(len(some), np.nan)
        return np.column_stack([pooled.mean(1), spread, *np.quantile(pooled, [0.025, 0.975], 1)])

    columns = ["mean", "sd", "lower_95", "upper_95"]
    summary = pd.DataFrame(_in_batches(describe, draws), columns=columns)
    return summary.join(diagnostics).set_axis(pd.Index(names, name="parameter"))


def complaint(summary: pd.DataFrame) -> str:
    """Which targets were missed, and by which parameters."""
    if summary[["r_hat", "ess_bulk", "ess_tail"]].isna().any(axis=None):
        return "there are too few distinct draws to compute R-hat and ESS"
    ess = summary[["ess_bulk", "ess_tail"]].min(axis=1)
    found = []
    rhat = summary["r_hat"]
    if rhat.max() >= MOST_RHAT:
        found.append(f"R-hat is {rhat.max():.3f} for {rhat.idxmax()} (target: under {MOST_RHAT})")
    if ess.min() < LEAST_ESS:
        found.append(f"ESS is {ess.min():.0f} for {ess.idxmin()} (target: {LEAST_ESS})")
    return ", and ".join(found)
