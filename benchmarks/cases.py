"""Benchmarks made of long cases: which of them to run, and a record that grows with each."""

import datetime
import fnmatch
import json
import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from benchmarks.common import CASES_FLAG, machine, report, results_folder, sized, skip, store


def choose(benchmark: str, names: Iterable[str], quick: str) -> list[str]:
    """Those that `--cases` asks for. Without it all, or with `--quick` one."""
    names = list(names)
    patterns = (os.environ.get(CASES_FLAG) or sized("*", quick)).split(",")
    chosen = [name for name in names if any(fnmatch.fnmatchcase(name, p) for p in patterns)]
    if not chosen:
        skip(benchmark, f"--cases names none of its cases: {', '.join(names)}")
    return chosen


class Record:
    """Each addition is stored at once. `NAME.jsonl` also keeps the rows of earlier runs."""

    def __init__(self, benchmark: str, setting: dict[str, Any] | None = None) -> None:
        self.benchmark = benchmark
        self.setting = setting or machine()
        self.rows: dict[str, dict[str, Any]] = {}
        self.targets: dict[str, tuple[float, bool | None]] = {}
        self.skipped: list[str] = []

    def add(self, label: str, found: dict[str, Any]) -> None:
        self.rows[label] = {key: v for key, v in found.items() if not isinstance(v, list)}
        print(f"{label}: {self.rows[label]}", flush=True)
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        with (results_folder() / f"{self.benchmark}.jsonl").open("a") as log:
            print(json.dumps({"time": now, "case": label, **found}), file=log)
        self._store()

    def judge(self, target: str, figure: float, met: bool | None) -> None:
        self.targets[target] = figure, met
        self._store()

    def lacks_data(self, case: str) -> None:
        self.skipped.append(f"{case} needs the real tables; give their folder with --data")
        self._store()

    def show(self) -> None:
        report(
            self.benchmark, self._table(), self.targets, setting=self.setting, skipped=self.skipped
        )

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame(list(self.rows.values()), pd.Index(list(self.rows), name="case"))

    def _store(self) -> None:
        store(self.benchmark, self._table(), self.targets, self.setting, self.skipped)
