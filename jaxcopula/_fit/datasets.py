"""The first step of `prepare`, which is all that a description of a table needs."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxcopula._copulas.prior import as_entries
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.intake import read_dataset
from jaxcopula._data.periods import chosen_columns
from jaxcopula._fit.settings import Settings
from jaxcopula._margins.marginals import PRIOR
from jaxcopula._validate import positive_numbers


def dataset_of(
    frame: object, settings: Settings, format_1: Mapping[str, float] | None = None
) -> tuple[Dataset, np.ndarray]:
    """The dataset, and the row of the wide table from which each of its rows came."""
    given = as_entries(settings.prior)
    prior = {
        key: positive_numbers(key, given.get(key, sd), 1, False)[0] for key, sd in PRIOR.items()
    }
    dataset, rows = read_dataset(
        frame,
        chosen_columns(settings.columns, settings.periods),
        settings.margins,
        settings.survey_weights,
        settings.frequency_weights,
        clusters=settings.clusters,
        strata=settings.strata,
        long=(settings.id, settings.time, settings.value),
        missing=settings.missing,
        format_1=format_1,
    )
    return dataclasses.replace(dataset, attrition=bool(settings.attrition), prior=prior), rows
