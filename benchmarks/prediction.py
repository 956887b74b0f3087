"""`copula="auto"` against pyvinecopulib's vines, by five-fold held-out score on real tables.

Row i is in fold i mod 5. Both sides get the same bounds, from the training rows' margins, and the
search is made afresh in every fold. The last fold's winner is fitted once more, now compiled, to
time it beside the parametric vine.
"""

import time
import warnings

import numpy as np
import pandas as pd
import pyvinecopulib as pv

import jaxcopula as jc
from benchmarks.common import real_table, report, sized

FOLDS = sized(range(5), range(1))
LEADS = sized({"psid_women": 0.8, "cps1": 0.05}, {"cps1": 0.05})
VINES = {
    "parametric vine": {"family_set": pv.families.parametric, "selection_criterion": "bic"},
    "kernel vine": {"family_set": [pv.families.tll]},
}


def vine_table(fit: jc.Fit, frame: pd.DataFrame) -> np.ndarray:
    """The fit's own upper bounds, followed by its lower ones."""
    pairs = zip(fit._run.columns, frame.to_numpy().T, strict=True)
    lower, upper, _ = np.array([column.margin.bounds(x, x) for column, x in pairs]).swapaxes(0, 1)
    return np.vstack([upper, lower]).T


def one_fold(train: pd.DataFrame, test: pd.DataFrame) -> tuple[dict[str, tuple], str]:
    """Each tool's scores and seconds, and the model that was chosen."""
    start = time.perf_counter()
    fit = jc.fit(train, copula="auto", method="ml", search_seconds=sized(300, 20))
    seconds = time.perf_counter() - start
    found = {"auto": (fit.score(test).to_numpy(), seconds)}
    types = ["d" if atoms else "c" for atoms in fit.margins["atoms"]]
    for name, controls in VINES.items():
        start, controls = time.perf_counter(), pv.FitControlsVinecop(**controls)
        vine = pv.Vinecop.from_data(vine_table(fit, train), controls=controls, var_types=types)
        seconds = time.perf_counter() - start
        found[name] = vine.logpdf(vine_table(fit, test)), seconds
    print(fit.spec, {k: (round(x.mean(), 4), round(t)) for k, (x, t) in found.items()}, flush=True)
    return found, fit.spec


def main() -> None:
    warnings.simplefilter("ignore", jc.FitWarning)
    rows, targets = {}, {}
    for name, lead in LEADS.items():
        frame = real_table(name)[: sized(None, 2000)]
        splits = [(frame[frame.index % 5 != k], frame[frame.index % 5 == k]) for k in FOLDS]
        folds, specs = zip(*(one_fold(*split) for split in splits), strict=True)
        scores = {tool: np.concatenate([fold[tool][0] for fold in folds]) for tool in folds[0]}
        for tool, own in scores.items():
            gaps = scores["auto"] - own
            rows[name, tool] = {
                "score": own.mean(),
                "auto's lead": gaps.mean(),
                "its error": gaps.std() / len(gaps) ** 0.5,
                "seconds a fold": np.mean([fold[tool][1] for fold in folds]),
            }
        start = time.perf_counter()
        jc.fit(splits[-1][0], copula=specs[-1], method="ml")
        ratio = folds[-1]["parametric vine"][1] / (time.perf_counter() - start)
        ahead = min(rows[name, vine]["auto's lead"] for vine in VINES)
        targets[f"{name}: nats a row over the better vine, {lead} or more"] = ahead, ahead >= lead
        targets[f"{name}: the parametric vine's time over {specs[-1]}'s, above 1"] = (
            ratio,
            ratio > 1,
        )
    table = pd.DataFrame(rows).T.rename_axis(["table", "tool"])
    report("prediction", table, targets, "pyvinecopulib", plotted=["score", "seconds a fold"])


if __name__ == "__main__":
    main()
