"""A model's schema in words, for `kmhe inspect` and the report."""

from typing import NamedTuple

from kmhe.tables.lab_schema import describe_labs
from kmhe.tables.options import ReadingOptions
from kmhe.tables.quality_codes import describe_scheme
from kmhe.tables.schema import Conventions, Grid

_GRIDS = {"scans": "one for each scan of the tags", "clock": "at round times"}


class Decision(NamedTuple):
    subject: str
    choice: str
    option: str  # that overrides it


def describe_schema(options: ReadingOptions) -> list[Decision]:
    """Empty for a model that has none."""
    schema = options.schema
    if schema is None:
        return []
    units = ", ".join(f"{name} in {unit}" for name, unit in options.units.items())
    codes = "; ".join(f"{', '.join(f'{code:g}' for code in own)} in {name}" for name, own in schema.error_codes.items())
    return [
        Decision("dates", options.dates or _dates(schema.readings, schema.for_labs), "--dates"),
        Decision("good quality", ", ".join(options.good) or _quality(schema.readings, schema.lab_tables), "--good"),
        Decision("units", units or "the record gave none, so none is checked", "--unit"),
        Decision("error codes", codes or "none found", "--missing, or --keep in the fit"),
        Decision("long table's rows", _grid(options.grid or schema.grid.kind, schema.grid), "--grid"),
        Decision("stored on change", ", ".join((*options.on_change, *options.compressed)) or "none", "--on-change"),
        *(Decision(*line) for line in describe_labs(schema.labs)),
    ]


def _dates(readings: Conventions, labs: Conventions) -> str:
    of_readings = readings.dates or "as each table shows"
    return of_readings if labs.dates == readings.dates else f"{of_readings}; {labs.dates} in the lab's tables"


def _quality(*conventions: Conventions) -> str:
    parts = [
        f"in '{column}', {describe_scheme(scheme) or 'all but words such as Bad'}"
        for each in conventions
        for column, scheme in each.quality.items()
    ]
    return "; ".join(parts) or "the record had no column of quality"


def _grid(kind: str, grid: Grid) -> str:
    return _GRIDS.get(kind, kind) + ("; tags need not come together" if grid.comes_apart else "")
