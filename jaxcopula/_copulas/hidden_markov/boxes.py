"""A few boxes in a few periods, with each bound found on the latent scale to the last digit."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcopula._cells.cells import Cells, Kind
from jaxcopula._copulas.elliptical.distributions import Scores, to_scores
from jaxcopula._copulas.hidden_markov.chain import Chain, leaving
from jaxcopula._numerics import normal, truncated
from jaxcopula._numerics.arrays import Pair
from jaxcopula._numerics.mixed_normal import MixedNormal


def log_boxes(chain: Chain, columns: Int[Array, " named"], cells: Cells) -> Float[Array, " row"]:
    periods = jnp.array(chain.times)[columns]
    of_column = jax.vmap(_ratios, (None, 0, 1, 1))
    ratios = of_column(
        chain, chain.marginals()[periods], to_scores(cells), cells.kind == Kind.POINT
    )

    def step(before: Array, period: Array) -> Pair:
        own = jnp.where((periods == period)[:, None, None, None], ratios, 1.0).prod(0) * before
        total = own.sum((0, 1))
        moved = jnp.einsum(
            "ab,arn->brn", leaving(chain.move, period), own / total, precision="highest"
        )
        return (moved[:, :, None] * leaving(chain.switch, period)[..., None]).sum(1), jnp.log(total)

    start = jnp.broadcast_to(chain.first[..., None], ratios.shape[1:])
    return jax.lax.scan(step, start, chain.periods)[1].sum(0) + cells.log_width.sum(1)


def _ratios(
    chain: Chain, chances: Float[Array, "level regime"], scores: Scores, is_point: Array
) -> Float[Array, "level regime row"]:
    """Each cell's chance in each state, over its chance alone."""
    centres = chain.levels[:, None] + chain.offsets
    noise = jnp.broadcast_to(chain.noise, centres.shape)
    law = MixedNormal(chances.ravel(), centres.reshape(-1, 1, 1), noise.reshape(-1, 1, 1))
    lower, upper = jnp.split(law.quantile(jnp.append(scores.lower, scores.upper)[None])[0], 2)
    end = truncated.far(lower)
    low = jnp.where(scores.has_lower, chain.standardised(lower), -end)
    high = jnp.where(scores.has_upper, chain.standardised(upper), end)
    masses = truncated.log_mass(truncated.Interval(low, high, jnp.maximum(high - low, 1e-300)))
    logs = jnp.where(is_point, normal.log_pdf(high) - jnp.log(noise)[..., None], masses)
    alone = jax.nn.logsumexp(logs, (0, 1), b=chances[..., None])
    return jnp.exp(jnp.minimum(logs - alone, 700.0))
