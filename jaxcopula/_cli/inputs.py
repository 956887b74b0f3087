"""From a command's source and flags to a table and settings."""

import dataclasses
import os
import re
from collections import Counter
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from jaxcopula._cli.config import Config, Data, read_config
from jaxcopula._cli.flags import Reading
from jaxcopula._data.columns import pick_columns
from jaxcopula._errors import InputError
from jaxcopula._fit import bootstrap
from jaxcopula._fit.groups import without_labels
from jaxcopula._fit.settings import OF_THE_TABLE, Settings
from jaxcopula._reading.options import ReadOptions, split_missing
from jaxcopula._reading.reader import read
from jaxcopula._runs.origin import Origin, as_flag

Value = TypeVar("Value")

_NO_OUTCOMES = ("id", "time", "survey_weights", "frequency_weights", "clusters", "strata")


class Source(NamedTuple):
    frame: pd.DataFrame
    config: Config
    settings: Settings
    by: list[str]  # the columns that name the groups to fit, if any


def read_source(
    source: Path, reading: Reading, flags: object, groups: str | None = None, by: str | None = None
) -> Source:
    """The table, the config, and the settings that it and the `flags` give."""
    is_config = source.suffix.lower() == ".toml"
    config = read_config(source) if is_config else Config(data=Data(path=str(source)))
    flagged = given(**vars(flags))
    margins = _once("--margin", [_margin(entry) for entry in flagged.get("margins", [])])
    keywords = config.model_dump(exclude_none=True)["fit"] | flagged
    configured = keywords.pop("by", [])
    labels = names(by) if by else [configured] if isinstance(configured, str) else configured
    keywords["margins"] = config.margins | margins
    keywords["prior"] = config.prior | _priors(flagged.get("prior"))
    if config.data:
        how = config.data.model_dump(exclude_none=True) | reader_settings(reading)
        # A fit keeps the numeric codes, so that its later tables are read alike.
        if isinstance(how.get("missing"), dict):
            keywords["missing"] = how.pop("missing")
        else:
            keywords["missing"] = split_missing(how.get("missing", ()))[1]
        if groups is None and config.compare is not None:
            groups = config.compare.groups
        spared = (groups, by, *labels, *map(keywords.get, _NO_OUTCOMES))
        path = Path(how.pop("path"))
        frame = read(path, dataclasses.replace(ReadOptions.of(**how), spared=spared))
    else:
        from jaxcopula._cli.simulation import simulate

        assert config.simulate is not None
        frame = simulate(config.simulate)
    for key in {"columns", "value"} & set(flagged):
        keywords[key] = [flagged[key]] if flagged[key] in frame else names(flagged[key])
    return Source(frame, config, Settings(**keywords), [by] if by and by in frame else labels)


def pooled(source: Source) -> pd.DataFrame:
    """The table of all the groups together, for a command that fits none of them."""
    by = [column.name for column in pick_columns(source.frame, source.by)]
    return without_labels(source.frame, by, source.settings) if by else source.frame


def report_options(
    classes: list[str] | None, line: str | None, alpha: str | None, lags: str | None
) -> dict[str, object]:
    """The keywords of `Fit.report`, from the flags that have lists in them."""
    options: dict[str, object] = {}
    if classes and "=" in classes[0]:
        listed = _once("--classes", pairs("--classes", classes))
        options["classes"] = {name: numbers("--classes", text) for name, text in listed.items()}
    elif classes:
        if len(classes) > 1:
            raise InputError("Give --classes once, or once for each period as PERIOD=LIMITS.")
        text = classes[0]
        options["classes"] = int(text) if text.isdecimal() else numbers("--classes", text)
    if line is not None and "=" in line:
        lines = _once("--line", pairs("--line", names(line)))
        options["line"] = {name: number_or_text(text) for name, text in lines.items()}
    elif line is not None:
        options["line"] = number_or_text(line)
    if alpha is not None:
        options["alpha"] = numbers("--alpha", alpha)
    if lags is not None:
        options["lags"] = [int(x) if x.is_integer() else x for x in numbers("--lags", lags)]
    return options


def origin_of(
    source: Path, reading: Reading, flags: object, config: Config, out: Path, by: str | None
) -> Origin:
    """The flags that say how to read the table, and those that undo a config's own sampling."""
    chosen = given(
        by=by,
        **vars(reading),
        **{name: vars(flags).get(name) for name in OF_THE_TABLE if name != "missing"},
    )
    keys = config.model_dump(exclude_none=True)["fit"]
    usual = {"draws": bootstrap.DRAWS, "sampler": "auto"}
    chosen |= {name: value for name, value in usual.items() if name in keys}
    options = []
    for name, value in chosen.items():
        if isinstance(value, bool):
            options.append(as_flag(name if value else f"no_{name}"))
        else:
            flag = as_flag("margin" if name == "margins" else name)
            options += [
                f"{flag}={each}" for each in (value if isinstance(value, list) else [value])
            ]
    # A name that is not valid Unicode could be neither stored nor shown.
    words = [str(x).encode(errors="backslashreplace").decode() for x in (source, out, *options)]
    return Origin(tuple(words[2:]), words[0], words[1])


def reader_settings(reading: Reading) -> dict[str, Any]:
    missing = names(reading.missing) if reading.missing else reading.missing
    return given(**vars(reading) | {"missing": missing})


def _margin(entry: str) -> tuple[str, dict[str, object]]:
    """From "COLUMN=FAMILY; KEY=VALUE; ...", or "COLUMN=atoms:0,5000"."""
    head, *rest = entry.split(";")
    ((name, family),) = pairs("--margin", [head])
    settings: dict[str, object] = {}
    if family.startswith("atoms:"):
        rest.insert(0, family.replace(":", "=", 1))
    else:
        settings["family"] = family.strip()
    for key, _, text in (part.partition("=") for part in rest if part.strip()):
        key, text = key.strip(), text.strip()
        if key == "atoms":
            settings[key] = numbers("--margin", text)
        elif key == "bracket":
            settings[key] = names(text)
        elif key.endswith(("_below", "_above")):
            settings[key] = number_or_text(text)
        else:
            settings[key] = text or True
    return name, settings


def conditions(entries: list[str] | None, flag: str = "--given") -> dict[Hashable, object]:
    """From "COLUMN=VALUE" or "COLUMN=LOWEST..HIGHEST", where either end may be left out."""
    sides = {
        name: [number_or_text(end) for end in text.split("..")]
        for name, text in _once(flag, pairs(flag, entries)).items()
    }
    return {name: side[0] if len(side) == 1 else side for name, side in sides.items()}


def weights(entries: list[str] | None) -> dict[Hashable, Any] | None:
    """From "COLUMN=WEIGHT"."""
    listed = _once("--weight", pairs("--weight", entries))
    return {name: number_or_text(text) for name, text in listed.items()} or None


def _once(flag: str, entries: list[tuple[str, Value]]) -> dict[str, Value]:
    for name, count in Counter(name for name, _ in entries).items():
        if count > 1:
            raise InputError(f"{flag} names {name!r} twice. Give all of it in one.")
    return dict(entries)


def number_or_text(text: str) -> float | str | None:
    try:
        return float(text)
    except ValueError:
        return text or None


def given(**flags: object) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _priors(entries: list[str] | None) -> dict[str, list[float]]:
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
