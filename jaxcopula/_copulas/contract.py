"""All that the engine asks of a copula family.

Every method has a default that follows from `ranges` and `joint_cdf`, which are all that a user's
family gives. The built-in families replace the defaults with their own algebra. Only `name`,
`ranges` and `joint_cdf` are public: the rest may change from one release to the next.
"""

import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcopula._cells.cells import Cells, Kind, Steps
from jaxcopula._cells.columns import cut_at, widened
from jaxcopula._copulas import definition, from_cdf, parameters
from jaxcopula._copulas.parameters import Hyper, Range
from jaxcopula._copulas.rows import AbstractRows, Demand
from jaxcopula._copulas.splits import Query, Splits
from jaxcopula._copulas.traits import Traits
from jaxcopula._errors import InputError
from jaxcopula._numerics import normal
from jaxcopula._numerics.arrays import Leaf, float_type, replace
from jaxcopula._numerics.logspace import LOG_HALF, Prob
from jaxcopula._numerics.threads import stack_results

DEFAULT_POINTS = 8192
_DOUBT_ROWS = 200_000


class AbstractCopula(eqx.Module):
    name: ClassVar[str]
    formulas: ClassVar[tuple[str, ...]] = ("joint_cdf",)  # the methods that a user must define
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        definition.check_fields(cls)
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z\d])(?=[A-Z])", "_", cls.__name__).strip("_").lower()

    def joint_cdf(self, u: Float[Array, " column"]) -> Array:
        """The formula of the distribution function, which a subclass defines in `jax.numpy`.

        To evaluate any copula's distribution function, call `cdf`.

        Parameters
        ----------
        u
            One point inside the unit cube, of shape (columns,).

        Returns
        -------
        Array
            One number.
        """
        raise definition.missing(self, "joint_cdf")

    @property
    def is_by_formula(self) -> bool:
        """Whether this is a user's family. A built-in one has traits of its own."""
        return type(self).traits is AbstractCopula.traits

    def __check_init__(self) -> None:
        if self.is_by_formula:
            definition.check_members(self, self.formulas)
            definition.check_ranges(self, self.ranges)
            for name, ends in self.ranges.items():
                value = definition.as_parameter(self, name, vars(self)[name], *ends)
                object.__setattr__(self, name, value)

    def laws(self, dim: int) -> dict[str, Array]:
        """What must hold of a user's formulas, in words, and whether it does at some points."""
        if dim > from_cdf.MOST_COLUMNS:
            raise InputError(
                f"{type(self).__name__} is defined by `joint_cdf`, which serves up to "
                f"{from_cdf.MOST_COLUMNS} columns, not {dim}. Use fewer, or a built-in family."
            )
        cdf = jax.vmap(functools.partial(definition.result, self, "joint_cdf", (), self.joint_cdf))
        top = 1 - jnp.finfo(float_type()).epsneg
        margins = cdf(jnp.where(jnp.eye(dim, dtype=bool), 0.3, top))
        grid = jnp.asarray(list(itertools.product((0.1, 0.9), repeat=dim)))
        return {
            "`joint_cdf` must give `u` where all other columns are 1": definition.agree(
                margins, 0.3
            ),
            "its density must not be negative": ~jnp.isnan(self.log_density_at(grid)),
        }

    @property
    def traits(self) -> Traits:
        declared = self._declared()
        free_range = declared[0].tabulated if self.size == len(declared) == 1 else None
        return Traits(free_range=free_range, needs_float64=True, box_error=1e-5)

    # The likelihood

    @property
    def dim(self) -> int | None:
        """The number of columns, if the parameters fix it."""
        return None

    def check_dim(self, dim: int) -> None:
        if self.is_by_formula:
            definition.check_laws(self, dim, dict(_laws(self, dim)))
        if self.dim not in (None, dim):
            raise InputError(
                f"The copula's correlation matrix has {self.dim} columns, but {dim} were given."
            )

    def log_rows(self, cells: Cells, points: int) -> tuple[Float[Array, " row"], Leaf]:
        """Each row's log-likelihood, and the error that simulation or rounding leaves in it."""
        return from_cdf.log_rows(type(self).joint_cdf, self, cells)

    def log_density(self, u: Prob) -> Float[Array, " row"]:
        cells = Cells(u, u, jnp.zeros_like(u.log), np.full(u.log.shape, Kind.POINT, np.int32))
        return self.log_rows(cells, DEFAULT_POINTS)[0]

    def log_density_at(self, u: Float[Array, "row column"]) -> Float[Array, " row"]:
        """The log density from plain `u`, for a family that has a shorter way from there."""
        return self.log_density(Prob.of(u))

    def pack(self, chunks: Sequence[Cells], like: AbstractRows | None, fixed: bool) -> AbstractRows:
        """A table's chunks as a fit holds them, in the shapes of `like` where they fit in those.

        Unless the cells are `fixed`, the rows will be `moved` before each use.
        """
        steps = Steps.of(np.concatenate([cells.kind for cells in chunks]))
        rows = DirectRows(None, steps)
        return stack_results(rows.moved, chunks) if fixed else rows

    def fix(self, chunks: Sequence[Cells], demand: Demand) -> tuple[AbstractRows, float]:
        """Rows that take no uniforms, and the standard error of their total under this copula."""
        return self.pack(chunks, None, fixed=True), 0.0

    def _among(self, columns: Int[Array, " named"]) -> Self | None:
        """The copula of just these columns, if it has this form. Else the rest count as missing."""
        return None

    def _log_boxes(
        self, columns: Int[Array, " named"], cells: Cells, dim: int, points: int
    ) -> tuple[Float[Array, " row"], Leaf]:
        """`log_rows` for a few rows of these `columns`, out of `dim`. It is asked under many draws,
        and never differentiated."""
        own = self._among(columns)
        if own is None:
            return self.log_rows(widened(cells, columns, dim), points)
        return own.log_rows(cells, points)

    def _splits(self, cells: Cells, query: Query) -> Splits:
        """One column's distribution function given the rest of each row."""
        whole = self.log_rows(cells, DEFAULT_POINTS)[0]

        def below(z: Array) -> Array:
            own = cut_at(cells, query.column, normal.cdf(z))
            return jnp.exp(self.log_rows(own, DEFAULT_POINTS)[0] - whole)

        return Splits(whole, jax.lax.map(below, query.scores.T).T)

    def terms(self) -> list["Term"]:
        """The plain families of which this copula is a mixture."""
        return [Term((), self, is_flipped=False)]

    @property
    def rough(self) -> Self:
        """A quicker and less precise copy. It steers climbs and HMC, but gives no result."""
        return self

    # Simulation

    def draw_cell(
        self,
        u: Prob,
        known: Bool[Array, "row column"],
        column: Int[Array, " row"],
        cell: Cells,
        uniform: Float[Array, " row"],
    ) -> tuple[Prob, Float[Array, " row"]]:
        """For each row, draw its `column` within the bounds of `cell`, given the `known` of `u`.

        Also returns the log conditional probability of those bounds. A family whose rows complete
        themselves is never asked.
        """
        return from_cdf.draw_cell(self.joint_cdf, u, known, column, cell, uniform)

    def from_noise(
        self, key: Array, noise: Float[Array, "row column"]
    ) -> Float[Array, "row column"]:
        """A draw for each row of `traits.noise`. `key` supplies whatever a row's cells share."""
        rows, dim = noise.shape
        zero = Prob(jnp.full(rows, -jnp.inf), jnp.zeros(rows))
        anywhere = Cells(zero, zero.flip(), jnp.zeros(rows), np.full(rows, Kind.MISSING, np.int32))

        def draw_column(u: Prob, j: Array) -> tuple[Prob, None]:
            known = jnp.broadcast_to(jnp.arange(dim) < j, noise.shape)
            drawn, _ = self.draw_cell(u, known, jnp.full(rows, j), anywhere, jnp.exp(-noise[:, j]))
            return jax.tree.map(lambda table, new: table.at[:, j].set(new), u, drawn), None

        blank = jnp.full(noise.shape, LOG_HALF, noise.dtype)
        return jnp.exp(jax.lax.scan(draw_column, Prob(blank, blank), jnp.arange(dim))[0].log)

    def draw(self, key: Array, n: int, dim: int) -> Float[Array, "{n} {dim}"]:
        key, noise_key = jax.random.split(key)
        return self.from_noise(key, self.traits.noise.on_device(noise_key, (n, dim)))

    # The parameters and the free vector

    def _declared(self) -> list[Range]:
        return [Range(name, *ends, vars(self)[name]) for name, ends in self.ranges.items()]

    def parameters(self) -> dict[str, Array]:
        """What the posterior reports, by name. The data must identify each."""
        return {each.name: each.value for each in self._declared()}

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the parameters are in range; traced ones cannot be checked on construction."""
        return jnp.array([each.holds() for each in self._declared()], bool).all()

    @property
    def size(self) -> int:
        """The length of the free vector."""
        return sum(each.value.size for each in self._declared())

    def to_free(self) -> Float[Array, " free"]:
        return jnp.concatenate([jnp.zeros(0), *(each.to_free() for each in self._declared())])

    def from_free(self, free: Float[Array, " free"]) -> tuple[Self, Array]:
        """The copula of this form at `free`, and the map's log-Jacobian."""
        values, log_jacobian = parameters.from_free(self._declared(), free)
        return replace(self, **values), log_jacobian

    @property
    def default_prior(self) -> Hyper:
        return {each.name: each.default_prior for each in self._declared()}

    def log_prior(self, hyper: Hyper) -> Array:
        """The log prior density, up to a constant, on the scale to which `from_free` maps."""
        return sum((each.log_prior(hyper[each.name]) for each in self._declared()), jnp.zeros(()))

    def start(self, corr: np.ndarray, strong: bool) -> Float[np.ndarray, " free"]:
        """A free vector to optimise from, given the correlation of the table's normal scores.

        A search tries both the `strong` start and the weak one.
        """
        return np.full(self.size, 1.0 if strong else -1.0)

    def _grown(self, larger: Self, free: Float[np.ndarray, " free"]) -> list[np.ndarray]:
        """Starts for a next `larger` model of this family, near this one's optimum `free`."""
        return []

    def _within(self, larger: Self, free: Float[np.ndarray, " free"]) -> np.ndarray:
        """The free vector at which a `larger` model is this one at `free`. The map is affine."""
        raise NotImplementedError(f"{type(self).__name__} does not come in sizes.")

    # Specs, which name the built-in families

    @classmethod
    def template(cls, dim: int, option: str | None) -> Self:
        """Some member of the family, for `dim` columns and the option in a spec's brackets."""
        raise NotImplementedError

    @property
    def option(self) -> str | None:
        """What a spec would have in its brackets for a copula of this form."""
        return None

    @classmethod
    def counts_time(cls, option: str | None) -> bool:
        """Whether, with this option in its spec, the family also takes the option `times`."""
        return False

    def _continued(self, periods: int) -> Self:
        """Of a family that counts time: this copula, with columns added for the next `periods`."""
        raise NotImplementedError(f"{type(self).__name__} does not count time.")

    # Words for the user

    def doubts(self, cells: Callable[[int], Cells]) -> list[str]:
        """Warnings about this fitted member. `cells(n)` gives at most `n` of the table's rows."""
        if not self.is_by_formula:
            return []
        some = cells(_DOUBT_ROWS)
        return definition.rounding_doubts(self.name, some, *self.log_rows(some, DEFAULT_POINTS))

    def explain(self, means: Mapping[str, float]) -> list[str]:
        """Sentences for the report, from the estimates of `parameters`."""
        return []


class Term(NamedTuple):
    weights: tuple[tuple[Array, int], ...]  # of each mixture that holds it, with its place there
    copula: AbstractCopula
    is_flipped: bool  # whether it is the copula of `1 - U`


class DirectRows(AbstractRows[AbstractCopula]):
    """The family's own likelihood, evaluated afresh at every step."""

    cells: Cells | None  # None until moved
    steps: Steps | None = eqx.field(static=True, default=None)

    def estimate(self, copula: AbstractCopula, free: Array, uniforms: Array) -> Array:
        assert self.cells is not None
        return copula.log_rows(self.cells, DEFAULT_POINTS)[0][None]

    def moved(self, cells: Cells) -> Self:
        return replace(self, cells=replace(cells, steps=cells.steps or self.steps))


@eqx.filter_jit
def _laws(copula: AbstractCopula, dim: int) -> list[tuple[str, Array]]:
    return list(copula.laws(dim).items())  # a list, since JAX would sort a dict
