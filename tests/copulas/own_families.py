"""Families as a user would write them, some of which have a built-in twin to be checked against."""

import math

import jax
import jax.numpy as jnp

import jaxcopula as jc


class AliMikhailHaq(jc.Archimedean):
    theta: jax.Array
    name = "amh"
    ranges = {"theta": (0, 1)}

    def generator(self, u):
        return jnp.log1p(-self.theta * (1 - u)) - jnp.log(u)

    def inverse(self, t):
        return (1 - self.theta) / (jnp.exp(t) - self.theta)


class OwnGumbel(jc.Archimedean):
    theta: jax.Array
    ranges = {"theta": (1, math.inf)}

    def generator(self, u):
        return (-jnp.log(u)) ** self.theta

    def inverse(self, t):
        return jnp.exp(-(t ** (1 / self.theta)))


class OwnClayton(jc.Archimedean):
    theta: jax.Array
    ranges = {"theta": (0, math.inf)}

    def generator(self, u):
        return jnp.expm1(-self.theta * jnp.log(u))

    def inverse(self, t):
        return (1 + t) ** (-1 / self.theta)

    def log_derivative(self, t, order, most):
        shape = 1 / self.theta
        return (
            jax.lax.lgamma(shape + order) - jax.lax.lgamma(shape) - (shape + order) * jnp.log1p(t)
        )


class Khoudraji(jc.Copula):
    """Clayton's copula of powers of the columns, times independence. It is not exchangeable."""

    theta: jax.Array
    powers: jax.Array
    ranges = {"theta": (0, math.inf), "powers": (0, 1)}

    def joint_cdf(self, u):
        clayton = (1 + jnp.expm1(-self.theta * self.powers * jnp.log(u)).sum()) ** (-1 / self.theta)
        return clayton * (u ** (1 - self.powers)).prod()
