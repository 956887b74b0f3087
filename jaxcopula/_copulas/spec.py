"""Model specs such as "gaussian(ar1)+clayton+survival_gumbel", and the priors that go with them."""

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Self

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
from jaxcopula._copulas.normal_mixture import NormalMixture
from jaxcopula._copulas.options import read_steps
from jaxcopula._copulas.parameters import Hyper
from jaxcopula._copulas.survival import Survival
from jaxcopula._errors import InputError, suggest
from jaxcopula._validate import positive_numbers

FAMILIES: dict[str, Any] = {
    "gaussian": Gaussian,
    "student_t": StudentT,
    "clayton": Clayton,
    "gumbel": Gumbel,
    "frank": Frank,
    "joe": Joe,
    "hidden_markov": HiddenMarkov,
    "normal_mixture": NormalMixture,
}


@dataclasses.dataclass(frozen=True)
class Term:
    """One component of a spec."""

    name: str
    option: str | None = None

    def __str__(self) -> str:
        return self.name if self.option is None else f"{self.name}({self.option})"

    @property
    def family(self) -> Any:
        return FAMILIES[self.name.removeprefix("survival_")]

    @property
    def needs_times(self) -> bool:
        """Whether it counts time, and has not been given its columns' times."""
        return self.family.counts_time(self.option) and "times=" not in (self.option or "")

    def at_times(self, times: Sequence[int]) -> "Term":
        if not self.needs_times or (steps := read_steps(times)) == tuple(range(len(steps))):
            return self
        listed = f"times={'/'.join(map(str, steps))}"
        return Term(self.name, f"{self.option},{listed}" if self.option else listed)

    def template(self, dim: int) -> Copula:
        base = self.family.template(dim, self.option)
        return (
            Survival(base)
            if self.name.startswith("survival_") and not base.traits.is_own_survival
            else base
        )


@dataclasses.dataclass(frozen=True)
class CopulaSpec:
    terms: tuple[Term, ...]

    @classmethod
    def parse(cls, text: Any) -> Self:
        if not isinstance(text, str):
            raise InputError(f"`copula` must be a spec such as 'gaussian+clayton', not {text!r}.")
        terms = []
        for part in "".join(text.lower().split()).split("+"):
            match = re.fullmatch(r"([^()]+)(?:\(([^()]+)\))?", part)
            if not match:
                raise InputError(
                    f"Cannot read the copula {text!r}. Join families with '+' and put any option "
                    "in brackets, as in 'gaussian(ar1)+clayton'."
                )
            if match[1].removeprefix("survival_") not in FAMILIES:
                names = [*FAMILIES, *(f"survival_{name}" for name in FAMILIES)]
                raise InputError(f"Unknown copula family {match[1]!r}. {suggest(match[1], names)}")
            terms.append(Term(match[1], match[2]))
        if len(terms) > _limits.COMPONENTS:
            raise InputError(
                f"A mixture has at most {_limits.COMPONENTS} components, not {len(terms)}."
            )
        return cls(tuple(terms))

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

    def at_times(self, times: Sequence[int] | None) -> Self:
        """For columns that are periods at these times, if they are periods."""
        return self if times is None else type(self)(tuple(t.at_times(times) for t in self.terms))

    @property
    def needs_times(self) -> bool:
        return any(term.needs_times for term in self.terms)

    def without_times(self) -> Self:
        return self.parse(re.sub(r"\(times=[\d/]+\)|,times=[\d/]+|times=[\d/]+,", "", str(self)))

    def template(self, dim: int) -> Mixture:
        count = len(self.terms)
        return Mixture([term.template(dim) for term in self.terms], [1 / count] * count)

    def own_entries(self, prior: Any, dim: int) -> Any:
        """Of a prior that several models share, the entries that name this one's parameters."""
        if not isinstance(prior, Mapping):
            return prior
        keys = Prior.keys(self.names, self.template(dim))
        return {key: value for key, value in prior.items() if key in keys}


@dataclasses.dataclass(frozen=True)
class Prior:
    """Hyperparameters, in a hashable form: Dirichlet's for the weights, and each component's."""

    weights: tuple[float, ...]
    components: tuple[tuple[tuple[str, tuple[float, ...]], ...], ...]

    @classmethod
    def resolve(cls, given: Any, names: Sequence[str], template: Mixture) -> Self:
        """The defaults, overridden by keys such as "theta" and then by such as "clayton_theta"."""
        given = {} if given is None else given
        if not isinstance(given, Mapping):
            raise InputError(
                f"`prior` must be a dict such as {{'theta': (2, 0.5)}}, not {given!r}."
            )
        known, components = cls.keys(names, template), []
        for name, part in zip(names, template.components, strict=True):
            chosen = dict(part.default_prior)
            for parameter, default in chosen.items():
                for key in parameter, f"{name}_{parameter}":
                    if key in given:
                        spread = parameter == "shares"
                        value = _one_if_alike(given[key]) if spread else given[key]
                        chosen[parameter] = positive_numbers(key, value, len(default), spread)
            components.append(tuple(chosen.items()))
        for key in given:
            if key not in known:
                raise InputError(f"This model has no prior called {key!r}. {suggest(key, known)}")
        return cls(
            positive_numbers("weights", given.get("weights", 1.0), len(names), spread=True),
            tuple(components),
        )

    @staticmethod
    def keys(names: Sequence[str], template: Mixture) -> list[str]:
        """The keys that `resolve` accepts."""
        pairs = zip(names, template.components, strict=True)
        found = [k for n, part in pairs for p in part.default_prior for k in (p, f"{n}_{p}")]
        return list(dict.fromkeys(["weights", *found]))

    def hyper(self, index: int) -> Hyper:
        return dict(self.components[index])

    def as_dict(self, names: Sequence[str]) -> dict[str, list[float]]:
        """In the form that `resolve` takes."""
        entries = zip(names, self.components, strict=True)
        named = {f"{name}_{key}": list(value) for name, part in entries for key, value in part}
        return {"weights": list(self.weights), **named}


def _one_if_alike(value: Any) -> Any:
    """Components of one family share a key, though they may have more or fewer shares."""
    alike = isinstance(value, list | tuple) and value and all(np.isscalar(x) for x in value)
    return value[0] if alike and len(set(value)) == 1 else value


def family_name(copula: Copula) -> str:
    """The name by which a spec or a prior refers to a copula's family."""
    if type(copula) is Survival:
        return f"survival_{family_name(copula.base)}"
    names = {family: name for name, family in FAMILIES.items()}
    return names.get(type(copula), type(copula).__name__.lower())
