"""Faults in a model and its settings, found before any fitting."""

from collections.abc import Mapping
from typing import Any

from jaxcopula._copulas.mixture import Mixture
from jaxcopula._copulas.spec import family_name
from jaxcopula._data.dataset import Dataset
from jaxcopula._errors import InputError
from jaxcopula._margins.marginals import PRIOR
from jaxcopula._validate import positive_numbers


def check_combination(dataset: Dataset, sampler: str, two_stage: bool) -> None:
    truncated = [column.name for column in dataset.columns if column.spec.is_truncated]
    if two_stage and (truncated or dataset.attrition):
        cause = f"The truncation of column {truncated[0]!r}" if truncated else "`attrition`"
        raise InputError(f"{cause} biases any margin that is fitted alone. Leave out `two_stage`.")
    if sampler != "auto" and (
        dataset.data.weights is not None or (dataset.has_parameters and not two_stage)
    ):
        raise InputError(
            "The paper's samplers take neither survey weights nor margins that move. Use "
            "sampler='auto', or `two_stage` for parametric margins."
        )


def check_sampler(template: Mixture, sampler: str) -> None:
    for part in template.components if sampler != "auto" else ():
        if not (part.traits.has_gibbs_block or part.size == 1):
            raise InputError(
                f"The paper's samplers cannot fit {family_name(part)}. Use sampler='auto'."
            )


def split_prior(prior: Any) -> tuple[Any, dict[str, float]]:
    """The entries for the copula, and the standard deviations for the margins."""
    if not isinstance(prior, Mapping):
        return prior, dict(PRIOR)
    own = {key: positive_numbers(key, prior.get(key, sd), 1, False)[0] for key, sd in PRIOR.items()}
    return {key: value for key, value in prior.items() if key not in PRIOR}, own
