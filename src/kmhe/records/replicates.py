"""Several lab values of one sample: replicates are averaged, and values that cannot be replicates are not used.

A fit judges them by the spread of all its results. A later table is judged by the range that the schema allows, so
that no sample depends on another.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from kmhe.arrays import Array, Mask
from kmhe.errors import KmheError
from kmhe.records.lab_column import LabColumn
from kmhe.records.row_kinds import is_settled
from kmhe.records.settings import LABS
from kmhe.tables.locations import locate_row
from kmhe.tables.names import positions_of, words
from kmhe.tables.options import ReadingOptions
from kmhe.tables.settings import SETTINGS
from kmhe.tables.sheets import PLACE, REPLICATE, where_option


def names_places(column: str, batch: str | None) -> bool:
    """Whether a column's name suggests sample points, and the user has not declared it the column of batches."""
    return bool(PLACE.fullmatch(words(column))) and not (batch and positions_of(batch, [column]))


def check_replicates(column: LabColumn, options: ReadingOptions, notes: list[str]) -> LabColumn:
    """Refuse values at one time that are often far apart, or of several places. Leave out a few that are far apart."""
    if not column.shares_sample.any():
        return column
    samples = _summarise(column)
    differs = column.values != column.values[_first_of_sample(column)]
    if not differs.any():
        return column
    telling = _telling_labels(column, differs)
    declaring = [name for name in telling if REPLICATE.fullmatch(words(name)) or is_settled(name, options)]
    others = {name: cells for name, cells in telling.items() if name not in declaring}
    are_apart = _are_mostly_wide(samples) or _are_biased(column, list(others.values()), samples)
    place = locate_row(column.sheet.frame, int(column.rows[differs][0]))
    problem = f"{place}: '{column.name}' has different values at one time"
    for name in others:
        if are_apart or PLACE.fullmatch(words(name)):
            raise KmheError(f"{problem}. {column.sheet.where_advice(name)}")
    if declaring:
        return column
    if are_apart:
        raise KmheError(
            f"{problem}, too far apart to be replicates, and no column tells them apart. Keep one sample point."
        )
    is_wide = samples["range"] > _outlier_range(samples)
    return _leave_out_samples(column, is_wide.loc[column.samples].to_numpy(), notes)


def allowed_range(column: LabColumn) -> float:
    """The schema's `replicate_range`, from the results that a fit has kept."""
    samples = _summarise(column)
    return float(max(np.max(_outlier_range(samples)), samples["range"].max()))


def keep_close_replicates(column: LabColumn, limit: float, options: ReadingOptions, notes: list[str]) -> LabColumn:
    """Leave out the samples whose values differ by more than `limit`, or differ and are of several places."""
    if not column.shares_sample.any():
        return column
    ranges = _summarise(column)["range"].loc[column.samples].to_numpy()
    is_apart = ranges > limit
    for name, cells in column.sheet.frame.items():
        if PLACE.fullmatch(words(name)) and not column.sheet.holds(str(name)) and not is_settled(str(name), options):
            places = cells.iloc[column.rows].groupby(column.samples).transform("nunique").to_numpy()
            is_apart |= (places > 1) & (ranges > 0)
    return _leave_out_samples(column, is_apart, notes)


def average_replicates(column: LabColumn, notes: list[str]) -> LabColumn:
    """One result for each sample, in the first of its rows."""
    if not column.shares_sample.any():
        return column
    results = pd.DataFrame({"value": column.values, "side": column.sides}).groupby(column.samples)
    # A mean lies past a limit only if all of its values do.
    sides = np.minimum(results["side"].max(), 0) + np.maximum(results["side"].min(), 0)
    merged = column.select(np.unique(_first_of_sample(column)))
    notes.append(
        f"{column.sheet.source}: merged {len(column) - len(merged)} result(s) of '{column.name}' "
        "with another of the same sample, as their mean."
    )
    return replace(merged, values=results["value"].mean().to_numpy(), sides=sides.to_numpy())


def _first_of_sample(column: LabColumn) -> np.ndarray:
    return np.searchsorted(column.samples, column.samples)


def _summarise(column: LabColumn) -> pd.DataFrame:
    values = pd.Series(column.values).groupby(column.samples)
    return pd.DataFrame({"value": values.mean(), "range": values.max() - values.min()})


def _telling_labels(column: LabColumn, differs: Mask) -> dict[str, np.ndarray]:
    """The columns whose label differs from that of the sample's first result nearly wherever the value `differs`."""
    first = _first_of_sample(column)
    found = {}
    for name, cells in column.sheet.result_labels(column.rows).items():
        is_identifier = len(set(cells)) > len(cells) / 2 and not PLACE.fullmatch(words(name))
        if not is_identifier and np.mean((cells != cells[first])[differs]) > SETTINGS.distinguishing_share:
            found[name] = cells
    return dict(sorted(found.items(), key=lambda item: not PLACE.fullmatch(words(item[0]))))


def _leave_out_samples(column: LabColumn, is_apart: Mask, notes: list[str]) -> LabColumn:
    if not is_apart.any():
        return column
    first = int(np.argmax(is_apart))
    place = locate_row(column.sheet.frame, int(column.rows[first])).removeprefix(f"{column.sheet.source}, ")
    reason = f"that share their time and cannot be replicates, the first in {place}"
    differs = is_apart & (column.values != column.values[_first_of_sample(column)])
    for name, cells in list(_telling_labels(column, differs).items())[:1]:
        reason += f". Column '{name}' tells them apart; choose one, as in {where_option(name, cells[first])}"
    return column.leave_out(is_apart, reason, notes)


def _explained_share(values: Array, groups: np.ndarray) -> float:
    """The share of the variance that lies between the groups, η²."""
    if not values.var():
        return 0.0
    group_means = pd.Series(values).groupby(groups).transform("mean")
    return float(group_means.var(ddof=0) / values.var())


def _wide_range(samples: pd.DataFrame) -> Array:
    """For each sample, the range beyond which its values differ by more than the state varies from time to time."""
    margin = LABS.few_samples_margin if len(samples) < LABS.few_samples else 0.0
    return (LABS.wide_range * samples["value"].std(ddof=0) + margin * samples["value"].abs()).to_numpy()


def _outlier_range(samples: pd.DataFrame) -> Array:
    """For each sample, the range that is wide also by the measure of the other replicates."""
    ranges = samples["range"][samples["range"] > 0]
    usual = ranges.median() if len(ranges) >= LABS.few_samples else 0.0
    return np.maximum(_wide_range(samples), LABS.outlier_range * usual)


def _are_mostly_wide(samples: pd.DataFrame) -> bool:
    wide = (samples["range"] > _wide_range(samples)).sum()
    return bool(wide >= LABS.min_wide_samples and wide > (samples["range"] > 0).sum() / 2)


def _are_biased(column: LabColumn, groupings: list[np.ndarray], samples: pd.DataFrame) -> bool:
    """Whether one of the groupings, or with none the order of the rows, tells which value at a time is the higher."""
    ranges = samples["range"][samples["range"] > 0]
    if len(ranges) < LABS.min_bias_samples:
        return False
    differs = np.isin(column.samples, ranges.index)
    deviations = column.values - samples["value"].loc[column.samples].to_numpy()
    groupings = groupings or [np.arange(len(column)) - _first_of_sample(column)]
    explained = max(_explained_share(deviations[differs], groups[differs]) for groups in groupings)
    is_large = ranges.median() > LABS.min_bias_range * samples["value"].std()
    return bool(is_large and explained > LABS.bias_variance_share)
