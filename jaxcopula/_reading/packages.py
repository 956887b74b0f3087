"""The files of statistical packages and of Arrow, which hold their columns' types."""

import io
import re
import warnings
from collections.abc import Hashable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcopula._errors import FitWarning, InputError
from jaxcopula._reading.codes import keep_codes, without_codes
from jaxcopula._reading.options import ReadOptions
from jaxcopula._reading.sizes import check_cells

if TYPE_CHECKING:
    import pyarrow
    from pyreadstat import metadata_container as Metadata

_NO_ANSWER = re.compile(
    r"(?i)\b(refus|declined|do(n.?t| not|es not) (know|apply)|no (answer|response)|missing|unknown"
    r"|not (applicable|asked|answered|stated|ascertained|in universe)|inap|(dk|n/?a|niu)\b)"
)


def read_labelled(function: str, raw: bytes, path: Path, options: ReadOptions) -> pd.DataFrame:
    """With that `function` of pyreadstat's, and with the codes for a missing value blanked.

    A column whose every value has a label becomes categories, in the order of their codes.
    """
    import pyreadstat

    read = getattr(pyreadstat, function)
    how = {} if function == "read_por" else {"encoding": options.encoding}
    facts = read(io.BytesIO(raw), metadataonly=True, **how)[1]
    check_cells(max(facts.number_rows or 0, 0), facts.number_columns, path)
    frame, facts = read(io.BytesIO(raw), **how)
    frame = frame.infer_objects()
    if not options.as_written:
        frame = _without_missing(frame, facts, options)
    codes: dict[str, dict[Hashable, float]] = {}
    doubtful: dict[str, str] = {}
    for name, labels in facts.variable_value_labels.items():
        used = sorted(frame[name].dropna().unique())
        for label in (labels[code].strip() for code in used if code in labels):
            if _NO_ANSWER.search(label):
                doubtful.setdefault(label, name)
        if frame[name].dtype.kind in "iuf" and used and set(used) <= set(labels):
            unique = len({labels[code] for code in used}) == len(used)
            levels = [labels[code] if unique else f"{labels[code]} ({code:g})" for code in used]
            frame[name] = pd.Categorical(frame[name], used, ordered=True).rename_categories(levels)
            codes[name] = dict(zip(levels, map(float, used), strict=True))
    if doubtful:
        shown = list(doubtful)[:6]
        listed = ", ".join(f"{label!r} (as in {doubtful[label]!r})" for label in shown)
        warnings.warn(
            f"{path} has values labelled {listed}, which were read as answers. If they are none, "
            f'give --missing="{",".join(shown)}" (`missing` in jaxcopula.read_table).',
            FitWarning,
            stacklevel=2,
        )
    return keep_codes(frame, codes)


def _without_missing(frame: pd.DataFrame, facts: "Metadata", options: ReadOptions) -> pd.DataFrame:
    """Declared codes go first, so that one with no label cannot keep a column from its labels."""
    frame = without_codes(frame, options.codes, spared=options.spared)
    single = [name for name, kind in facts.readstat_variable_types.items() if kind == "float"]
    rounded = np.array(options.codes, np.float32).tolist()  # as such a column held them
    frame = without_codes(frame, rounded, single, options.spared)
    for name, labels in facts.variable_value_labels.items():
        declared = [code for code, label in labels.items() if label.strip() in options.marks]
        frame[name] = frame[name].mask(frame[name].isin(declared))
    return frame


def read_parquet(raw: bytes, path: Path, options: ReadOptions) -> pd.DataFrame:
    file = _arrow(path).parquet.ParquetFile(io.BytesIO(raw))
    check_cells(file.metadata.num_rows, file.metadata.num_columns, path)
    return _of_arrow(file.read())


def read_feather(raw: bytes, path: Path, options: ReadOptions) -> pd.DataFrame:
    table = _arrow(path).feather.read_table(io.BytesIO(raw))
    check_cells(table.num_rows, table.num_columns, path)
    return _of_arrow(table)


def _arrow(path: Path) -> ModuleType:
    try:
        import pyarrow.feather
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"To read {path}, install jaxcopula[parquet].") from None
    return pyarrow


def _of_arrow(table: "pyarrow.Table") -> pd.DataFrame:
    frame = table.to_pandas()
    return frame.reset_index(drop=not any(frame.index.names))
