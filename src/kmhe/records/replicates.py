"""Several lab values at one time: replicates are averaged, and several sample points refused."""

import numpy as np
import pandas as pd

from kmhe.arrays import Array
from kmhe.errors import KmheError
from kmhe.tables.names import places, words
from kmhe.tables.options import ReadingOptions
from kmhe.tables.reading import where
from kmhe.tables.sheets import PLACE, REPLICATE, Sheet


def check_places(
    sheet: Sheet, name: str, rows: np.ndarray, cells: Array, options: ReadingOptions, notes: list[str]
) -> None:
    """Sample points need not share their times to spoil a record."""
    if not any(PLACE.fullmatch(words(column)) and not sheet.holds(column) for column in sheet.frame):
        return
    for column, kinds in sheet.describing().items():
        is_batch = options.batch and places(options.batch, [column])
        if (
            PLACE.fullmatch(words(column))
            and not is_batch
            and 1 < (kinds := kinds.iloc[rows]).nunique() <= len(rows) / 2
        ):
            changes = np.mean(kinds.to_numpy()[1:] != kinds.to_numpy()[:-1])
            if changes > 0.2 and _explained(cells[rows], kinds.to_numpy()) > 0.3:
                raise KmheError(
                    f"{sheet.source}: '{name}' comes from several sample points. {sheet.choose_advice(column)}"
                )
            notes.append(
                f"{sheet.source}: column '{column}' names several places, and all were used. --where chooses one.",
            )


def _explained(values: Array, kinds: np.ndarray) -> float:
    """The share of the variance that lies between the kinds."""
    return float(pd.Series(values).groupby(kinds).transform("mean").var(ddof=0) / values.var()) if values.var() else 0.0


def averaged(
    sheet: Sheet, name: str, rows: np.ndarray, moment: np.ndarray, cells: Array, sides: Array, notes: list[str]
) -> tuple[np.ndarray, Array, Array]:
    """One row, value and side for each moment. Values that cannot be of one sample are refused or left out."""
    if not (np.diff(moment) == 0).any():
        return rows, cells[rows], sides[rows]
    table = pd.DataFrame({"row": rows, "value": cells[rows], "side": sides[rows]})
    groups = table.groupby(moment)
    merged = groups.agg(row=("row", "first"), value=("value", "mean"), side=("side", "mean"))
    spread, first = groups["value"].max() - groups["value"].min(), groups["row"].transform("first").to_numpy()
    differs = cells[rows] != cells[first]
    if differs.any():
        telling = sheet.telling(first[differs], rows[differs])
        are_replicates = any(REPLICATE.fullmatch(words(column)) for column in telling)
        telling = [column for column in telling if not REPLICATE.fullmatch(words(column))]
        far = spread > 1.5 * merged["value"].std(ddof=0) + 0.1 * merged["value"].abs() * (len(merged) < 5)
        among = np.isin(moment, spread.index[spread > 0])
        offsets = (table["value"] - groups["value"].transform("mean")).to_numpy()[among]
        sortings = [sheet.describing()[column].to_numpy()[rows] for column in telling] or [groups.cumcount().to_numpy()]
        is_biased = (spread > 0).sum() >= 8 and max(_explained(offsets, kinds[among]) for kinds in sortings) > 0.7
        is_biased = is_biased and spread[spread > 0].median() > 0.3 * merged["value"].std()
        is_apart = is_biased or (far.sum() >= 3 and far.sum() > (spread > 0).sum() / 2)
        start = f"{where(sheet.frame, int(rows[differs][0]))}: '{name}' has different values at one time"
        if telling and (is_apart or PLACE.fullmatch(words(telling[0]))):
            raise KmheError(f"{start}. {sheet.choose_advice(telling[0])}")
        if is_apart and not are_replicates:
            raise KmheError(
                f"{start}, too far apart to be replicates, and no column tells them apart. Keep one sample point."
            )
        wild = far & (spread > 5 * spread[spread > 0].median() * ((spread > 0).sum() > 4)) & (not are_replicates)
        if wild.any():
            place = where(sheet.frame, int(merged["row"][wild].iloc[0]))
            notes.append(
                f"{place}: left out {wild.sum()} sample(s) whose values of '{name}' are far apart, this first."
            )
        if count := int(((spread > 0) & ~wild).sum()):
            notes.append(f"{sheet.source}: averaged the replicates of '{name}' at {count} time(s).")
        merged = merged[~wild]
    return merged["row"].to_numpy(), merged["value"].to_numpy(), np.trunc(merged["side"].to_numpy())
