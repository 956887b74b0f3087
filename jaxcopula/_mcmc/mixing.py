"""R-hat and effective sample sizes, for all parameters at once.

Those for a few long chains are the ones of Vehtari and others (2021), as ArviZ computes them.
"""

import functools

import numpy as np
from jaxtyping import Float, Shaped
from scipy import fft, special

Series = Shaped[np.ndarray, "parameter chain draw"]
ByParameter = Float[np.ndarray, " parameter"]


def normal_scores(draws: Series) -> Series:
    """Each parameter's draws replaced by the normal quantiles of their ranks. Ties share one."""
    pooled = draws.reshape(len(draws), -1)
    size = pooled.shape[1]
    scores = np.empty(pooled.shape)
    at_half_ranks = _normal_quantiles(size)
    for values, found in zip(pooled, scores, strict=True):
        order = values.argsort()
        rising = values[order]
        is_new = rising[1:] != rising[:-1]
        if is_new.all():
            found[order] = at_half_ranks[::2]
        else:
            edges = np.concatenate([[0], np.flatnonzero(is_new) + 1, [size]])
            found[order] = at_half_ranks[edges[:-1] + edges[1:] - 1].repeat(np.diff(edges))
    return scores.reshape(draws.shape)


@functools.lru_cache(maxsize=1)
def _normal_quantiles(size: int) -> np.ndarray:
    """At the ranks 1, 1.5, 2 and so on up to `size`, with Blom's offset."""
    return special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def halves(draws: Series) -> Shaped[np.ndarray, "parameter 2*chain draw//2"]:
    """Each chain as two in a row, without its middle draw if it has one."""
    count, chains, length = draws.shape
    if length % 2:
        draws = np.delete(draws, length // 2, axis=2)
    return draws.reshape(count, 2 * chains, length // 2)


def rhat(draws: Series) -> ByParameter:
    between = draws.mean(2).var(1, ddof=1)
    within = draws.var(2, ddof=1).mean(1)
    return np.sqrt(1 - 1 / draws.shape[2] + between / within)


def nested_rhat(draws: Series, superchains: int) -> ByParameter:
    """Margossian and others (2024), for chains that are dealt in turn among the superchains."""
    count, chains, length = draws.shape
    dealt = draws[:, : chains - chains % superchains].reshape(count, -1, superchains, length)
    between = dealt.mean((1, 3)).var(1, ddof=1)
    within = dealt.var((1, 3), ddof=1).mean(1)
    return np.sqrt(1 + between / within)


def drift_rhat(draws: Series) -> ByParameter:
    """Nested R-hat between all first halves and all second halves. Chains that move together agree
    with each other at every moment, so no comparison among them can show it."""
    return nested_rhat(halves(draws), 2)


def ess_of_long_chains(draws: Series) -> ByParameter:
    """From the autocorrelations within chains, and the variance between them."""
    _, chains, length = draws.shape
    means = draws.mean(2, keepdims=True)
    covariance = _autocovariance(draws - means)
    within = covariance[:, :1] * length / (length - 1)
    variance = covariance[:, :1] + means.var(1, ddof=1)
    correlation = 1 - (within - covariance) / variance
    correlation[:, 0] = 1
    time = _geyer_sum(correlation[:, : max(length - 1, 2)])
    return _effective(chains * length, time, variance[:, 0])


def ess_of_many_chains(draws: Series) -> ByParameter:
    """From the autocorrelations about the mean of all chains, which holds however short they are.

    Summed over all lags, these give the variance between the chains' means. Geyer's rule ends the
    sum where only noise is left, but may not go more than two standard errors under the whole.
    """
    _, chains, length = draws.shape
    covariance = _autocovariance(draws - draws.mean((1, 2), keepdims=True))
    correlation = covariance / covariance[:, :1]
    whole = 2 * correlation.sum(1) - 1
    least = whole / (1 + 2 * np.sqrt(2 / chains))
    ended = np.pad(correlation, ((0, 0), (0, 2 + length % 2)))
    return _effective(chains * length, np.maximum(_geyer_sum(ended), least), covariance[:, 0])


def _autocovariance(centred: Series) -> Float[np.ndarray, "parameter draw"]:
    """At each lag, averaged over the chains. Every lag's sum is divided by the length."""
    length = centred.shape[2]
    size = fft.next_fast_len(2 * length, real=True)
    waves = fft.rfft(centred, size)
    power = (waves.real**2 + waves.imag**2).mean(1)
    return fft.irfft(power, size)[:, :length] / length


def _geyer_sum(correlation: Float[np.ndarray, "parameter lag"]) -> ByParameter:
    """The autocorrelation time, from pairs of lags for as long as they are positive and falling."""
    count = correlation.shape[1] // 2
    even = correlation[:, : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    is_end = pairs <= 0
    is_end[:, -1] = True
    end = is_end.argmax(1)
    total = (np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < end[:, None])).sum(1)
    # The next even lag steadies the estimate for antithetic chains.
    rows = np.arange(len(end))
    last = np.where(pairs[rows, end] < 0, even[rows, end].clip(min=0), even[rows, end])
    return 2 * total - 1 + last


def _effective(size: int, time: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.where(variance > 0, size / np.maximum(time, 1 / np.log10(size)), size)
