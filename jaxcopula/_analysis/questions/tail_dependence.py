"""How often two columns lie in their tails together, under the copula and in the sample."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcopula._analysis.questions.arguments import read_column, read_levels
from jaxcopula._analysis.questions.boxes import Boxes, log_chances
from jaxcopula._analysis.questions.ensemble import ESTIMATE, Ensemble
from jaxcopula._analysis.questions.shares import SAMPLE, sample_share
from jaxcopula._cells.cells import Kind
from jaxcopula._errors import InputError
from jaxcopula._numerics.logspace import Prob
from jaxcopula._runs.run import Run

TAILS = "lower", "upper"
_MOST_UNSURE = 0.25  # the share of a tail that may come from cells which lie only partly in it
_MOST_RESULTS = 10**8  # over all draws


def tail_dependence(ensemble: Ensemble, levels: object, pairs: object) -> pd.DataFrame:
    run = ensemble.run
    inner = read_levels("levels", levels, least=0.5)
    chosen = _read_pairs(run, pairs)
    if 2 * len(inner) * len(chosen) * len(ensemble) > _MOST_RESULTS:
        raise InputError(f"{len(chosen)} pairs of columns are too many. List some in `pairs`.")
    cells = run.dataset.cells(run.dataset.data, run.central[run.template.size :])
    tails = {}
    for j in np.unique(chosen):
        lower, upper = (np.array(end, float)[..., j] for end in (cells.lower, cells.upper))
        is_seen = (cells.kind[:, j] != Kind.MISSING) & ~np.isnan(run.values[:, j])
        spans = np.exp([lower[0], upper[0]]), np.exp([upper[1], lower[1]])  # from each tail's end
        tails[j] = [_Tail(span, is_seen, 1 - level) for span in spans for level in inner]

    model = _of_model(
        ensemble, chosen, np.array([[[x.share for x in tails[j]] for j in pair] for pair in chosen])
    )
    sample = [
        _in_sample(run, *both) for a, b in chosen for both in zip(tails[a], tails[b], strict=True)
    ]
    names = [column.name for column in run.columns]
    labels = [
        (names[a], names[b], *rest) for a, b in chosen for rest in itertools.product(TAILS, inner)
    ]
    index = pd.MultiIndex.from_tuples(labels, names=["column_a", "column_b", "tail", "level"])
    found = pd.DataFrame(np.c_[ensemble.summary(model).T, sample], index, [*ESTIMATE, *SAMPLE])
    is_apart = found["sample_lower_95"] > found["upper_95"]
    is_apart |= found["sample_upper_95"] < found["lower_95"]
    return found.assign(flagged=is_apart & ~any(column.spec.is_truncated for column in run.columns))


def _read_pairs(run: Run, pairs: object) -> list[tuple[int, int]]:
    if len(run.dataset.ordered) < 2:
        raise InputError("Tail dependence needs two columns that have an order. Fit more columns.")
    if pairs is None:
        return list(itertools.combinations(run.dataset.ordered, 2))
    listed = list(pairs) if isinstance(pairs, Iterable) else []
    found = []
    for pair in listed or [pairs]:
        places = [read_column(run, x) for x in pair] if isinstance(pair, list | tuple) else []
        if len(places) != 2 or places[0] == places[1]:
            raise InputError(
                f"`pairs` must list pairs of columns, as in [('a', 'b')], not {pairs!r}."
            )
        found.append((places[0], places[1]))
    return list(dict.fromkeys(found))


class _Tail:
    """The `share` of a column that lies at one end, and how much of each cell lies in it.

    `spans` are the cells' bounds, measured from that end. An atom is never split: it is taken
    whole if it reaches the end, and is otherwise left out.
    """

    def __init__(
        self, spans: Float[np.ndarray, "2 row"], is_seen: np.ndarray, share: float
    ) -> None:
        near, far = spans
        is_cut = is_seen & (near < share - 1e-12) & (share + 1e-12 < far)
        if is_cut.any():
            start, stop = near[is_cut].min(), far[is_cut].max()
            is_inside = is_seen & (far > start + 1e-12) & (near < stop - 1e-12)
            if np.ptp(spans[:, is_inside], axis=1).max() < 1e-9:
                share = start if start > 0 else stop
        self.share = share
        self.is_seen = is_seen
        with np.errstate(all="ignore"):
            self.parts = np.where(
                far > near, ((share - near) / (far - near)).clip(0, 1), far <= share
            )
        unsure = self.parts[is_seen & (self.parts > 1e-6) & (self.parts < 1 - 1e-6)].sum()
        self.is_told = unsure <= _MOST_UNSURE * self.parts[is_seen].sum()


def _of_model(
    ensemble: Ensemble, pairs: list[tuple[int, int]], shares: Float[np.ndarray, "pair 2 box"]
) -> Float[np.ndarray, "draw result"]:
    """The first half of the boxes are in the lower tail."""
    shares = shares.swapaxes(1, 2)
    is_lower = (np.arange(shares.shape[1]) < shares.shape[1] // 2)[:, None]
    with np.errstate(divide="ignore"):
        inside, outside = np.log(shares), np.log1p(-shares)
    lower = np.where(is_lower, -np.inf, outside), np.where(is_lower, 0.0, inside)
    upper = np.where(is_lower, inside, 0.0), np.where(is_lower, outside, -np.inf)
    shape = len(ensemble), *shares.shape
    start, stop = (Prob._make(np.broadcast_to(log, shape) for log in end) for end in (lower, upper))
    logs = log_chances(ensemble, ensemble.free, pairs, Boxes(start, stop, np.zeros(2, bool))).logs
    return np.exp(logs - inside.mean(2)).reshape(len(ensemble), -1)


def _in_sample(run: Run, a: _Tail, b: _Tail) -> list[float]:
    has_both = a.is_seen & b.is_seen & a.is_told & b.is_told
    first, second = (np.where(has_both, tail.parts, 0.0) for tail in (a, b))
    sizes = [run.dataset.weights @ parts for parts in (first, second)]
    tries = (first + second) * np.sqrt(np.prod(sizes)) / max(sum(sizes), 1e-300)
    return sample_share(run.dataset, first * second, tries)
