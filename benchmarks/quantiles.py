"""Predicted quantiles and atoms' chances on held-out rows, beside gradient boosting.

Each column is predicted from all the others. In each fold `copula="auto"` chooses its model from
the training rows alone. Scikit-learn's two boosters have their default settings, and one fit for
each column and level.
"""

import time
import warnings

import numpy as np
import pandas as pd
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor

import jaxcopula as jc
from benchmarks.cases import Record, choose
from benchmarks.common import machine, real_table, sized

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
FOLDS = sized({"psid_women": 5, "cps1": 2}, {"psid_women": 2})
MODEL = sized("auto", "gaussian(panel)")
MOST_GAP = 0.02
BOOSTERS = {
    "boosting": lambda level: GradientBoostingRegressor(loss="quantile", alpha=level),
    "histogram boosting": lambda level: HistGradientBoostingRegressor("quantile", quantile=level),
}


def by_copula(fit: jc.Fit, held_out: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """The quantiles (row, column, level); and for each cell and atom, its chance and whether it
    came true."""
    quantiles, atoms = [], []
    for name, seen in held_out.items():
        found = fit.predict(held_out, name, LEVELS, progress=False)
        quantiles.append(found.iloc[:, 1 : 1 + len(LEVELS)])
        listed = fit.margins.loc[name, "atoms"]
        for atom, (_, chance) in zip(listed, found.iloc[:, 1 + len(LEVELS) :].items(), strict=True):
            atoms.append(pd.DataFrame({"chance": chance, "came": seen == atom["value"]}))
    return np.stack(quantiles, axis=1), pd.concat(atoms)


def by_booster(booster: str, training: pd.DataFrame, held_out: pd.DataFrame) -> np.ndarray:
    def predicted(name: str, level: float) -> np.ndarray:
        model = BOOSTERS[booster](level).set_params(random_state=0)
        model.fit(training.drop(columns=name), training[name])
        return model.predict(held_out.drop(columns=name))

    return np.transpose([[predicted(name, u) for u in LEVELS] for name in training], (2, 0, 1))


def pinball(quantiles: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Each row's mean loss."""
    misses = seen[..., None] - quantiles
    return np.maximum(LEVELS * misses, (LEVELS - 1) * misses).mean((1, 2))


def level_gap(quantiles: np.ndarray, seen: np.ndarray) -> float:
    """The furthest that a level lies from the share of cells under its quantile. A quantile at
    either end of its column is left out, since an atom there holds many levels at once."""
    is_inside = (quantiles > seen.min(0)[:, None]) & (quantiles < seen.max(0)[:, None])
    under = (np.sign(quantiles - seen[..., None]) + 1) / 2
    return abs((under * is_inside).sum((0, 1)) / is_inside.sum((0, 1)) - LEVELS).max()


def atom_gap(atoms: pd.DataFrame) -> float:
    """The mean gap between chance and frequency, over ten even bins of the chance."""
    bins = atoms.groupby((10 * atoms["chance"]).astype(int).clip(upper=9).to_numpy())
    return (bins["chance"].sum() - bins["came"].sum()).abs().sum() / len(atoms)


def measure(table: str, record: Record) -> None:
    frame = real_table(table)
    fold = np.random.default_rng(0).permutation(len(frame)) % FOLDS[table]
    found = {name: np.empty((*frame.shape, len(LEVELS))) for name in ["copula", *BOOSTERS]}
    seconds = dict.fromkeys(found, 0.0)
    atoms = []
    for number in range(FOLDS[table]):
        training, held_out = frame[fold != number], frame[fold == number]
        for name in found:
            start = time.perf_counter()
            if name == "copula":
                fit = jc.fit(training, copula=MODEL, method="ml")
                print(f"{table}, fold {number + 1}: {fit.spec}", flush=True)
                found[name][fold == number], own = by_copula(fit, held_out)
                atoms.append(own)
            else:
                found[name][fold == number] = by_booster(name, training, held_out)
            seconds[name] += time.perf_counter() - start

    seen = frame.to_numpy()
    losses = {name: pinball(own, seen) for name, own in found.items()}
    gaps = {name: level_gap(own, seen) for name, own in found.items()}
    of_atoms = atom_gap(pd.concat(atoms))
    for name in found:
        figures = {"pinball": losses[name].mean(), "level gap": gaps[name]}
        figures |= {"atom gap": of_atoms} if name == "copula" else {}
        record.add(f"{table}, {name}", figures | {"seconds": seconds[name]})
    for what, gap in ("levels", gaps["copula"]), ("atoms", of_atoms):
        record.judge(f"{table}: gap of the {what}, at most {MOST_GAP}", gap, gap <= MOST_GAP)
    best = losses[min(BOOSTERS, key=lambda name: losses[name].mean())]
    ratio = losses["copula"].mean() / best.mean()
    error = (losses["copula"] - best).std() / len(best) ** 0.5 / best.mean()
    target = f"{table}: pinball loss over the better booster's, with error {error:.2g}"
    is_panel = table == "psid_women"
    record.judge(
        target + (", at most 1" if is_panel else ""), ratio, ratio <= 1 if is_panel else None
    )


def main() -> None:
    warnings.simplefilter("ignore", jc.FitWarning)
    record = Record("quantiles", machine("scikit-learn"))
    for table in choose("quantiles", FOLDS, quick="psid_women"):
        measure(table, record)
    record.show()


if __name__ == "__main__":
    main()
