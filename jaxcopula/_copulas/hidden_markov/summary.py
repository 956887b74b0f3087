"""What a hidden Markov fit reports: quantities that depend on no label, location or scale."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxcopula._copulas.hidden_markov.chain import Chain
from jaxcopula._numerics import normal

_LARGE = 0.5  # a large change of level, in its standard deviations


def quantities(chain: Chain) -> dict[str, Array]:
    """Of the step from each period to the next, averaged over the panel.

    Regime 1 is the lowest. The others follow from the calmest to the noisiest.
    """
    marginals = chain.marginals()
    chances = marginals.mean(0)
    by_step = marginals if len(chain.move) > 1 else chances[None]
    x = chain.levels
    pairs = by_step.sum(2)[..., None] * chain.move
    moved = chain.move.mT @ by_step
    others = 1 - jnp.eye(len(chain.noise))
    switching = (moved[..., None] * chain.switch * others).sum((1, 3))  # (step, regime)
    found, unit = _of_level(x, pairs.mean(0))
    if len(chain.move) > 1:
        for end, step in ("first", 0), ("last", -2):  # the very last step leaves the panel
            own = _of_level(x, pairs[step])[0]
            found |= {f"{name}_{end}": own[name] for name in ("persistence", "shock_size")}
            if len(others) > 1:
                found[f"switching_{end}"] = switching[step].sum()
    centres = x[:, None] + chain.offsets
    spreads = jnp.hypot(chain.noise[:, None, None], chain.noise)
    ranks = (normal.tails((centres[..., None, None] - centres) / spreads)[0] * chances).sum((2, 3))
    shares = chances.sum(0)
    own = {
        "share": shares,
        "duration": shares / switching.mean(0),
        "rank": (chances * ranks).sum(0) / shares,
        "noise": chain.noise / unit,
    }
    if len(shares) == 1:
        return found | {"regime_1_noise": own["noise"][0]}
    order = jnp.argsort(jnp.where(own["rank"] == own["rank"].min(), 0, chain.noise))
    own = jax.tree.map(lambda values: values[order], own)
    return found | {f"regime_{k + 1}_{n}": own[n][k] for k in range(len(shares)) for n in own}


def _of_level(x: Array, pairs: Array) -> tuple[dict[str, Array], Array]:
    """From the chances of each pair of levels in turn. Also the level's standard deviation."""
    before, after = x - pairs.sum(1) @ x, x - pairs.sum(0) @ x
    variance = pairs.sum(1) @ before**2
    covariance = before @ pairs @ after
    unit = variance**0.5
    changes = jnp.abs(x - x[:, None])
    # The ramp keeps the chance continuous in the parameters, although the changes are on a grid.
    large = jnp.clip((changes - _LARGE * unit) / (x[1] - x[0]) + 0.5, 0, 1)
    found = {
        "persistence": covariance / jnp.sqrt(variance * (pairs.sum(0) @ after**2)),
        "shock_size": (pairs * changes).sum() / unit,
        "large_shock": (pairs * large).sum(),
    }
    return found, unit


def _drift_in_words(means: Mapping[str, float]) -> str:
    def span(name: str, style: str) -> str:
        return f"from {means[f'{name}_first']:{style}} to {means[f'{name}_last']:{style}}"

    text = (
        f"Those are averages. Along the panel the correlation goes {span('persistence', '.3f')}, "
        f"and the average move {span('shock_size', '.2f')}."
    )
    if "switching_first" in means:
        text += f" The chance of changing regime goes {span('switching', '.0%')}."
    return text


def in_words(means: Mapping[str, float], regimes: int) -> list[str]:
    persistence = min(max(means["persistence"], 1e-9), 1 - 1e-9)
    half_life = float(jnp.log(0.5) / jnp.log(persistence))
    lines = [
        f"Each unit has a lasting level. Its correlation from one period to the next is "
        f"{persistence:.3f}, so a lead halves in about {half_life:.3g} periods.",
        f"In a period the level moves by {means['shock_size']:.2f} of its standard deviation on "
        f"average, and by over {_LARGE:g} with a chance of {means['large_shock']:.1%}.",
    ]
    if "persistence_first" in means:
        lines.append(_drift_in_words(means))
    for name in (f"regime_{k + 1}" for k in range(regimes)):
        noise = f"{means[f'{name}_noise']:.2f} of the level's standard deviation"
        if regimes == 1:
            return [*lines, f"The passing noise around the level is {noise}."]
        lines.append(
            f"{name.replace('_', ' ').capitalize()} holds {means[f'{name}_share']:.0%} of the "
            f"cells, and a spell in it lasts {means[f'{name}_duration']:.1f} periods. Its cells "
            f"lie at percentile {100 * means[f'{name}_rank']:.0f} on average, with passing noise "
            f"of {noise}."
        )
    return lines
