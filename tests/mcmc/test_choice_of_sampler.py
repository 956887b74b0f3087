"""Joint HMC runs alone only where the posterior may be nearly normal."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcopula as jc
from jaxcopula._fit import mcmc
from jaxcopula._mcmc.gibbs import Choice, GibbsSampler
from jaxcopula._mcmc.joint import JointSampler
from jaxcopula._mcmc.selection import at_modes, of_form, strengthened
from jaxcopula._mcmc.split_hmc import SplitHMC
from jaxcopula._numerics.arrays import replace
from jaxcopula._optimise.modes import Mode
from tests import tables

POSITIONS = np.random.default_rng(0).normal(0, 0.1, (400, 3))


def lone_gaussian(rows):
    return tables.objective(tables.gaussian_incomes()[:rows], "gaussian").posterior


def sweeps_and_moves_jointly(sampler):
    return isinstance(sampler, GibbsSampler) and sampler.choice.joint


@pytest.mark.parametrize(("rows", "is_alone"), [(30, False), (400, True)])
def test_slow_sweeps_give_way_only_on_a_long_table(rows, is_alone):
    posterior = lone_gaussian(rows)
    sweeps = GibbsSampler.untuned(posterior, Choice.from_layout(posterior))
    crawling = Mode(np.zeros(3), 0.0, np.eye(3), whole=True, starts=1, pace=0.001)
    for sampler in at_modes(sweeps, posterior, [crawling]), strengthened(sweeps, POSITIONS):
        assert isinstance(sampler, JointSampler) == is_alone
        assert sweeps_and_moves_jointly(sampler) != is_alone


def test_sweeps_return_and_stay_once_the_joint_moves_step_has_collapsed():
    joint = JointSampler.untuned(lone_gaussian(400))
    assert isinstance(strengthened(joint, POSITIONS), JointSampler)
    stuck = replace(joint, hmc=SplitHMC.of(np.zeros(3), np.eye(3), step=1e-4))
    first = strengthened(stuck, POSITIONS)
    second = strengthened(first, POSITIONS)
    assert sweeps_and_moves_jointly(first)
    assert sweeps_and_moves_jointly(second)
    assert second.sweeps > first.sweeps


@pytest.mark.parametrize(("offset", "is_coarse"), [(0, True), (1e7, False)])
def test_gradients_are_single_only_where_the_margins_keep_their_digits(
    offset, is_coarse, monkeypatch
):
    def check(objective, *_):
        posterior = objective.posterior
        mode = Mode(np.zeros(posterior.size), 0.0, 60 * np.eye(posterior.size), True, 1, 1.0)
        assert at_modes(JointSampler.untuned(posterior), posterior, [mode]).coarse == is_coarse
        raise InterruptedError

    monkeypatch.setattr(mcmc, "set_up", check)
    frame = pd.DataFrame(np.random.default_rng(0).normal(offset, 1, (60, 2)), columns=["a", "b"])
    with pytest.raises(InterruptedError):
        jc.fit(frame, copula="gaussian", margins={"*": "normal"})


def test_a_stored_form_gives_its_sampler_whichever_the_run_began_with():
    posterior = lone_gaussian(30)
    samplers = [
        GibbsSampler.untuned(posterior, Choice(True, False, False)),
        GibbsSampler.untuned(posterior, Choice(False, True, True)),
        JointSampler.untuned(posterior),
        replace(JointSampler.untuned(posterior), jumping=True, coarse=True),
    ]
    for first, stored in itertools.product(samplers, repeat=2):
        assert jax.tree.structure(of_form(first, stored.form)) == jax.tree.structure(stored)
