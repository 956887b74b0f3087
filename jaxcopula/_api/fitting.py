"""`jaxcopula.fit`, whose keywords are the fields of `Settings`."""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Concatenate, ParamSpec

import pandas as pd

from jaxcopula._api.result import Fit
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
