"""The default sampler as a BlackJAX algorithm, for use in a program's own loop."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.typing import ArrayLike

from jaxcopula._cells.cells import Cells, check_shape
from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.functions import from_free
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.spec import family_name
from jaxcopula._copulas.survival import Survival
from jaxcopula._devices.layout import Layout
from jaxcopula._devices.processes import find_devices, local_device
from jaxcopula._errors import InputError
from jaxcopula._mcmc.chains import Chains
from jaxcopula._mcmc.setup import set_up
from jaxcopula._numerics.arrays import as_float, float_type, is_concrete
from jaxcopula._posterior.objective import Objective
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._validate import check_count


def gibbs(
    copula: Copula, cells: Cells, *, prior: Mapping[str, object] | None = None, seed: int = 0
) -> SamplingAlgorithm:
    """The default sampler as a pair of pure functions, for your own loop.

    This call finds the posterior's mode and tunes the moves, so make it once, outside `jit`.

    Parameters
    ----------
    copula
        Any copula of the form to be sampled.
    cells
        The table.
    prior, seed
        As in `fit`. The seed serves the search and the tuning.

    Returns
    -------
    blackjax.base.SamplingAlgorithm
        `init(position)` takes a free vector (see `to_free`), or nothing to start at the mode.
        `step(key, state)` returns the next state, whose `position` is a free vector, and an info
        with the moves' `acceptance` rates and a count of `divergent` trajectories.

    Examples
    --------
    >>> u = jc.Clayton(2.0).sample(jax.random.key(0), 300, 2)
    >>> sampler = jc.gibbs(jc.Clayton(1.0), jc.Cells.from_bounds(u, u))
    >>> state, info = sampler.step(jax.random.key(1), sampler.init())
    >>> print(jc.from_free(jc.Clayton(1.0), state.position)[0].theta.round())
    2.0
    """
    check_count("seed", seed, least=0)
    if not (isinstance(cells, Cells) and is_concrete((copula, cells))):
        raise InputError(
            "gibbs takes a copula and jaxcopula.Cells, and must be called outside jit."
        )
    check_shape(cells)
    template = copula if isinstance(copula, Mixture) else Mixture([copula], [1.0])
    for part in template.components:
        _check_component(part)
    template.check_dim(cells.shape[1])
    if template.traits.needs_float64 and float_type() != np.float64:
        raise InputError("A family of your own needs float64. Turn on JAX's `jax_enable_x64`.")
    names = [family_name(part) for part in template.components]
    chunked = ChunkedCells.of(cells)
    layout = Layout([local_device(find_devices(None))], chains=2)
    posterior = Posterior.build(template, chunked, Prior.resolve(prior, names, template))
    setup = set_up(Objective(posterior, chunked), "auto", layout, seed)
    chains = Chains(setup.sampler, setup.starts, seed, layout)
    chains.warm_up()
    sampler = jax.device_put(chains.sampler)

    def init(position: ArrayLike | None = None, rng_key: Array | None = None) -> Any:
        free = as_float(setup.modes[0].position if position is None else position)
        from_free(template, free)  # checks the shape
        return jax.device_put(sampler.init(free))

    return SamplingAlgorithm(init, lambda key, state: _step(sampler, key, state))


def _check_component(part: Copula) -> None:
    if isinstance(part, Mixture):
        raise InputError("gibbs cannot sample a mixture of mixtures. List all components in one.")
    while isinstance(part, Survival):
        part = part.base
        if isinstance(part, Mixture):
            raise InputError(
                "gibbs cannot sample the survival copula of a mixture. Put Survival inside the "
                "mixture, around each component, which is the same copula."
            )


@jax.jit
def _step(sampler: Any, key: Array, state: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return sampler.step(key, state)
