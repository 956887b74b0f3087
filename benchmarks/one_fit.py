"""One fit's times and held-out scores: `python -P one_fit.py TABLE HELD_OUT OPTIONS ANSWER`.

It is run as a script and uses public names alone, so that it can time any checkout.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import jaxcopula as jc


def measure(table: str, held_out: str, options: dict[str, Any]) -> dict[str, Any]:
    start = time.perf_counter()
    fit = jc.fit(pd.read_csv(table), **options)
    found = {"model": fit.spec, "fit, s": time.perf_counter() - start}
    if "search" in fit.diagnostics:
        found["search, s"] = sum(trial["seconds"] for trial in fit.diagnostics["search"])
        found["scores"] = fit.score(pd.read_csv(held_out)).tolist()
    else:
        found["sampling, s"] = fit.diagnostics["seconds"]["sampling"]
    return found


if __name__ == "__main__":
    table, held_out, options, answer = sys.argv[1:]
    warnings.simplefilter("ignore", jc.FitWarning)
    Path(answer).write_text(json.dumps(measure(table, held_out, json.loads(options))))
