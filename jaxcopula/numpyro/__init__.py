"""Copulas in NumPyro models. NumPyro is optional, and only this module imports it."""

try:
    import numpyro  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError(
        "jaxcopula.numpyro needs NumPyro. Install it with: pip install 'jaxcopula[numpyro]'"
    ) from error

from jaxcopula.numpyro._joint import Joint

__all__ = ["Joint"]
