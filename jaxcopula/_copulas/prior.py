"""The prior of a mixture's parameters."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np

from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.parameters import Hyper
from jaxcopula._errors import InputError, suggest
from jaxcopula._validate import positive_numbers


@dataclasses.dataclass(frozen=True)
class Prior:
    """Hyperparameters, in a hashable form: Dirichlet's for the weights, and each component's."""

    weights: tuple[float, ...]
    components: tuple[tuple[tuple[str, tuple[float, ...]], ...], ...]
    owners: tuple[int, ...] = ()  # each column's variable, if some are the cells of one

    @classmethod
    def resolve(
        cls, given: object, names: Sequence[str], template: Mixture, owners: Iterable[int] = ()
    ) -> Self:
        """The defaults, overridden by keys such as "theta" and then by such as "clayton_theta"."""
        given = as_entries(given)
        components = []
        for name, part in zip(names, template.components, strict=True):
            chosen = dict(part.default_prior)
            for parameter, default in chosen.items():
                for key in parameter, f"{name}_{parameter}":
                    if key in given:
                        spread = parameter == "shares"
                        value = _one_if_alike(given[key]) if spread else given[key]
                        chosen[parameter] = positive_numbers(key, value, len(default), spread)
            components.append(tuple(chosen.items()))
        known = cls.keys(names, template)
        for key in given:
            if key not in known:
                raise InputError(f"This model has no prior called {key!r}. {suggest(key, known)}")
        weights = positive_numbers("weights", given.get("weights", 1.0), len(names), spread=True)
        listed = tuple(map(int, owners))
        return cls(weights, tuple(components), listed if len(set(listed)) < len(listed) else ())

    @staticmethod
    def keys(names: Sequence[str], template: Mixture) -> list[str]:
        """The keys that `resolve` accepts."""
        found = ["weights"]
        for name, part in zip(names, template.components, strict=True):
            for parameter in part.default_prior:
                found += [parameter, f"{name}_{parameter}"]
        return list(dict.fromkeys(found))

    def hyper(self, index: int) -> Hyper:
        return dict(self.components[index]) | ({"owners": self.owners} if self.owners else {})

    def as_dict(self, names: Sequence[str]) -> dict[str, list[float]]:
        """In the form that `resolve` takes."""
        entries = zip(names, self.components, strict=True)
        named = {f"{name}_{key}": list(value) for name, part in entries for key, value in part}
        return {"weights": list(self.weights), **named}


def as_entries(prior: object) -> Mapping[str, object]:
    if prior is None:
        return {}
    if not isinstance(prior, Mapping):
        raise InputError(f"`prior` must be a dict such as {{'theta': (2, 0.5)}}, not {prior!r}.")
    return prior


def _one_if_alike(value: object) -> object:
    """Components of one family share a key, though they may have more or fewer shares."""
    if isinstance(value, list | tuple) and all(map(np.isscalar, value)) and len(set(value)) == 1:
        return value[0]
    return value
