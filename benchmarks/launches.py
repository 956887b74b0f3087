"""Kernel launches of the main programs on the paper's mixture, compiled for an H100 without one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxcopula as jc
from benchmarks import hlo
from benchmarks.common import report, sized
from jaxcopula._cells.chunked import ChunkedCells
from jaxcopula._copulas.prior import Prior
from jaxcopula._mcmc.gibbs import Choice, GibbsSampler
from jaxcopula._posterior import objective
from jaxcopula._posterior.posterior import Posterior

CHAINS, STARTS = 128, 8
TRIPS = 4  # of each trajectory, and of every other loop whose length is not compiled in
Program = tuple[Callable[..., Any], tuple[Any, ...]]


def panel() -> tuple[jc.Mixture, jc.Cells]:
    """The paper's estimates, and a panel drawn from them whose lowest tenth are zeros."""
    rows, columns = sized((1745, 13), (200, 4))
    lags = abs(np.arange(columns) - np.arange(columns)[:, None])
    parts = [jc.Gaussian(0.55 + 0.45 * 0.84**lags), jc.Clayton(0.15), jc.Gumbel(1.94)]
    copula = jc.Mixture(parts, [0.66, 0.21, 0.13])
    u = np.asarray(copula.sample(jax.random.key(0), rows, columns))
    return copula, jc.Cells.from_bounds(np.where(u < 0.1, 0.0, u), u.clip(0.1))


def of_many_chains(step: Callable[..., Any], state: Any) -> Program:
    states = jax.tree.map(lambda a: jax.ShapeDtypeStruct((CHAINS, *a.shape), a.dtype), state)
    return jax.vmap(step), (jax.random.split(jax.random.key(1), CHAINS), states)


def gibbs_step(copula: jc.Mixture, cells: jc.Cells) -> Program:
    gibbs = jc.gibbs(copula, cells)
    return of_many_chains(gibbs.step, gibbs.init())


def with_joint_move(model: Posterior) -> Program:
    """The strongest step: a sweep, six jumps of all parameters, and joint HMC."""
    sampler = GibbsSampler.untuned(model, Choice(True, False, joint=True, jumps=True))
    return of_many_chains(jax.device_put(sampler).step, sampler.init(np.zeros(model.size)))


def gradient(model: Posterior) -> Program:
    chunk = model.chunk(0)
    data = model.bare, chunk, objective.fixed_uniforms(chunk, 2), np.ones(())
    leaves, structure = jax.tree.flatten(data)
    call = functools.partial(objective.value_and_slope, structure)
    return call, (leaves, np.zeros((STARTS, model.size)))


def prepared(copula: jc.Mixture, cells: jc.Cells) -> Program:
    def total(free: jax.Array, rows: jc.Likelihood) -> jax.Array:
        return rows(jc.from_free(copula, free)[0]).sum()

    return jax.value_and_grad(total), (jc.to_free(copula), jc.Likelihood(copula, cells))


def model_of(copula: jc.Mixture, cells: jc.Cells) -> Posterior:
    prior = Prior.resolve(None, ["gaussian", "clayton", "gumbel"], copula)
    return Posterior.build(copula, ChunkedCells.of(cells), prior)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    copula, cells = panel()
    model = model_of(copula, cells)
    programs = {
        f"a Gibbs step of {CHAINS} chains": (gibbs_step(copula, cells), 250),
        "the same with a joint move": (with_joint_move(model), 1500),
        f"a gradient of the mode search at {STARTS} starts": (gradient(model), 400),
        "the value and gradient of a Likelihood": (prepared(copula, cells), 600),
    }
    rows, targets = {}, {}
    for name, ((function, args), most) in programs.items():
        found = hlo.count(hlo.compile_for_h100(function, *args), TRIPS)
        rows[name] = dataclasses.asdict(found)
        targets[f"{name}: launches, at most {most}"] = found.launches, found.launches <= most
        faults = found.atomic_float_scatters + found.host_callbacks
        targets[f"{name}: no atomic float scatter or host callback"] = faults, faults == 0
    report("launches", pd.DataFrame(rows).T.rename_axis("program"), targets)


if __name__ == "__main__":
    main()
