"""A checkpoint's names are a stored format: changing one here needs a migration."""

from typing import NamedTuple

import jax
import numpy as np
import pytest

from jaxcopula._devices.layout import Layout
from jaxcopula._mcmc import snapshot, stored
from jaxcopula._mcmc.blocks import Draws
from jaxcopula._mcmc.chains import Chains
from jaxcopula._mcmc.joint import JointSampler
from jaxcopula._mcmc.sampler import Info
from jaxcopula._mcmc.setup import SAMPLERS
from tests import tables


def under(prefix, names):
    return {f"{prefix}.{name}" for name in names.split()}


HMC = "root step steps duration"
JUMPS = "shares centres roots whiteners seen"
SHARED = under("draws", "position info.acceptance info.divergent info.tuning") | {"state.position"}
PAPER = {}, {"tuning.scales", "state.u.log", "state.u.log_c"}
FORMS_AND_NAMES = {
    "auto": (
        {"block": True, "single": False, "joint": False, "jumps": False},
        under("state", "member latents.0.values latents.0.scale")
        | under("tuning", "sweeps plain.tries correlations.0.information")
        | under("tuning.plain.hamiltonian", HMC)
        | under("tuning.plain.jumps", JUMPS)
        | under("tuning.correlations.0.hamiltonian", HMC)
        | under("tuning.joint", HMC)
        | under("tuning.jumps", JUMPS),
    ),
    "joint": (
        {"jumping": False, "coarse": False},
        under("state", "uniforms")
        | under("tuning.rotation", "centre root whitener step steps duration")
        | under("tuning.jumps", JUMPS),
    ),
    "paper": PAPER,
    "paper-single": PAPER,
}
BUILDERS = SAMPLERS | {"joint": lambda objective: JointSampler.untuned(objective.posterior)}


@pytest.fixture(scope="module")
def objective():
    return tables.objective(tables.gaussian_incomes(30), "gaussian+gaussian(ar1)")


@pytest.mark.parametrize("name", BUILDERS)
def test_each_sampler_keeps_its_stored_names(objective, name):
    starts = np.zeros((2, objective.posterior.size))
    chains = Chains(BUILDERS[name](objective), starts, 0, Layout(jax.devices()[:1], 2))
    chains.held = [Draws(starts[:, None], Info(*np.zeros((3, 2, 1))))]
    facts, arrays = snapshot.take_snapshot(chains)
    form, names = FORMS_AND_NAMES[name]
    second = {name.replace(".0.", ".1.") for name in names}
    assert facts["form"] == form
    assert set(facts) == {"steps", "began", "warmup", "form", "slots"}
    assert set(arrays) == SHARED | names | second

    changed = {name: array + 1 for name, array in arrays.items()}
    assert snapshot.restore(chains, facts, changed)
    np.testing.assert_equal(snapshot.take_snapshot(chains), (facts, changed))


def test_a_field_is_stored_only_under_a_declared_name():
    class Pair(NamedTuple):
        first: np.ndarray
        second: np.ndarray | None

    with pytest.raises(TypeError, match="no fields"):
        stored.stored_as(renamed="old")(Pair)
    stored.stored_as(first="old")(Pair)
    assert list(stored.to_arrays("state", Pair(np.ones(1), None))) == ["state.old"]
    with pytest.raises(TypeError, match=r"Pair\.second has no stored name"):
        stored.to_arrays("state", Pair(np.ones(1), np.ones(1)))
