"""The bootstrap's intervals beside MCMC's, for the search's choices on real tables."""

import time
import warnings

import pandas as pd

import jaxcopula as jc
from benchmarks.cases import Record, choose
from benchmarks.common import real_table, sized

MODELS = {"psid_women": "hidden_markov(regimes=5)", "cps1": "normal_mixture(components=6)"}
METHODS = {"bootstrap": {"draws": sized(200, 40)}, "mcmc": {"chains": 2, "draws": sized(800, 10)}}
OF_DEPENDENCE = (
    *("spearman", "kendall", "shorrocks", "transition", "zero_to_positive", "positive_to_zero"),
    *("foster_headcount", "foster_1"),
)
MOST_RATIO, MOST_GAP = 1.25, 0.5


def measures_by(method: str, name: str, record: Record) -> pd.DataFrame:
    start = time.process_time()
    fit = jc.fit(real_table(name), copula=MODELS[name], method=method, **METHODS[method])
    facts = ("max_r_hat", "min_ess_bulk", "unconverged_replicates", "other_mode_replicates")
    found = {key: value for key, value in fit.diagnostics.items() if key in facts}
    record.add(f"{name}, {method}", found | {"processor s": time.process_time() - start})
    print(fit.summary().iloc[:20, :4].round(4), flush=True)
    return fit.measures()


def main() -> None:
    warnings.simplefilter("ignore", jc.FitWarning)
    record = Record("agreement")
    for name in choose("agreement", MODELS, "psid_women"):
        ours, theirs = (measures_by(method, name, record) for method in METHODS)
        width, wanted = (each["upper_95"] - each["lower_95"] for each in (ours, theirs))
        compared = {
            "width over MCMC's": width / wanted,
            "gap in sds": abs(ours["mean"] - theirs["mean"]) / (wanted / 3.92),
        }
        medians = pd.DataFrame(compared).groupby("measure").median()
        for measure, (ratio, gap) in medians.filter(OF_DEPENDENCE, axis=0).iterrows():
            record.add(f"{name}, {measure}", medians.loc[measure].to_dict())
            target = f"{name}, {measure}: median width over MCMC's, within {MOST_RATIO} times"
            record.judge(target, ratio, 1 / MOST_RATIO < ratio < MOST_RATIO)
            target = f"{name}, {measure}: median gap of the means in sds, under {MOST_GAP}"
            record.judge(target, gap, gap < MOST_GAP)
    record.show()


if __name__ == "__main__":
    main()
