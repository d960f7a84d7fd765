"""A table that a program holds, as the text that a file of it would have. One reader then serves both."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from hardware.errors import InputError


def _cell(value: object) -> str:
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    return (
        str(int(value))
        if isinstance(value, float | np.floating) and float(value).is_integer()
        else str(value)
    )


def _record(row: Any) -> Any:
    if is_dataclass(row) and not isinstance(row, type):
        return asdict(row)
    return row._asdict() if hasattr(row, "_asdict") else row


def _headed(table: Any, order: Sequence[str]) -> tuple[Sequence[object], Iterable[Iterable[object]]]:
    if hasattr(table, "itertuples"):  # a DataFrame, whose index may hold the names
        if all(isinstance(column, int) for column in table.columns):
            return order[: len(table.columns)], table.itertuples(index=False)
        return [*table.columns, table.index.name or "name"], (
            (*row[1:], row[0]) for row in table.itertuples()
        )
    if isinstance(table, Mapping):
        if all(len(value) in (2, 3) for value in table.values()) and not {"x", "lat", "a"} & table.keys():
            return _headed([(name, *point) for name, point in table.items()], order)
        return list(table), zip(*table.values(), strict=True)
    if isinstance(table, np.ndarray) and table.dtype.names:
        return table.dtype.names, table.tolist()
    rows = [_record(row) for row in table]
    if isinstance(table, np.ndarray) and table.dtype.kind in "fiu" and order[0] == "name":
        rows = [(k, *row) for k, row in enumerate(rows)]
    if rows and all(isinstance(row, Mapping) for row in rows):
        keys = list({key: None for row in rows for key in row})
        return keys, ([row.get(key) for key in keys] for row in rows)
    if any(isinstance(row, str | bytes) for row in rows):
        raise TypeError
    return order[: max(map(len, rows), default=len(order))], rows


def table_text(name: str, table: Any, order: Sequence[str]) -> str:
    """`order` names the columns of rows that have no names. An array of anchors is named by row number."""
    text = io.StringIO()
    try:
        heading, rows = _headed(table, order)
        csv.writer(text).writerows([heading, *([_cell(value) for value in row] for row in rows)])
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is of type {type(table).__name__}, and no table; give a path, a DataFrame, or rows of"
            f" {', '.join(order)}"
        ) from None
    return text.getvalue()
