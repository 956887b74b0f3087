"""Config files: TOML that names a table, or describes one to simulate, and how to fit it."""

import tomllib
from pathlib import Path
from typing import Any, Literal

import pydantic

from jaxcopula import _limits
from jaxcopula._errors import InputError, suggest
from jaxcopula._fit.settings import uses


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


class Data(_Section):
    path: str  # relative to the config
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | None = None
    missing: list[float | str] | dict[str, list[float]] | None = None


class Correlation(_Section):
    """`permanent + (1 - permanent) * decay**lag`."""

    permanent: float = 0.0
    decay: float = 0.0


class Component(_Section):
    family: str
    weight: float = 1.0
    theta: float | None = None
    df: float | None = None
    corr: Correlation | None = None


class Simulation(_Section):
    rows: int = pydantic.Field(ge=1)
    columns: int = pydantic.Field(ge=1, le=_limits.COLUMNS)
    first_period: int = 1
    zero_share: float = pydantic.Field(0.0, ge=0, lt=1)
    seed: int = pydantic.Field(0, ge=0)
    component: list[Component] = pydantic.Field(min_length=1)


_KEYS: dict[str, Any] = {name: (use.key, None) for name, use in uses("fit").items() if use.key}
_KEYS["by"] = (str | list[str], None)
Fitting = pydantic.create_model("Fitting", __base__=_Section, **_KEYS)


class Comparing(_Section):
    copulas: list[str] | dict[str, object] | None = None
    method: str | None = None
    folds: int | None = None
    groups: str | None = None


class Reporting(_Section):
    classes: int | list[float] | dict[str, list[float]] | None = None
    line: float | str | dict[str, float] | None = None
    cutoff: float | None = None
    alpha: float | list[float] | None = None
    windows: list[list[str]] | None = None
    lags: int | list[int] | None = None
    zero_class: bool | None = None
    discount: float | None = None
    reference: str | None = None
    without_atoms: bool = False

    def options(self) -> dict[str, object]:
        """The keywords of a `report` that are given."""
        return self.model_dump(exclude_none=True, exclude={"without_atoms"})


class Config(_Section):
    format: Literal[1] = 1
    data: Data | None = None
    simulate: Simulation | None = None
    fit: Fitting = Fitting()  # type: ignore[valid-type]
    compare: Comparing | None = None
    report: Reporting = Reporting()
    margins: dict[str, object] = {}
    prior: dict[str, object] = {}


SECTIONS: dict[str | None, type[_Section]] = {
    None: Config,
    "data": Data,
    "simulate": Simulation,
    "component": Component,
    "corr": Correlation,
    "fit": Fitting,
    "compare": Comparing,
    "report": Reporting,
}


def read_config(path: Path) -> Config:
    try:
        with path.open("rb") as file:
            raw = file.read(_limits.CONFIG_BYTES + 1)
        if len(raw) > _limits.CONFIG_BYTES:
            raise InputError(f"{path} is over 1 MiB, the most for a config. Keep data in a table.")
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        config = Config.model_validate(tomllib.loads(text))
    except RecursionError:
        raise InputError(
            f"{path} nests its values too deeply. No setting needs over 4 levels."
        ) from None
    except FileNotFoundError:
        raise InputError(f"There is no such file: {path}. Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(
            f"{path} is not valid TOML in UTF-8: {error}. Check its quotes, and write paths with /."
        ) from error
    except pydantic.ValidationError as error:
        raise InputError(_explain(path, error)) from error
    if (config.data is None) == (config.simulate is None):
        raise InputError(
            f"{path} needs either a [data] section with a `path`, or a [simulate] section."
        )
    if config.data:
        config.data.path = str(path.parent / config.data.path)
    return config


def _explain(path: Path, error: pydantic.ValidationError) -> str:
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    keys = [key for key in fault["loc"] if isinstance(key, str)]
    place = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        section = SECTIONS[keys[-2] if len(keys) > 1 else None]
        return f"{path} has an unknown key, {place}. {suggest(keys[-1], section.model_fields)}"
    if place == "format":
        return f"{path} has format {fault['input']!r}, but only 1 is known. Upgrade jaxcopula."
    found = "" if fault["type"] == "missing" else f", but is {fault['input']!r}"
    return f"In {path}, {place}: {fault['msg'].lower()}{found}."
