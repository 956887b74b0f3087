"""A sweep of the paper-size panel on one core, against its special functions at their cheapest."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.common import best_time, paper_panel, pin_to_one_core, report, sized

_SIZE, _REPEATS = 4096, 200
_COMPONENTS, _CANDIDATES = 3, 2
_MIXINGS = 3  # gradients for the thetas and weights, which also draw the indicators


def cost(function: Callable[..., object]) -> float:
    """Seconds for one element, in a loop on an array that stays in the cache."""
    import jax

    start = np.linspace(0.05, 0.95, _SIZE)

    def repeat(x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, _REPEATS, lambda _, y: function(x + 1e-9 * y), x)

    run = jax.jit(repeat)
    return best_time(lambda: run(start), repeats=10)[0] / (_SIZE * _REPEATS)


def main() -> None:
    pin_to_one_core()
    import jax
    import jax.numpy as jnp
    from jax.scipy import special

    import jaxcopula as jc
    from jaxcopula._numerics import elementary, normal

    jax.config.update("jax_enable_x64", True)
    frame = paper_panel()
    rows, drawn = len(frame), _CANDIDATES * int((frame == 0).sum().sum())
    ways = {
        "normal tail": (
            drawn,
            [special.ndtr, lambda x: normal.scaled_tail(x) * jnp.exp(-x * x / 2)],
        ),
        "normal quantile": (drawn, [special.ndtri, lambda x: normal.tail_quantile(-1 - x)]),
        "log": (2 * drawn + _MIXINGS * rows, [jnp.log, elementary.log]),
        "exp": ((_MIXINGS * _COMPONENTS + 2) * rows, [jnp.exp]),
    }
    table = pd.DataFrame(
        {name: {"calls": n, "ns": 1e9 * min(map(cost, each))} for name, (n, each) in ways.items()}
    ).T.rename_axis("function")
    table["ms"] = table["calls"] * table["ns"] / 1e6
    floor = table["ms"].sum()
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        facts = jc.fit(frame, chains=1, draws=sized(3000, 500)).diagnostics
    table.loc["a whole sweep", "ms"] = sweep = 1e3 * facts["seconds"]["stepping"] / facts["sweeps"]
    report("floor", table, {"a sweep over its floor": (sweep / floor, None)}, plotted=["ms"])


if __name__ == "__main__":
    main()
