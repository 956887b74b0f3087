"""What a run folder keeps beside the fit, so that its report can be written again."""

import dataclasses
import json
from pathlib import Path
from typing import Any, Self

import pandas as pd

from jaxcopula._api.loading import load
from jaxcopula._api.result import Fit
from jaxcopula._errors import InputError
from jaxcopula._files import write_whole
from jaxcopula._runs.schema import STUDY_FORMAT, StudyRecord

_FILE = "study.json"
_PLAIN = "without-atoms"


@dataclasses.dataclass
class Study:
    options: dict[str, Any]
    comparison: pd.DataFrame | None = None
    without_atoms: Fit | None = None

    def report(self, fit: Fit, folder: Path) -> Path:
        return fit.report(
            folder, comparison=self.comparison, without_atoms=self.without_atoms, **self.options
        )

    def save(self, folder: Path) -> None:
        record = StudyRecord(format=STUDY_FORMAT, options=self.options)
        if self.comparison is not None:
            record.comparison = self.comparison.reset_index().to_dict("list")
            record.measure = self.comparison.attrs["measure"]
        if self.without_atoms is not None and not (folder / _PLAIN / "run.json").exists():
            self.without_atoms.save(folder / _PLAIN, report=False)
        text = json.dumps(record.model_dump(exclude_none=True), indent=2)
        write_whole(folder, {_FILE: text + "\n"})

    @classmethod
    def load(cls, folder: Path) -> Self:
        study = cls({})
        path = folder / _FILE
        if (folder / _PLAIN / "run.json").exists():
            study.without_atoms = load(folder / _PLAIN)
        if not path.exists():
            return study
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            if stored["format"] > STUDY_FORMAT:
                raise InputError(f"{path} has format {stored['format']}. Upgrade jaxcopula.")
            record = StudyRecord.checked(stored)
            study.options = record.options
            if record.comparison is not None:
                study.comparison = pd.DataFrame(record.comparison).set_index("copula")
                study.comparison.attrs = {"measure": stored["measure"]}
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error}). Restore it, or remove it.") from error
        return study
