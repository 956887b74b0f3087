"""Find the few among many short chains that are stuck, which averages over chains hide.

A short chain may stand still or stay in a tail by chance, all the more if its moves are often
rejected. So each test asks how many would, going by how the other chains behave. All take the
normal scores of ranks, so a skewed parameter is like any other.
"""

import numpy as np
from scipy import special

from jaxcopula._mcmc.mixing import ByParameter, Series

_CHANCE = 1e-5  # of so many stragglers among sound chains, under which they count
_SMALL_STEP = 0.2  # of the usual one
_TAIL = special.ndtri(0.9)
_FAR = 3.5  # standard deviations of the chains' means
_MOST_FREEDOM = 20  # of the t law of those means: rejections give them heavier tails than a normal


def straggler_rhat(scores: Series) -> ByParameter:
    """The R-hat that long chains would have if the same share of them stood still.

    It passes 1.01 when one chain in fifty is stuck.
    """
    shares = [_frozen(scores), _trapped(scores > _TAIL), _trapped(scores < -_TAIL), _far(scores)]
    return 1 / np.sqrt(1 - np.max(shares, axis=0).clip(max=0.99))


def _frozen(scores: Series) -> ByParameter:
    """The share of chains that hardly move."""
    squares = np.diff(scores) ** 2
    by_chain = squares.mean(2)
    small = _SMALL_STEP**2 * by_chain.mean(1, keepdims=True)
    is_frozen = by_chain <= small
    pauses = (squares <= small[..., None]).mean(2)
    staying = _total(pauses, ~is_frozen) / np.maximum((~is_frozen).sum(1), 1)
    return _excess(is_frozen, _chance_of_lasting(staying, scores.shape[2]))


def _trapped(in_tail: Series) -> ByParameter:
    """The share of chains that never leave a tail. Ranks hide how far out in it they are."""
    is_trapped = in_tail.sum(2) == in_tail.shape[2]
    visits = _total(in_tail[..., :-1].sum(2), ~is_trapped)
    stays = _total((in_tail[..., :-1] & in_tail[..., 1:]).sum(2), ~is_trapped)
    lasting = _chance_of_lasting(stays / np.maximum(visits, 1), in_tail.shape[2])
    return _excess(is_trapped, in_tail.mean((1, 2)) * lasting)


def _far(scores: Series) -> ByParameter:
    """The share of chains whose means lie too far from the others' means."""
    means = scores.mean(2)
    chains = means.shape[1]
    low, middle, high = np.quantile(means, special.ndtr([-1, 0, 1]), axis=1, keepdims=True)
    distances = np.sort(2 * np.abs(means - middle) / (high - low))[:, ::-1][:, : chains // 5]
    counts = np.arange(1, distances.shape[1] + 1)
    is_far = distances > _FAR
    chance = np.ones(distances.shape)
    chance[is_far] = 2 * special.stdtr(min(chains / 2, _MOST_FREEDOM), -distances[is_far])
    is_too_many = special.bdtrc(counts - 1, chains, chance) < _CHANCE
    return (counts * is_too_many).max(1, initial=0) / chains


def _total(by_chain: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return (by_chain * chosen).sum(1)


def _chance_of_lasting(staying: np.ndarray, length: int) -> np.ndarray:
    """That a state outlasts a chain, given its chance of outlasting a step. Some places are
    stickier than the average, so only three steps in five are counted."""
    return staying ** (0.6 * (length - 1))


def _excess(is_stuck: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """The share of stuck chains beyond their `chance`, or 0 if luck could explain it."""
    chains = is_stuck.shape[1]
    count = is_stuck.sum(1)
    is_too_many = special.bdtrc(count - 1, chains, chance) < _CHANCE
    return np.where(is_too_many, count / chains - chance, 0.0)
