"""The names in stored files. A list here may gain a name, but none may change or go."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcopula as jc
from jaxcopula._cli.study import Study
from jaxcopula._data.intake import read_dataset
from jaxcopula._margins.pareto import ParetoTail
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._runs import checkpoints, records, schema, storage

STORED = Path(__file__).parents[1] / "stored"
KEYS = {
    "RunRecord": "format jaxcopula spec families rows periods columns unordered context "
    "attrition long missing settings diagnostics summary_margins origin sha256",
    "OriginRecord": "options source out",
    "ColumnRecord": "name margin kind reason dtype levels codes",
    "MarginRecord": "period suffix format open_below open_above family atoms location atom_odds "
    "shared censor_below censor_above censored bracket truncate_below truncate_above "
    "built_in shapes tail threshold",
    "UnorderedRecord": "first name levels asked dtype",
    "ContextRecord": "name levels",
    "LongRecord": "id time values labels steps periods dtype ordered guess",
    "StudyRecord": "format options comparison measure",
    "CheckpointRecord": "format arrays seconds identity search leads stack schedule chains",
    "GroupRecord": "label number weight",
    "SkippedRecord": "label reason",
    "GroupsRecord": "format by groups skipped warnings",
    "IdentityRecord": "settings data run_format",
    "StackRecord": "jax layout",
    "ScheduleRecord": "wanted strengthenings",
    "ChainsRecord": "steps began warmup form slots",
    "FormRecord": "block single joint jumps jumping coarse",
}


def test_the_keys_are_the_pinned_ones():
    models = schema.Record.__subclasses__()
    assert {model.__name__: " ".join(model.model_fields) for model in models} == KEYS


def test_a_stored_run_is_written_again_with_the_same_keys_and_types(tmp_path):
    storage.write(storage.read(STORED / "run-1"), tmp_path)
    old, new = (json.loads((run / "run.json").read_text()) for run in (STORED / "run-1", tmp_path))
    old |= {"format": 2, "jaxcopula": jc.__version__, "sha256": new["sha256"]}
    old |= {"summary_margins": "known", "origin": {"options": [], "source": None, "out": "run"}}
    old["long"] |= {"ordered": True, "guess": None}
    for column in old["columns"]:
        column["codes"] = None
        column["margin"]["format"] = 1
    assert json.dumps(new, sort_keys=True) == json.dumps(old, sort_keys=True)
    with np.load(STORED / "run-1" / "arrays.npz") as old, np.load(tmp_path / "arrays.npz") as new:
        np.testing.assert_equal(dict(new), dict(old))


def test_every_field_of_a_margin_is_stored(tmp_path):
    ends = {"open_below": (1.0,), "open_above": (2.0,), "bracket": ("low", "high")}
    limits = {"censor_below": 3.0, "censor_above": "4", "truncate_below": 5.0}
    texts = {"location": "x", "atom_odds": "z", "shared": "pay", "censored": "flag"}
    others = {"period": None, "suffix": "_1", "format": 1, "family": "gb2", "atoms": (0.0,)}
    others |= {"shapes": (("a", "x"),), "tail": "pareto", "threshold": 6.0, "lacks_family": True}
    spec = MarginSpec(("pay", "\udce9"), truncate_above="top", **ends, **limits, **texts, **others)
    # Only an unordered column has `asked`, and a record of its own keeps that.
    fields = [field for field in dataclasses.fields(spec) if field.name != "asked"]
    assert all(vars(spec)[field.name] != field.default for field in fields)
    run = storage.read(STORED / "run-1")
    margin = dataclasses.replace(run.columns[0].margin, tail=ParetoTail(6.0, 2.0, 0.5))
    run.columns[0] = dataclasses.replace(run.columns[0], spec=spec, margin=margin)
    storage.write(run, tmp_path)
    assert storage.read(tmp_path).columns[0].spec == spec
    assert storage.read(tmp_path).columns[0].margin.tail == margin.tail
    assert not records.of_spec(MarginSpec("pay")).model_dump(exclude_defaults=True)


def test_a_table_is_identified_as_it_was_in_a_stored_checkpoint():
    frame = pd.read_csv(STORED / "meanings.csv")
    frame["y2012"] = pd.Categorical(frame["y2012"], ordered=True)
    margins = {
        "y2010": {"family": "normal", "location": "g + g:s + s^2 + I(s*s*period/2010)"},
        "y2012": "poisson",
        "y2013": {"bracket": ["low", "high"]},
    }
    periods = {f"y{year}": float(year) for year in (2010, 2012, 2013, 2018)}
    dataset, _ = read_dataset(frame, list(periods), margins, format_1=periods)
    stored = checkpoints.read_latest(STORED / "meanings-1").record["identity"]
    assert checkpoints.identify(dataset, {})["data"] == stored["data"]


def test_a_record_that_breaks_the_schema_is_named_with_its_fault(tmp_path):
    run = shutil.copytree(STORED / "run-1", tmp_path / "run")
    (run / "run.json").write_text((run / "run.json").read_text().replace('"kind"', '"sort"'))
    with pytest.raises(jc.InputError, match=r"damaged: run.json .*\(columns.0.kind: Field req"):
        jc.load(run)
    with pytest.raises(ValueError, match=r"schedule\.wanted"):
        checkpoints.write(tmp_path, checkpoints.Checkpoint({"schedule": {"draws": 1}}, {}))


def test_a_study_comes_back_as_it_was_saved(tmp_path):
    comparison = pd.DataFrame({"copula": ["frank"], "bic": [np.nan], "rank": [1]})
    comparison = comparison.set_index("copula")
    comparison.attrs["measure"] = "bic"
    Study({"poverty": None}, comparison).save(tmp_path)
    assert " ".join(json.loads((tmp_path / "study.json").read_text())) == KEYS["StudyRecord"]
    study = Study.load(tmp_path)
    pd.testing.assert_frame_equal(study.comparison, comparison)
    assert (study.options, study.comparison.attrs) == ({"poverty": None}, comparison.attrs)
    for text, message in ('{"format": 9}', "format 9. Upgrade"), ('{"format": 1}', "is damaged"):
        (tmp_path / "study.json").write_text(text)
        with pytest.raises(jc.InputError, match=message):
            Study.load(tmp_path)


def test_a_run_loads_without_the_family_that_its_user_wrote(tmp_path):
    run = shutil.copytree(STORED / "run-1", tmp_path / "run")
    record = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(record | {"spec": "own", "families": {"own": [1.0]}}))
    fit = jc.load(run)
    with pytest.warns(jc.FitWarning, match="takes the margins as known.*'own' is not built in"):
        assert fit.summary().equals(jc.load(STORED / "run-1").summary(margins="known"))
    with pytest.raises(jc.InputError, match="'own' is not built in"):
        fit.sample(1)
