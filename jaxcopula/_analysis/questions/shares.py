"""A share in the sample, with an interval that holds for a few rows too."""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxcopula._data.dataset import Dataset

SAMPLE = ["sample", "sample_lower_95", "sample_upper_95"]


def sample_share(
    dataset: Dataset, hits: Float[np.ndarray, " row"], tries: Float[np.ndarray, " row"]
) -> list[float]:
    """The ratio of the weighted totals, and Wilson's interval at the effective number of tries."""
    hits, tries = dataset.weights * hits, dataset.weights * tries
    if not tries.sum() > 0:
        return [np.nan] * 3
    share = min(hits.sum() / tries.sum(), 1.0)
    count = tries.sum() ** 2 / (tries @ dataset.weights)
    design = dataset.design
    if not design.is_simple:
        misses = (hits - share * tries)[:, None]
        if (by_row := (misses**2).sum()) > 0:
            count /= max((design.deviations(design.totals(misses)) ** 2).sum() / by_row, 1.0)
    pull = (design.widening * special.ndtri(0.975)) ** 2 / count
    reach = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    ends = (share + pull / 2 + np.array([-reach, reach])) / (1 + pull)
    return [share, *ends.clip(0, 1)]
