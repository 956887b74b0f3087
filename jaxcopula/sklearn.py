"""An imputer for scikit-learn's pipelines. scikit-learn is optional, and only this imports it."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import Tags, check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jaxcopula.sklearn needs scikit-learn 1.6 or later. Install it with: "
        "pip install 'jaxcopula[sklearn]'"
    ) from error

from jaxcopula._api.imputer import Imputer

__all__ = ["CopulaImputer"]

Table: TypeAlias = pd.DataFrame | ArrayLike


class CopulaImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the gaps in a table of numbers, counts and categories, from the rest of each row.

    It fits the copula of a mixture of normals, and learns from the table how many components it
    needs and which dependences are real. A DataFrame comes back with its index and types.

    Parameters
    ----------
    columns
        The columns to model and fill. By default, all but ids, dates and free text.
    margins
        By column: "unordered" for numbers that are only codes, or "discrete" or "continuous".
    max_seconds
        The time for `fit`. A long table is fitted on as many of its rows as that allows.
    random_state
        A whole number fixes the results, unless the time runs out.
    progress
        Whether to show progress on standard error. By default, once a call proves long.

    Attributes
    ----------
    fit_ : Fit
        The model, or None if fewer than two columns vary.

    Examples
    --------
    >>> from jaxcopula.sklearn import CopulaImputer
    >>> u = jc.Clayton(4.0).sample(jax.random.key(0), 100, 2)
    >>> frame = pd.DataFrame(np.asarray(u), columns=["pay", "rent"])
    >>> frame.loc[:9, "pay"] = np.nan
    >>> print(CopulaImputer(random_state=0).fit_transform(frame)["pay"].count())
    100
    """

    def __init__(
        self,
        *,
        columns: Sequence[Hashable] | None = None,
        margins: Mapping[Hashable, str] | None = None,
        max_seconds: float = 120,
        random_state: int | np.random.RandomState | None = None,
        progress: bool | None = None,
    ) -> None:
        self.columns = columns
        self.margins = margins
        self.max_seconds = max_seconds
        self.random_state = random_state
        self.progress = progress

    def fit(self, X: Table, y: object = None) -> Self:
        """Fit the model to a table, gaps and all.

        Parameters
        ----------
        X
            A DataFrame, or an array with NaN for a gap.
        y
            Is not used, so it cannot leak into the filled values.

        Returns
        -------
        CopulaImputer
            Itself.

        Examples
        --------
        >>> CopulaImputer(random_state=0).fit(frame).fit_.spec
        'normal_mixture(components=5,shared=1)'
        """
        frame = self._checked(X, reset=True)
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        self._seed = int(seed)  # type: ignore[arg-type]
        self._names = frame.columns
        self._imputer = Imputer.of(
            frame, self.columns, self.margins, self.max_seconds, self._seed, self.progress
        )
        self.fit_ = self._imputer.fit
        return self

    def transform(self, X: Table) -> Any:
        """The table with one best value in each gap, which depends on its own row alone.

        That is a number's mean, or in a discrete column the value nearest to it; or a category's
        likeliest level. Such values vary less than real ones, so for inference use `impute`.

        Parameters
        ----------
        X
            A table with the columns that were fitted.

        Returns
        -------
        DataFrame or array
            As `X` is.

        Examples
        --------
        >>> CopulaImputer(random_state=0).fit(frame).transform(frame.head(3)).shape
        (3, 2)
        """
        check_is_fitted(self)
        frame = self._checked(X, reset=False)
        return _like(X, self._imputer.best(frame, self.progress))

    def impute(self, X: Table, draws: int = 5, seed: int | None = None) -> list[Any]:
        """Copies of the table with each gap drawn at random, for `jaxcopula.pool`.

        Parameters
        ----------
        X
            A table with the columns that were fitted.
        draws, seed
            The number of copies, and the seed that fixes them; by default, that of the fit.

        Returns
        -------
        list of DataFrame or of array
            Each has a draw of the model and its margins of its own.

        Examples
        --------
        >>> len(CopulaImputer(random_state=0).fit(frame).impute(frame, draws=10))
        10
        """
        check_is_fitted(self)
        frame = self._checked(X, reset=False)
        seed = self._seed if seed is None else seed
        return [_like(X, own) for own in self._imputer.drawn(frame, draws, seed, self.progress)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked(self, X: Any, reset: bool) -> pd.DataFrame:
        """As a DataFrame, whose columns are known by their places if not by their names."""
        frame = X
        if _holds_text(X):
            frame = pd.DataFrame(X).infer_objects()
        elif not isinstance(X, pd.DataFrame):
            floats = [np.float64, np.float32]
            array = check_array(X, dtype=floats, ensure_all_finite="allow-nan", estimator=self)
            frame = pd.DataFrame(array)
        validate_data(
            self, X if hasattr(X, "columns") else frame, reset=reset, skip_check_array=True
        )
        return frame if reset else frame.set_axis(self._names, axis=1)


def _holds_text(X: object) -> bool:
    if not (isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype == object):
        return False
    return any(isinstance(cell, str) for cell in X.flat)


def _like(X: Table, filled: pd.DataFrame) -> Any:
    return (
        filled.set_axis(X.columns, axis=1)
        if isinstance(X, pd.DataFrame)
        else filled.to_numpy(copy=True)
    )
