"""Put one question to a saved run, under whichever jaxcopula is on the path, and time it.

Its arguments are the run, the question as JSON, and a file for the times of its calls.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import pandas as pd

import jaxcopula as jc


def main() -> None:
    warnings.simplefilter("ignore")
    run, question, answer = sys.argv[1:]
    asked = json.loads(question)
    fit = jc.load(run)
    seconds = []
    for _ in range(asked["calls"]):
        if "table" in asked:
            frame = pd.read_csv(asked["table"])
            start = time.perf_counter()
            mean = fit.predict(frame, asked["column"], progress=False)["mean"].mean()
        else:
            start = time.perf_counter()
            mean = fit.probability(asked["box"], asked["given"])["mean"]
        seconds.append(time.perf_counter() - start)
    Path(answer).write_text(json.dumps({"seconds": seconds, "mean": mean}))


if __name__ == "__main__":
    main()
