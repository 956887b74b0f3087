"""`jaxcopula.load`."""

import os
from collections.abc import Sequence
from typing import Any

from jaxcopula._api.groups import GroupFits
from jaxcopula._api.result import Fit
from jaxcopula._copulas.base import Copula
from jaxcopula._files import as_path
from jaxcopula._margins.family import Margin
from jaxcopula._runs import groups, storage


def load(folder: str | os.PathLike[str], *, families: Sequence[Margin | Copula] = ()) -> Any:
    """Read a fit that `Fit.save`, `GroupFits.save` or the command line wrote.

    Parameters
    ----------
    folder
        The run folder.
    families
        Any margins and copulas of your own that the fit used, as objects with any values. A run
        holds no code, so without them it gives its estimates but cannot predict.

    Returns
    -------
    Fit or GroupFits
        As it was saved.

    Examples
    --------
    >>> fit.save("kept", report=False)
    >>> jc.load("kept").spec
    'clayton'
    """
    path = as_path(folder, "folder")
    if groups.are_in(path):
        return GroupFits(groups.read(path, families))
    return Fit(storage.read(path, families))
