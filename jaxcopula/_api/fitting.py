"""`jaxcopula.fit` and `fit_groups`, whose keywords are the fields of `Settings`."""

import functools
import inspect
import textwrap
from collections.abc import Callable, Hashable
from typing import Any, Concatenate, ParamSpec

import pandas as pd

from jaxcopula._api.groups import GroupFits
from jaxcopula._api.result import Fit
from jaxcopula._data.columns import as_frame
from jaxcopula._fit import groups
from jaxcopula._fit.fitting import fit_run
from jaxcopula._fit.settings import Settings, uses

Keywords = ParamSpec("Keywords")
Fitter = Callable[[pd.DataFrame, Settings], Fit]


def _keywords_of(
    model: Callable[Keywords, Settings],
) -> Callable[[Fitter], Callable[Concatenate[pd.DataFrame, Keywords], Fit]]:
    """Replace the argument `settings` by the model's keywords, in the docstring too."""

    def decorate(function: Fitter) -> Callable[Concatenate[pd.DataFrame, Keywords], Fit]:
        first = inspect.signature(function).parameters["frame"]
        keywords = inspect.signature(model).parameters.values()
        signature = inspect.Signature([first, *keywords], return_annotation=Fit)

        @functools.wraps(function)
        def call(frame: pd.DataFrame, *args: Keywords.args, **kwargs: Keywords.kwargs) -> Fit:
            signature.bind(frame, *args, **kwargs)  # for Python's usual error at a wrong keyword
            return function(frame, model(*args, **kwargs))

        listed = ""
        for name, use in uses("fit").items():
            listed += f"{name}\n{textwrap.indent(textwrap.fill(use.help, 92), '    ')}\n"
        call.__doc__ = (inspect.getdoc(function) or "").replace("settings\n", listed)
        vars(call)["__signature__"] = signature
        del vars(call)["__wrapped__"]  # or documentation tools would show `function` instead
        return call

    return decorate


@_keywords_of(Settings)
def fit(frame: pd.DataFrame, settings: Settings) -> Fit:
    """Fit a copula and its margins to a table.

    Parameters
    ----------
    frame
        A DataFrame with one row a unit, or a long one with `id`, `time` and `value`.
    settings

    Returns
    -------
    Fit
        The estimates, and all that can be asked of them.

    Examples
    --------
    >>> u = jc.Clayton(2.0).sample(jax.random.key(0), 300, 2)
    >>> frame = pd.DataFrame(np.maximum(u - 0.2, 0), columns=["pay", "tips"])  # a fifth are zeros
    >>> jc.fit(frame, copula="clayton", method="ml")
    <Fit of clayton to 300 rows and 2 columns: maximum likelihood, converged>
    """
    return Fit(fit_run(frame, settings))


def fit_groups(frame: pd.DataFrame, by: Hashable | list[Hashable], **settings: Any) -> GroupFits:
    """Fit one model to each group of a table's rows. The fits share their compiled code.

    Parameters
    ----------
    frame
        A table, as for `fit`.
    by
        The column that holds each row's group, or a list of several. In a long table, a unit must
        stay in one group.
    **settings
        The keywords of `fit`. With `out`, each group has a run folder within that one.

    Returns
    -------
    GroupFits
        A mapping from each group to its `Fit`. A group that is too small to fit, or that cannot be
        fitted for another reason, is named in a warning and in `skipped`.

    Examples
    --------
    >>> u = jc.Clayton(2.0).sample(jax.random.key(0), 300, 2)
    >>> frame = pd.DataFrame(u, columns=["pay", "tips"]).assign(sex=["f", "m"] * 150)
    >>> jc.fit_groups(frame, by="sex", copula="clayton", method="ml")
    <GroupFits by sex: f; m>
    """
    return GroupFits(groups.fit_groups(as_frame(frame), by, Settings(**settings)))
