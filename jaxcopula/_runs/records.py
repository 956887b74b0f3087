"""The package's classes as the records and arrays of `schema.py`, and back.

Each field is spelt out on both sides, so that a class can change while its stored form does not.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from jaxcopula import __version__
from jaxcopula._data.categories import Categories
from jaxcopula._data.columns import ORDERED, Column
from jaxcopula._data.dataset import Dataset
from jaxcopula._data.long import Long
from jaxcopula._data.unordered import Unordered
from jaxcopula._margins.empirical import EmpiricalMargin
from jaxcopula._margins.families import SHARED_NAMES
from jaxcopula._margins.family import Margin
from jaxcopula._margins.marginals import Data
from jaxcopula._margins.pareto import ParetoTail
from jaxcopula._margins.spec import MarginSpec
from jaxcopula._mcmc.latent.normals import Draw, Normals
from jaxcopula._runs import schema
from jaxcopula._runs.labels import decode, decode_each, encode, encode_each
from jaxcopula._runs.origin import Origin
from jaxcopula._runs.run import Geometry, Run

Arrays = Mapping[str, np.ndarray]


def of_run(run: Run) -> schema.RunRecord:
    dataset = run.dataset
    context = [
        schema.ContextRecord(name=name, levels=encode_each(dataset.levels.get(name)))
        for name in dataset.data.context
    ]
    return schema.RunRecord(
        format=schema.RUN_FORMAT,
        jaxcopula=__version__,
        spec=str(run.spec),
        families=run.spec.signatures(len(run.columns)),
        rows=run.rows,
        periods=run.periods,
        columns=[_of_column(column) for column in run.columns],
        unordered=[_of_unordered(j, whole) for j, whole in dataset.unordered.items()],
        context=context,
        attrition=dataset.attrition,
        long=_of_long(dataset.long) if dataset.long else None,
        missing={name: list(map(encode, codes)) for name, codes in dataset.missing.items()},
        settings=dict(run.settings),
        diagnostics=dict(run.diagnostics),
        summary_margins="known" if run.estimated is None else "estimated",
        origin=schema.OriginRecord(
            options=run.origin.options, source=run.origin.source, out=run.origin.out
        ),
    )


def arrays_of(run: Run) -> Arrays:
    data = run.dataset.data
    arrays = {}
    for place, column in enumerate(run.columns):
        arrays[schema.VALUES.format(place)] = column.margin.values
        arrays[schema.COUNTS.format(place)] = column.margin.counts
        arrays[schema.IS_ATOM.format(place)] = column.margin.is_atom
        if tail := column.margin.tail:
            arrays[schema.PARETO.format(place)] = np.array([tail.scale, tail.shape])
    arrays[schema.TABLE] = data.values
    arrays[schema.DRAWS] = run.geometry.draws
    arrays[schema.CENTRE] = run.geometry.centre
    arrays[schema.ROOT] = run.geometry.root
    arrays |= {schema.CONTEXT.format(place): x for place, x in enumerate(data.context.values())}
    if run.latent is not None:
        each = [(x.weights, x.means, x.stretches, x.precision) for x, _ in run.latent]
        arrays |= dict(zip(schema.NORMALS, map(np.array, zip(*each, strict=True)), strict=True))
        arrays[schema.BLENDS] = np.array([draw.blend for draw in run.latent])
    by_row = {
        schema.WEIGHTS: data.weights,
        schema.CLUSTERS: data.clusters,
        schema.STRATA: data.strata,
    }
    return arrays | {name: x for name, x in by_row.items() if x is not None}


def to_geometry(arrays: Arrays) -> Geometry:
    return Geometry(arrays[schema.DRAWS], arrays[schema.CENTRE], arrays[schema.ROOT])


def to_latent(arrays: Arrays) -> list[Draw] | None:
    if schema.BLENDS not in arrays:
        return None
    each = zip(*(arrays[key] for key in schema.NORMALS), arrays[schema.BLENDS], strict=True)
    return [
        Draw(Normals(weights=weights, means=means, stretches=stretches, precision=precision), blend)
        for weights, means, stretches, precision, blend in each
    ]


def to_origin(record: schema.RunRecord) -> Origin:
    entry = record.origin or schema.OriginRecord()
    return Origin(entry.options, entry.source, entry.out)


def to_margins(record: schema.RunRecord, arrays: Arrays) -> list[EmpiricalMargin]:
    names = schema.VALUES, schema.COUNTS, schema.IS_ATOM
    found = []
    for place, column in enumerate(record.columns):
        values, counts, is_atom = (arrays[name.format(place)] for name in names)
        tail = None
        if column.margin.threshold is not None:
            tail = ParetoTail(
                column.margin.threshold, *arrays[schema.PARETO.format(place)].tolist()
            )
        found.append(EmpiricalMargin(values, counts, is_atom, tail))
    return found


def to_data(record: schema.RunRecord, arrays: Arrays) -> Data:
    context = {own.name: arrays[schema.CONTEXT.format(k)] for k, own in enumerate(record.context)}
    by_row = map(arrays.get, (schema.WEIGHTS, schema.CLUSTERS, schema.STRATA))
    return Data(arrays[schema.TABLE], context, *by_row)


def to_dataset(
    record: schema.RunRecord, margins: list[EmpiricalMargin], data: Data, families: Sequence[Margin]
) -> Dataset:
    columns = [
        _to_column(entry, margin, families, record.format)
        for entry, margin in zip(record.columns, margins, strict=True)
    ]
    for stored in record.unordered:
        whole = Unordered(
            decode(stored.name), decode_each(stored.levels), stored.asked, stored.dtype
        )
        for j in range(stored.first, stored.first + whole.width):
            columns[j] = dataclasses.replace(columns[j], whole=whole)
    levels = {own.name: decode_each(own.levels) for own in record.context if own.levels is not None}
    missing = {
        name: [code for code in decode_each(codes) if isinstance(code, int | float)]
        for name, codes in record.missing.items()
    }
    long = _to_long(record.long) if record.long else None
    return Dataset(columns, data, levels, attrition=record.attrition, long=long, missing=missing)


def _of_unordered(first: int, whole: Unordered) -> schema.UnorderedRecord:
    return schema.UnorderedRecord(
        first=first,
        name=encode(whole.name),
        levels=list(map(encode, whole.levels)),
        asked=whole.asked,
        dtype=whole.dtype,
    )


def _of_column(column: Column) -> schema.ColumnRecord:
    categories = column.categories
    return schema.ColumnRecord(
        name=encode(column.name),
        margin=of_spec(column.spec),
        kind=column.kind,
        reason=column.reason,
        dtype=column.dtype,
        levels=encode_each(categories.levels) if categories else None,
        codes=categories.codes if categories else None,
    )


def _to_column(
    entry: schema.ColumnRecord, margin: EmpiricalMargin, families: Sequence[Margin], format: int
) -> Column:
    if format == 1:
        entry.margin.format = 1
        entry.dtype = entry.dtype if entry.levels is None else ORDERED
    spec = _to_spec(decode(entry.name), entry.margin, families)
    categories = Categories(decode_each(entry.levels), entry.codes) if entry.levels else None
    return Column(spec, margin, entry.kind, entry.reason, entry.dtype, categories)


def of_spec(spec: MarginSpec) -> schema.MarginRecord:
    return schema.MarginRecord(
        period=spec.period,
        suffix=spec.suffix,
        format=spec.format,
        open_below=spec.open_below,
        open_above=spec.open_above,
        family=spec.family_name,
        atoms=spec.atoms,
        location=spec.location,
        atom_odds=spec.atom_odds,
        shared=spec.shared,
        censor_below=spec.censor_below,
        censor_above=spec.censor_above,
        censored=spec.censored,
        bracket=spec.bracket,
        truncate_below=spec.truncate_below,
        truncate_above=spec.truncate_above,
        built_in=isinstance(spec.family, str)
        and spec.family in SHARED_NAMES
        and not spec.lacks_family,
        shapes=spec.shapes,
        tail="pareto" if spec.tail else None,
        threshold=spec.threshold,
    )


def _to_spec(name: Hashable, entry: schema.MarginRecord, families: Sequence[Margin]) -> MarginSpec:
    """Its formulas are checked again, as any others are, when they are used."""
    own = {} if entry.built_in else {family.name: family for family in families}
    is_users = entry.family in SHARED_NAMES and not entry.built_in
    return MarginSpec(
        column=name,
        period=entry.period,
        suffix=entry.suffix,
        format=entry.format,
        open_below=entry.open_below,
        open_above=entry.open_above,
        family=own.get(entry.family, entry.family),
        atoms=entry.atoms,
        location=entry.location,
        atom_odds=entry.atom_odds,
        shared=entry.shared,
        censor_below=entry.censor_below,
        censor_above=entry.censor_above,
        censored=entry.censored,
        bracket=entry.bracket,
        truncate_below=entry.truncate_below,
        truncate_above=entry.truncate_above,
        shapes=entry.shapes,
        tail=entry.tail,
        threshold=entry.threshold,
        lacks_family=is_users and entry.family not in own,
    )


def _of_long(long: Long) -> schema.LongRecord:
    return schema.LongRecord(
        id=encode(long.id),
        time=encode(long.time),
        values=list(map(encode, long.values)),
        labels=long.labels,
        steps=long.steps,
        periods=list(map(encode, long.periods)),
        dtype=long.dtype,
        ordered=long.ordered,
        guess=long.guess,
    )


def _to_long(entry: schema.LongRecord) -> Long:
    return Long(
        id=decode(entry.id),
        time=decode(entry.time),
        values=decode_each(entry.values),
        labels=entry.labels,
        steps=entry.steps,
        periods=decode_each(entry.periods),
        dtype=entry.dtype,
        ordered=entry.ordered,
        guess=entry.guess,
    )
