"""From a command's source and flags to a table and settings."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcopula._cli.config import Config, Data, read_config
from jaxcopula._errors import InputError
from jaxcopula._fit.reader import read_table


def read_source(
    source: Path, columns: str | None, margin: list[str] | None, encoding: str | None
) -> tuple[pd.DataFrame, Config, dict[str, Any]]:
    """The table, the config, and the arguments of `jaxcopula.fit` that it and these flags give."""
    is_config = source.suffix.lower() == ".toml"
    config = read_config(source) if is_config else Config(data=Data(path=str(source)))
    if config.data:
        frame = read_table(config.data.path, encoding=encoding or config.data.encoding)
    else:
        from jaxcopula._cli.simulation import simulate

        assert config.simulate is not None
        frame = simulate(config.simulate)
    settings = config.fit.model_dump(exclude_none=True)
    settings |= {"margins": config.margins, "prior": config.prior}
    if columns is not None:
        settings["columns"] = names(columns)
    settings["margins"] |= dict(map(_margin, margin or []))
    return frame, config, settings


def _margin(entry: str) -> tuple[str, dict[str, Any]]:
    """From "COLUMN=FAMILY; KEY=VALUE; ...", or "COLUMN=atoms:0,5000"."""
    head, *rest = entry.split(";")
    ((name, family),) = pairs("--margin", [head])
    settings: dict[str, Any] = {"family": family.strip()}
    if family.startswith("atoms:"):
        settings, rest = {}, [family.replace(":", "=", 1), *rest]
    for key, _, text in (part.partition("=") for part in rest if part.strip()):
        key, text = key.strip(), text.strip()
        if key == "atoms":
            settings[key] = numbers("--margin", text)
        elif key == "bracket":
            settings[key] = names(text)
        else:
            settings[key] = (
                _number_or_text(text) if key.endswith(("_below", "_above")) else text or True
            )
    return name, settings


def conditions(entries: list[str] | None) -> dict[Any, Any]:
    """From "COLUMN=VALUE" or "COLUMN=LOWEST..HIGHEST", where either end may be left out."""
    sides = {
        name: [_number_or_text(end) for end in text.split("..")]
        for name, text in pairs("--given", entries)
    }
    return {name: side[0] if len(side) == 1 else side for name, side in sides.items()}


def _number_or_text(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text or None


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def priors(entries: list[str] | None) -> dict[str, list[float]]:
    return {name: numbers("--prior", text) for name, text in pairs("--prior", entries)}


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def specs(text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    return [spec.strip() for spec in re.split(r",(?![^()]*\))", text)]


def pairs(flag: str, entries: list[str] | None) -> list[tuple[str, str]]:
    for entry in entries or []:
        if "=" not in entry:
            raise InputError(f"{flag} takes NAME=VALUE, but was given {entry!r}.")
    return [(name, value) for name, _, value in (entry.rpartition("=") for entry in entries or [])]


def numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} expected numbers separated by commas, not {text!r}.") from None


def check_new_file(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} already exists, and was left as it is. Choose another --out.")
    if not path.absolute().parent.is_dir():
        raise InputError(f"There is no folder {path.parent} to write in. Make it first.")
