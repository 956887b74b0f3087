"""From a command's source and flags to a table and settings."""

import dataclasses
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcopula._cli.config import Config, Data, read_config
from jaxcopula._cli.flags import Choosing, Reading
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.intake import read_dataset
from jaxcopula._data.periods import chosen_columns
from jaxcopula._errors import InputError
from jaxcopula._reading.options import ReadOptions, split_missing
from jaxcopula._reading.reader import read


def read_source(
    source: Path, reading: Reading, choosing: Choosing, **flags: Any
) -> tuple[pd.DataFrame, Config, dict[str, Any]]:
    """The table, the config, and the arguments of `jaxcopula.fit` that it and these flags give."""
    is_config = source.suffix.lower() == ".toml"
    config = read_config(source) if is_config else Config(data=Data(path=str(source)))
    settings = config.fit.model_dump(exclude_none=True) | {"margins": config.margins}
    settings |= given(id=choosing.id, time=choosing.time, **flags)
    settings["prior"] = config.prior
    settings["margins"] |= _once("--margin", [_margin(entry) for entry in choosing.margin or []])
    if config.data:
        how = config.data.model_dump(exclude_none=True) | reader_settings(reading)
        # A fit keeps the numeric codes, so that its later tables are read alike.
        if isinstance(how.get("missing"), dict):
            settings["missing"] = how.pop("missing")
        else:
            settings["missing"] = split_missing(how.get("missing", ()))[1]
        groups = settings.get("groups") or (config.compare and config.compare.groups)
        spared = (groups, *map(settings.get, ("id", "time", "survey_weights", "frequency_weights")))
        frame = read(
            Path(how.pop("path")), dataclasses.replace(ReadOptions.of(**how), spared=spared)
        )
    else:
        from jaxcopula._cli.simulation import simulate

        assert config.simulate is not None
        frame = simulate(config.simulate)
    for key, text in given(columns=choosing.columns, value=choosing.value).items():
        settings[key] = [text] if text in frame else names(text)
    return frame, config, settings


def reader_settings(reading: Reading) -> dict[str, Any]:
    return given(**{**vars(reading), "missing": reading.missing and names(reading.missing)})


def dataset_of(frame: pd.DataFrame, settings: dict[str, Any]) -> Dataset:
    """What `jaxcopula.fit` would make of the table under these settings."""
    get = settings.get
    chosen = chosen_columns(get("columns"), get("periods"))
    weights = get("survey_weights"), get("frequency_weights")
    long = get("id"), get("time"), get("value")
    found = read_dataset(frame, chosen, get("margins"), *weights, long=long, missing=get("missing"))
    return dataclasses.replace(found[0], attrition=bool(get("attrition")))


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
        for name, text in _once("--given", pairs("--given", entries)).items()
    }
    return {name: side[0] if len(side) == 1 else side for name, side in sides.items()}


def _once(flag: str, entries: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in Counter(name for name, _ in entries).items():
        if count > 1:
            raise InputError(f"{flag} names {name!r} twice. Give all of it in one.")
    return dict(entries)


def _number_or_text(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text or None


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def priors(entries: list[str] | None) -> dict[str, list[float]]:
    listed = _once("--prior", pairs("--prior", entries))
    return {name: numbers("--prior", text) for name, text in listed.items()}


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
    if not os.access(path.absolute().parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write in {path.parent}: permission denied. Choose another --out.")
