"""A model's copula, from text such as "gaussian(ar1)+clayton" or from a copula object."""

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Self

import jax
import numpy as np

from jaxcopula import _limits
from jaxcopula._copulas.archimedean.clayton import Clayton
from jaxcopula._copulas.archimedean.frank import Frank
from jaxcopula._copulas.archimedean.gumbel import Gumbel
from jaxcopula._copulas.archimedean.joe import Joe
from jaxcopula._copulas.base import Copula
from jaxcopula._copulas.elliptical.gaussian import Gaussian
from jaxcopula._copulas.elliptical.student_t import StudentT
from jaxcopula._copulas.hidden_markov.copula import HiddenMarkov
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.normal_mixture.copula import NormalMixture
from jaxcopula._copulas.options import read_steps, times_option
from jaxcopula._copulas.prior import Prior
from jaxcopula._copulas.survival import Survival
from jaxcopula._errors import InputError, suggest
from jaxcopula._numerics.arrays import as_float, is_concrete

FAMILIES: dict[str, type[Copula]] = {
    family.name: family
    for family in (Gaussian, StudentT, Clayton, Gumbel, Frank, Joe, HiddenMarkov, NormalMixture)
}
_SURVIVAL = "survival_"
_FARTHEST_START = 8.0  # on the free scale, where the end of a range lies at infinity


@dataclasses.dataclass(frozen=True)
class Term:
    """One component of a spec. `given` is the object that it was read from, the right way up."""

    name: str
    option: str | None = None
    given: Copula | None = dataclasses.field(default=None, compare=False)

    def __str__(self) -> str:
        return self.name if self.option is None else f"{self.name}({self.option})"

    @property
    def family_name(self) -> str:
        return self.name.removeprefix(_SURVIVAL)

    @property
    def is_built_in(self) -> bool:
        return self.family_name in FAMILIES

    @property
    def counts_time(self) -> bool:
        return self.is_built_in and FAMILIES[self.family_name].counts_time(self.option)

    @property
    def has_own_pairs(self) -> bool:
        """Whether each pair of columns can have a dependence of its own, of either sign."""
        if self.family_name in ("gaussian", "student_t"):
            return self.option in (None, "full") or str(self.option).startswith("factor")
        return self.family_name == "normal_mixture"

    @property
    def needs_times(self) -> bool:
        """Whether it counts time, and has not been given its columns' times."""
        return self.counts_time and "times=" not in (self.option or "")

    @property
    def times(self) -> list[int] | None:
        """The columns' times, if its option gives them."""
        found = re.search(r"times=([\d/]+)", self.option or "")
        return [int(time) for time in found[1].split("/")] if found else None

    def without_times(self) -> Self:
        options = [part for part in (self.option or "").split(",") if "times=" not in part]
        return dataclasses.replace(self, option=",".join(options) or None)

    def at_times(self, times: Sequence[int]) -> Self:
        """Even times need no saying, and so an object's are dropped if the columns agree."""
        options = (self.option or "").split(",")
        is_even = len(set(np.diff(times))) < 2 and list(times) == sorted(times)
        if self.given is not None and is_even and times_option(range(len(times))) in options:
            return self.without_times()
        if is_even or not self.needs_times:
            return self
        listed = times_option(read_steps(times))
        return dataclasses.replace(self, option=",".join(filter(None, [self.option, listed])))

    def member(self, dim: int) -> Copula:
        """Some member of the family, in JAX's present precision."""
        given = jax.tree.map(as_float, self.given)
        if given is not None:
            given.check_dim(dim)
        if self.is_built_in:
            return FAMILIES[self.family_name].template(dim, self.option)
        if given is None:
            raise InputError(
                f"The copula family {self.family_name!r} is not built in. A run holds no code, so "
                "give yours again: jaxcopula.load(folder, families=[YourCopula(...)])."
            )
        return given

    def template(self, dim: int) -> Copula:
        member = self.member(dim)
        if self.name.startswith(_SURVIVAL) and not member.traits.is_own_survival:
            return Survival(member)
        return member


@dataclasses.dataclass(frozen=True)
class CopulaSpec:
    terms: tuple[Term, ...]
    weights: tuple[float, ...] | None = dataclasses.field(default=None, compare=False)  # if given

    def __post_init__(self) -> None:
        if len(self.terms) > _limits.COMPONENTS:
            raise InputError(
                f"A mixture has at most {_limits.COMPONENTS} components, not {len(self.terms)}."
            )

    @classmethod
    def of(cls, copula: object) -> "CopulaSpec":
        """From whatever a user gives as `copula`."""
        if isinstance(copula, CopulaSpec):
            return copula
        if isinstance(copula, str):
            return cls.parse(copula)
        if not (isinstance(copula, Copula) and is_concrete(copula)):
            raise InputError(
                "`copula` must be a spec such as 'gaussian+clayton', or an object such as "
                f"jaxcopula.Clayton(2.0) outside jit, not {copula!r}."
            )
        terms, weights = zip(*_flattened(copula, is_flipped=False), strict=True)
        _check_own_families(terms)
        return cls(terms, weights)

    @classmethod
    def parse(cls, text: str, others: Sequence[str] = ()) -> Self:
        """`others` are the names of any families that are not built in."""
        terms = []
        for part in "".join(text.lower().split()).split("+"):
            match = re.fullmatch(r"([^()]+)(?:\(([^()]+)\))?", part)
            if not match:
                raise InputError(
                    f"Cannot read the copula {text!r}. Join families with '+' and put any option "
                    "in brackets, as in 'gaussian(ar1)+clayton'."
                )
            terms.append(Term(match[1], match[2]))
            if terms[-1].family_name not in [*FAMILIES, *others]:
                names = [*FAMILIES, *(_SURVIVAL + name for name in FAMILIES)]
                raise InputError(f"Unknown copula family {match[1]!r}. {suggest(match[1], names)}")
        return cls(tuple(terms))

    @classmethod
    def restored(
        cls,
        text: str,
        signatures: Mapping[str, Sequence[float]],
        copulas: Sequence[Copula],
        dim: int,
    ) -> Self:
        """A stored spec, with those of the user's families that are among `copulas`."""
        given = {term.family_name: term.given for each in copulas for term in cls.of(each).terms}
        terms = []
        for term in cls.parse(text, list(signatures)).terms:
            own = None if term.is_built_in else given.get(term.family_name)
            if own is not None:
                found = _signature(own, dim)
                stored = signatures[term.family_name]
                if len(found) != len(stored) or not np.allclose(found, stored, rtol=1e-8):
                    raise InputError(
                        f"The family {own.name!r} has other parameters, ranges or formulas than "
                        "the one that was fitted. Give that one, or fit again."
                    )
            terms.append(dataclasses.replace(term, given=own))
        return cls(tuple(terms))

    def signatures(self, dim: int) -> dict[str, list[float]]:
        """For each family of the user's, some numbers by which it can be recognised later."""
        own = [term for term in self.terms if not term.is_built_in]
        return {term.family_name: _signature(term.given or term.member(dim), dim) for term in own}

    @property
    def is_known(self) -> bool:
        """False for a stored spec whose families have not all been given again."""
        return all(term.is_built_in or term.given is not None for term in self.terms)

    def __str__(self) -> str:
        return "+".join(map(str, self.terms))

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    @property
    def labels(self) -> list[str]:
        """Each component's name, numbered where a family is repeated."""
        names = self.names
        return [
            name if names.count(name) == 1 else f"{name}_{names[: i + 1].count(name)}"
            for i, name in enumerate(names)
        ]

    @property
    def twins(self) -> list[list[int]]:
        """The groups of identical components, whose labels the data cannot tell apart."""
        repeated = [term for term, count in Counter(self.terms).items() if count > 1]
        return [[i for i, other in enumerate(self.terms) if other == term] for term in repeated]

    @property
    def needs_times(self) -> bool:
        return any(term.needs_times for term in self.terms)

    def at_times(self, times: Sequence[int] | None) -> Self:
        """For columns that are periods at these times, if they are periods."""
        if times is None:
            return self
        return dataclasses.replace(self, terms=tuple(term.at_times(times) for term in self.terms))

    def without_times(self) -> Self:
        return dataclasses.replace(self, terms=tuple(term.without_times() for term in self.terms))

    def template(self, dim: int) -> Mixture:
        """A mixture of this form. Its parameters mean nothing: `from_free` sets them."""
        count = len(self.terms)
        return Mixture([term.template(dim) for term in self.terms], [1 / count] * count)

    def start(self, dim: int) -> np.ndarray | None:
        """The free vector of the object that the spec was read from, if there was one."""
        if self.weights is None:
            return None
        form = self.template(dim)
        values = [*jax.tree.leaves([term.given for term in self.terms]), np.array(self.weights)]
        if list(map(np.shape, values)) != list(map(np.shape, jax.tree.leaves(form))):
            raise InputError("`copula` holds several draws of its parameters. Give just one.")
        given = jax.tree.unflatten(jax.tree.structure(form), list(map(as_float, values)))
        free = np.nan_to_num(np.asarray(given.to_free(), float))
        return free.clip(-_FARTHEST_START, _FARTHEST_START)

    def prior_keys(self, dim: int) -> list[str]:
        return Prior.keys(self.names, self.template(dim))


def _flattened(copula: Copula, is_flipped: bool) -> list[tuple[Term, float]]:
    """The families within mixtures and survival copulas, each with its share of the rows."""
    if isinstance(copula, Survival):
        return _flattened(copula.base, not is_flipped)
    if isinstance(copula, Mixture):
        if copula.weights.ndim > 1:
            raise InputError("`copula` holds several draws of its parameters. Give just one.")
        return [
            (term, weight * share)
            for part, weight in zip(copula.components, copula.weights.tolist(), strict=True)
            for term, share in _flattened(part, is_flipped)
        ]
    prefix = _SURVIVAL if is_flipped and not copula.traits.is_own_survival else ""
    return [(Term(prefix + copula.name, copula.option, copula), 1.0)]


def _check_own_families(terms: Sequence[Term]) -> None:
    """A spec knows a family by its name alone, so one name must not stand for two forms."""
    forms: dict[str, object] = {}
    for copula in (term.given for term in terms if term.given is not None):
        owner = type(copula).__name__
        name = copula.name
        if FAMILIES.get(name) is type(copula):
            continue
        if not (copula.is_by_formula or copula.ranges):
            raise InputError(f"{owner} cannot be fitted. Subclass jaxcopula.Copula or Archimedean.")
        if name in FAMILIES or not re.fullmatch(r"(?!survival_|auto$)[a-z][a-z0-9_]*", str(name)):
            raise InputError(
                f"{owner} needs a `name` of its own, in small letters, digits and _, not {name!r}."
            )
        form = jax.tree.structure(copula), [leaf.shape for leaf in jax.tree.leaves(copula)]
        if forms.setdefault(name, form) != form:
            raise InputError(f"Two different families are both called {name!r}. Rename one.")


def _signature(copula: Copula, dim: int) -> list[float]:
    """Its parameters at one fixed free vector, and its distribution function there."""
    with jax.enable_x64(True):
        member = jax.tree.map(as_float, copula).from_free(np.linspace(0.3, 0.9, copula.size))[0]
        points = np.linspace([0.5, 0.95], [0.9, 0.7], dim).T
        values = [*member.parameters().values(), *(member.joint_cdf(as_float(u)) for u in points)]
        return np.nan_to_num(np.concatenate([np.ravel(value) for value in values])).tolist()


def family_name(copula: Copula) -> str:
    """The name by which a spec or a prior refers to a copula's family."""
    return _SURVIVAL + family_name(copula.base) if isinstance(copula, Survival) else copula.name
