"""Several lab values at one time: replicates are averaged, and several sample points refused.

`cells` holds one state's values in all rows of the sheet, and `rows` those that have one, in time order.
"""

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.records.settings import LABS
from kmhe.tables.locations import locate_row
from kmhe.tables.names import positions_of, words
from kmhe.tables.sheets import PLACE, REPLICATE, Sheet


def names_places(column: str, batch: str | None) -> bool:
    """Whether a column's name suggests sample points, and the user has not declared it the column of batches."""
    return bool(PLACE.fullmatch(words(column))) and not (batch and positions_of(batch, [column]))


def check_sample_points(
    sheet: Sheet, name: str, rows: np.ndarray, cells: Array, batch: str | None, notes: list[str]
) -> None:
    """Refuse sample points that take turns and differ in their values, even if they share no time."""
    if not any(names_places(column, batch) and not sheet.holds(column) for column in sheet.frame):
        return  # `describing` is slow
    for column, labels in sheet.label_columns().items():
        if not names_places(column, batch) or not 1 < labels.iloc[rows].nunique() <= len(rows) / 2:
            continue
        points = labels.iloc[rows].to_numpy()
        take_turns = np.mean(points[1:] != points[:-1]) > LABS.alternation_share
        if take_turns and _explained_share(cells[rows], points) > LABS.place_variance_share:
            raise KmheError(f"{sheet.source}: '{name}' comes from several sample points. {sheet.where_advice(column)}")
        notes.append(f"{sheet.source}: column '{column}' names several places, and all were used. --where chooses one.")


def average_replicates(
    sheet: Sheet, name: str, rows: np.ndarray, time_ids: np.ndarray, cells: Array, sides: Array, notes: list[str]
) -> tuple[np.ndarray, Array, Array]:
    """One row, value and side for each time. Values that cannot be of one sample are refused or left out."""
    if not (np.diff(time_ids) == 0).any():
        return rows, cells[rows], sides[rows]
    results = pd.DataFrame({"time": time_ids, "row": rows, "value": cells[rows], "side": sides[rows]})
    by_time = results.groupby("time")
    samples = by_time.agg(row=("row", "first"), value=("value", "mean"), side=("side", "mean"))
    samples["range"] = by_time["value"].max() - by_time["value"].min()
    first_rows = by_time["row"].transform("first").to_numpy()
    differs = cells[rows] != cells[first_rows]
    if differs.any():
        telling = sheet.distinguishing_columns(first_rows[differs], rows[differs])
        other_columns = [column for column in telling if not REPLICATE.fullmatch(words(column))]
        are_declared = len(other_columns) < len(telling)  # by a column such as "Replicate"
        are_apart = _are_mostly_wide(samples) or _are_biased(sheet, other_columns, results, samples)
        problem = f"{locate_row(sheet.frame, int(rows[differs][0]))}: '{name}' has different values at one time"
        if other_columns and (are_apart or PLACE.fullmatch(words(other_columns[0]))):
            raise KmheError(f"{problem}. {sheet.where_advice(other_columns[0])}")
        if are_apart and not are_declared:
            raise KmheError(
                f"{problem}, too far apart to be replicates, and no column tells them apart. Keep one sample point."
            )
        if not are_declared:
            samples = _drop_outliers(sheet, name, samples, notes)
        if averaged := int((samples["range"] > 0).sum()):
            notes.append(f"{sheet.source}: averaged the replicates of '{name}' at {averaged} time(s).")
    # A mean lies past a limit only if all of its values do.
    return samples["row"].to_numpy(), samples["value"].to_numpy(), np.trunc(samples["side"].to_numpy())


def _explained_share(values: Array, groups: np.ndarray) -> float:
    """The share of the variance that lies between the groups, η²."""
    if not values.var():
        return 0.0
    group_means = pd.Series(values).groupby(groups).transform("mean")
    return float(group_means.var(ddof=0) / values.var())


def _has_wide_range(samples: pd.DataFrame) -> pd.Series:
    """For each time, whether its values differ by more than the state varies from time to time."""
    limit = LABS.wide_range * samples["value"].std(ddof=0)
    if len(samples) < LABS.few_samples:
        limit = limit + LABS.few_samples_margin * samples["value"].abs()
    return samples["range"] > limit


def _are_mostly_wide(samples: pd.DataFrame) -> bool:
    wide = _has_wide_range(samples).sum()
    return bool(wide >= LABS.min_wide_samples and wide > (samples["range"] > 0).sum() / 2)


def _are_biased(sheet: Sheet, columns: list[str], results: pd.DataFrame, samples: pd.DataFrame) -> bool:
    """Whether one of the columns, or with none the order of the rows, tells which value at a time is the higher."""
    ranges = samples["range"][samples["range"] > 0]
    if len(ranges) < LABS.min_bias_samples:
        return False
    by_time = results.groupby("time")
    differs = results["time"].isin(ranges.index).to_numpy()
    deviations = (results["value"] - by_time["value"].transform("mean")).to_numpy()
    groupings = [sheet.label_columns()[column].to_numpy()[results["row"]] for column in columns]
    groupings = groupings or [by_time.cumcount().to_numpy()]
    explained = max(_explained_share(deviations[differs], groups[differs]) for groups in groupings)
    is_large = ranges.median() > LABS.min_bias_range * samples["value"].std()
    return bool(is_large and explained > LABS.bias_variance_share)


def _drop_outliers(sheet: Sheet, name: str, samples: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Leave out the times whose values are far apart, also by the measure of the other replicates."""
    is_outlier = _has_wide_range(samples)
    ranges = samples["range"][samples["range"] > 0]
    if len(ranges) >= LABS.few_samples:
        is_outlier &= samples["range"] > LABS.outlier_range * ranges.median()
    if is_outlier.any():
        place = locate_row(sheet.frame, int(samples["row"][is_outlier].iloc[0]))
        notes.append(
            f"{place}: left out {is_outlier.sum()} sample(s) whose values of '{name}' are far apart, this first."
        )
    return samples[~is_outlier]
