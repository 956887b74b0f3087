"""`copula="auto"` with default MCMC on real tables, and its checks beside the paper's mixture."""

import time
import warnings

import pandas as pd

import jaxcopula as jc
from benchmarks.common import real_table, report, sized

PAPER = "gaussian+clayton+gumbel"
CASES = sized(
    [("psid_women", PAPER), ("psid_women", "auto"), ("cps1", "auto")], [("psid_women", "clayton")]
)
# The chance of a zero after a zero is one less the second, so their intervals hold together.
LEAST_HELD = {"shorrocks": 10, "zero_to_positive": 9}


def main() -> None:
    warnings.simplefilter("ignore", jc.FitWarning)
    rows, targets = {}, {}
    for name, copula in CASES:
        start = time.process_time()
        fit = jc.fit(real_table(name), copula=copula, progress=True)
        facts, checks = fit.diagnostics, fit.checks().dropna(subset="sample")
        row = {"processor minutes": (time.process_time() - start) / 60, "R-hat": facts["max_r_hat"]}
        if copula == "auto":
            targets[f"{name}: {fit.spec} converges, with R-hat"] = row["R-hat"], fit.converged
        for measure, least in LEAST_HELD.items() if name == "psid_women" else ():
            part = checks.loc[measure]
            held = (~part["flagged"]).sum()
            row |= {f"{measure}, {key}": part[key].mean() for key in ("sample", "mean")}
            met = held >= least if copula == "auto" else None
            targets[f"{name}: of {len(part)} values of {measure}, {fit.spec} holds"] = held, met
        rows[name, fit.spec] = row
        print(fit, row, targets, facts, sep="\n", flush=True)
    table = pd.DataFrame(rows).T.rename_axis(["table", "model"])
    report("chosen", table, targets, plotted=["processor minutes"])


if __name__ == "__main__":
    main()
