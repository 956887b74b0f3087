"""The check of shapes is live, and so can fail."""

import jax.numpy as jnp
import jaxtyping
import numpy as np
import pytest

import jaxcopula as jc
from jaxcopula._fit.problem import Problem


def test_a_wrong_shape_inside_the_package_is_caught():
    with pytest.raises(jaxtyping.TypeCheckError, match="row column"):
        jc.Joe(2.0).log_density_at(jnp.full(3, 0.5))


def test_a_wrong_field_is_caught():
    with pytest.raises(jaxtyping.TypeCheckError, match="rows"):
        Problem(None, np.zeros((2, 2), int), None, None, None, True)
