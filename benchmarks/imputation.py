"""Hide a fifth of a real table's cells, and impute them beside gcimpute and scikit-learn.

Every tool draws the same number of completed tables. The CRPS is the fair estimate from those, in
each column's standard deviations. A cell is covered if its rank among the draws, with ties broken
at random, lies in the middle 80%.
"""

import time
import warnings

import numpy as np
import pandas as pd
from gcimpute.gaussian_copula import GaussianCopula
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import jaxcopula as jc
from benchmarks.common import real_table, report, sized

DRAWS = sized(49, 19)
TABLES = sized({"psid_women": None, "cps1": None}, {"cps1": 1000})


def by_jaxcopula(frame: pd.DataFrame) -> np.ndarray:
    return np.array(jc.fit(frame).impute(frame, DRAWS))


def by_gcimpute(frame: pd.DataFrame) -> np.ndarray:
    """With continuous columns. Version 0.0.4 raises an error if one is truncated at its zeros,
    whether that is declared or left to it to find."""
    peer = GaussianCopula(random_state=0)
    peer.fit(frame.to_numpy(copy=True), continuous=list(range(frame.shape[1])))
    return np.moveaxis(peer.sample_imputation(frame.to_numpy(copy=True), num=DRAWS), -1, 0)


def by_chained_equations(frame: pd.DataFrame) -> np.ndarray:
    """Cut off at each column's range, which gives it zeros and top codes and a better CRPS."""
    imputers = (IterativeImputer(sample_posterior=True, random_state=k) for k in range(DRAWS))
    drawn = np.array([imputer.fit_transform(frame) for imputer in imputers])
    return drawn.clip(frame.min().to_numpy(), frame.max().to_numpy())


TOOLS = {"gcimpute": by_gcimpute, "sklearn": by_chained_equations, "jaxcopula": by_jaxcopula}


def assess(drawn: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """From draws (draw, cell)."""
    jitter = np.random.default_rng(1).random(len(truth))
    rank = ((drawn < truth).sum(0) + jitter * ((drawn == truth).sum(0) + 1)) / (DRAWS + 1)
    spread = (2 * np.arange(DRAWS) - DRAWS + 1) @ np.sort(drawn, axis=0) / (DRAWS * (DRAWS - 1))
    return {
        "CRPS": (np.abs(drawn - truth).mean(0) - spread).mean(),
        "coverage": (np.abs(rank - 0.5) < 0.4).mean(),
        "excess of zeros": (drawn == 0).mean() - (truth == 0).mean(),
    }


def main() -> None:
    rows, targets = {}, {}
    for name, length in TABLES.items():
        frame = real_table(name)[:length]
        hidden, unit = np.random.default_rng(0).random(frame.shape) < 0.2, frame.std().to_numpy()
        for tool, impute in TOOLS.items():
            start = time.perf_counter()
            with warnings.catch_warnings(action="default" if tool == "jaxcopula" else "ignore"):
                drawn = impute(frame.mask(hidden))
            found = assess((drawn / unit)[:, hidden], (frame.to_numpy() / unit)[hidden])
            rows[name, tool] = {**found, "seconds": time.perf_counter() - start}
            print(name, tool, rows[name, tool], flush=True)
        crps, covered, zeros, _ = rows[name, "jaxcopula"].values()
        ratio = min(rows[name, peer]["CRPS"] for peer in TOOLS if peer != "jaxcopula") / crps
        targets |= {
            f"{name}: coverage of 80% intervals, 0.77 to 0.83": (covered, 0.77 <= covered <= 0.83),
            f"{name}: error in the share of zeros, within 0.02": (zeros, abs(zeros) <= 0.02),
            f"{name}: the best peer's CRPS over ours, above 1": (ratio, ratio > 1),
        }
    table = pd.DataFrame(rows).T.rename_axis(["table", "tool"])
    report("imputation", table, targets, "gcimpute", "scikit-learn", plotted=["CRPS", "coverage"])


if __name__ == "__main__":
    main()
