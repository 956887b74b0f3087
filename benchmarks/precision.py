"""The error of a row's log-likelihood in float32, against float64, over `max(1, |value|)`.

Rows have six cells of every kind, from points to intervals 1e-9 wide, and do not come from the
copula, so that under strong dependence most lie far in its tails.
"""

import jax
import numpy as np
import pandas as pd

import jaxcopula as jc
from benchmarks.common import report
from tests import reference

MAKERS = {
    "gaussian": (lambda rho: jc.Gaussian(rho + (1 - rho) * np.eye(6)), (0.05, 0.7, 0.99)),
    "student_t": (lambda rho: jc.StudentT(rho + (1 - rho) * np.eye(6), 4.0), (0.05, 0.7, 0.99)),
    "clayton": (jc.Clayton, (0.01, 2.0, 20.0)),
    "gumbel": (jc.Gumbel, (1.01, 2.0, 11.0)),
    "frank": (jc.Frank, (0.05, 5.7, 42.0)),
    "joe": (jc.Joe, (1.01, 2.9, 20.0)),
}


def main() -> None:
    lower, upper = reference.random_rows(0, 1000, 6)
    rows = {}
    for name, (make, values) in MAKERS.items():
        for strength, value in zip(("weak", "moderate", "strong"), values, strict=True):
            found = []
            for double in True, False:
                with jax.enable_x64(double):
                    found.append(np.asarray(jc.log_likelihood(make(value), lower, upper), float))
            error = np.abs(found[1] - found[0]) / np.maximum(1, np.abs(found[0]))
            rows[name, strength] = {"median": np.median(error), "worst": error.max()}
    table = pd.DataFrame(rows).T.rename_axis(["family", "dependence"])
    worst = table["worst"].max(skipna=False)
    report(
        "precision", table, {"worst error, under 1e-3": (worst, worst < 1e-3)}, plotted=["worst"]
    )


if __name__ == "__main__":
    main()
