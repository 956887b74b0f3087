"""Several objectives of one shape, each at a point of its own, in one call on an accelerator."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float

from jaxcopula._numerics.arrays import float_type
from jaxcopula._numerics.programs import program
from jaxcopula._posterior.objective import EvaluateEach, Objective, fixed_uniforms, value_and_slope


def evaluator(objectives: Sequence[Objective], points: int, width: int) -> EvaluateEach:
    """Of their log-likelihoods. The tables may differ in their weights and bounds alone.

    Every call has `width` of them, repeated if need be, so that one program serves.
    """
    if width == 1:
        evaluate = objectives[0].evaluator(points, with_prior=False)
        return lambda _, free: evaluate(free)
    members = [objectives[place % len(objectives)].posterior for place in range(width)]
    first = members[0]

    def stacked(*each: np.ndarray) -> np.ndarray:
        return np.stack(each) if each[0].dtype.kind == "f" else each[0]

    tables = []
    for number in range(first.count):
        leaves = [jax.tree.leaves(member.chunk(number)) for member in members]
        chunk = first.chunk(number)
        shared = first.bare.rough, fixed_uniforms(chunk, points)
        own = [stacked(*each) for each in zip(*leaves, strict=True)]
        tables.append((jax.tree.structure(chunk), *jax.device_put((own, shared))))
    latest = np.zeros((width, first.size), float_type())

    def evaluate_each(places: Sequence[int], free: np.ndarray) -> np.ndarray:
        latest[places] = free
        shares = [_of_each(*table, latest) for table in tables]
        return np.asarray(jax.device_get(shares), float).sum(0)[places]

    return evaluate_each


@program
def _of_each(
    structure: PyTreeDef, own: list[Array], shared: tuple, free: Float[Array, "table free"]
) -> Float[Array, "table free+1"]:
    posterior, uniforms = shared

    def of_table(own: list[Array], free: Array) -> Array:
        data = posterior, jax.tree.unflatten(structure, own), uniforms, np.zeros((), free.dtype)
        leaves, whole = jax.tree.flatten(data)
        return value_and_slope(whole, leaves, free[None])[0][0]

    axes = [0 if leaf.dtype.kind == "f" else None for leaf in own]
    return jax.vmap(of_table, (axes, 0))(own, free)
