"""Tables that are mostly discrete: simulated ones, made with NumPy alone, and real ones by name."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.common import DATA_FLAG, real_table, sized

REAL = ("psid_women", "cps1", "rwm5yr", "bfi")
MIXED = tuple(f"mixed{seed}" for seed in range(10))


def mixed(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A table of Zhao and Udell's task (2020), and its nearly singular correlation matrix."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(15, 15))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    u = special.ndtr(rng.normal(size=(2000, 15)) @ root.T)
    x = np.hstack([-np.log1p(-u[:, :5]), u[:, 5:10] > 0.5, np.floor(5 * u[:, 10:])])
    return np.where(rng.random(x.shape) < 0.3, np.nan, x), root @ root.T


def rain() -> np.ndarray:
    """Like thirty years of daily rain at twenty neighbouring stations: two thirds are zeros."""
    rng = np.random.default_rng(0)
    weather = rng.normal(size=(11_000, 1))
    local = rng.normal(size=(11_000, 20))
    return np.maximum(0.9 * weather + 0.19**0.5 * local - 0.5, 0)


def is_at_hand(name: str) -> bool:
    return name not in REAL or bool(os.environ.get(DATA_FLAG))


def write(name: str, folder: Path) -> Path:
    """A CSV file of the table, or with `--quick` of a corner of it."""
    if name in REAL:
        frame = real_table(name)
    else:
        values = rain() if name == "rain" else mixed(MIXED.index(name))[0]
        frame = pd.DataFrame(values).add_prefix("x")
    path = folder / f"{name}.csv"
    sized(frame, frame.iloc[:300, :3]).to_csv(path, index=False)
    return path
