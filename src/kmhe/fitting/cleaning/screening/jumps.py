"""Lasting jumps of one reading, such as a recalibration makes.

With p what the witnesses say that the reading y should be, on each side s of a jump

    y = a_s + g_s·p + e,   so an earlier value becomes   a_after + g_after·(y − a_before) / g_before.

The jump is the instrument's if p follows y on both sides, and this conversion closes the step that y took.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kmhe.arrays import Array
from kmhe.fitting.cleaning.screening import statistics
from kmhe.fitting.cleaning.screening.conversions import Conversion, convert
from kmhe.fitting.cleaning.screening.findings import Finding, option
from kmhe.fitting.cleaning.screening.relations import Relations
from kmhe.fitting.cleaning.screening.settings import SETTINGS
from kmhe.fitting.cleaning.screening.witnesses import Witnesses
from kmhe.fitting.cleaning.screening.worksheet import Column, Worksheet


def find_jumps(sheet: Worksheet) -> Iterator[Finding]:
    """Jumps that the other columns do not follow are converted. A plain one that they cannot judge is named."""
    if len(sheet.values) < 2 * SETTINGS.min_lasting_values:
        return
    relations = Relations(sheet)
    steps = {column.number: _lasting_steps(column.values) for column in sheet.to_check(sheet.measured)}
    errors = {number: _explain(sheet, relations, sheet.column(number), steps[number])[1] for number in steps}
    # One jump upsets the relations of all its witnesses. So the best explanation goes first, and the rest try again.
    for number in sorted((number for number in errors if errors[number] < 1), key=errors.__getitem__):
        column = sheet.column(number)
        if conversions := _explain(sheet, relations, column, steps[number])[0]:
            converted = convert(column, conversions)
            relations.replace(column, converted)
            del steps[number]
            changes = [_describe(sheet, column, conversion) for conversion in conversions]
            seen = f"jumps {' and '.join(changes)}, and the other signals do not follow, as after a recalibration"
            yield Finding(column.name, "lasting jump", seen, converted=converted)
    yield from _doubtful_jumps(
        sheet, relations, {number: found[0] for number, found in steps.items() if len(found) == 1}
    )


def _lasting_steps(values: Array) -> list[int]:
    """The positions of the few largest steps that are not soon taken back."""
    least = SETTINGS.min_jump * statistics.usual_step(values)
    steps = np.diff(values, prepend=values[0])
    steps[: SETTINGS.min_lasting_values] = 0
    steps[-SETTINGS.min_lasting_values :] = 0
    found: list[int] = []
    for position in statistics.strongest(steps, SETTINGS.max_jump_candidates).tolist():
        size = abs(steps[position])
        if size <= least or (found and size < abs(steps[found[0]]) / 2):
            break
        if _shift(values, position, SETTINGS.jump_window) / steps[position] > 1 / 2:
            found.append(position)
    return sorted(found) if len(found) <= SETTINGS.max_jumps else []


def _shift(values: Array, position: int, window: int) -> float:
    return float(np.median(values[position : position + window]) - np.median(values[:position][-window:]))


def _explain(
    sheet: Worksheet, relations: Relations, column: Column, steps: list[int]
) -> tuple[list[Conversion], float]:
    """The conversions that hold, and the factor on the witnesses' error that they give; 1 if there are none."""
    positions = relations.positions(column)
    if len(positions) < SETTINGS.min_relation_rows:
        return [], 1.0
    regressors = relations.regressors(column, sheet.all)
    target = column.values[positions]
    if not regressors.size or np.ptp(target) == 0:
        return [], 1.0
    best: tuple[list[Conversion], float] = ([], 1.0)
    for tried in (steps, _break_in_relation(column, positions, regressors)):
        cuts = [0, *np.searchsorted(positions, tried).tolist(), len(positions)]
        conversions = []
        for step, ((first, cut), (_, stop)) in zip(tried, pairwise(pairwise(cuts)), strict=True):
            line = _line_across(regressors[first:stop], target[first:stop], cut - first)
            if line is None:
                continue
            wander = _wander(regressors[first:stop], target[first:stop], cut - first)
            if _shows_in_column(column, Conversion(step, *line), wander):
                conversions.append(Conversion(step, *line))
        if not conversions:
            continue
        converted = convert(column, conversions)[positions]
        ratio = _unexplained_share(regressors, converted) / _unexplained_share(regressors, target)
        harm = max(relations.lab_error_ratios(column, converted), default=1)
        if ratio < min(SETTINGS.max_error_after_conversion, best[1]) and harm < SETTINGS.max_harm_to_lab_fit:
            best = (conversions, ratio)
    return best


def _unexplained_share(regressors: Array, target: Array) -> float:
    return float(statistics.fit_error(regressors, target) / target.std())


def _break_in_relation(column: Column, positions: np.ndarray, regressors: Array) -> list[int]:
    """Where an offset would mend the relation most. It finds a jump that hides among the column's own steps.

    With d the indicator of the rows up to a cut, e the residuals and M the matrix that makes residuals, the offset
    takes (dᵀe)² / dᵀMd from the sum of squares.
    """
    basis = np.linalg.qr(np.column_stack([np.ones(len(positions)), statistics.standardise(regressors)]))[0]
    target = column.values[positions]
    residuals = target - basis @ (basis.T @ target)
    sums = np.cumsum(residuals)[:-1]
    leverage = np.arange(1, len(positions)) - np.sum(np.cumsum(basis, axis=0)[:-1] ** 2, axis=1)
    cut = int(np.argmax(sums**2 / np.maximum(leverage, 1)))
    between = column.values[positions[cut] : positions[cut + 1] + 1]
    return [int(positions[cut] + 1 + np.argmax(-np.sign(sums[cut]) * np.diff(between)))]


def _line_across(regressors: Array, target: Array, cut: int) -> tuple[float, float] | None:
    """The gain and offset that take the target before `cut` to its later scale, if the regressors can tell."""
    before = slice(None, cut)
    after = slice(cut, None)
    longer = before if 2 * cut > len(target) else after
    has_rows = len(target[longer]) > 2 * (regressors.shape[1] + 1)
    if min(cut, len(target) - cut) < SETTINGS.min_labs_on_side or not has_rows:
        return None
    expected = statistics.predict(regressors, target, longer)
    gains = []
    relative_errors = []
    for side in (before, after):
        correlation = np.corrcoef(expected[side], target[side])[0, 1]
        if not correlation > SETTINGS.min_witness_correlation:
            return None
        gains.append(target[side].std() / expected[side].std())
        relative_errors.append(np.sqrt(max(1 - correlation**2, 0) / (len(target[side]) - 2)))
    if abs(np.log(gains[1] / gains[0])) < SETTINGS.min_gain_evidence * np.hypot(*relative_errors):
        gains = [1.0, 1.0]
    gain = gains[1] / gains[0]
    # What the later instrument would have read, on average, in the earlier rows.
    level = target[after].mean() + gains[1] * (expected[before].mean() - expected[after].mean())
    return float(gain), float(level - gain * target[before].mean())


def _wander(regressors: Array, target: Array, cut: int) -> float:
    """The range over which the relation's offset moves by itself, on the longer side of `cut`.

    Each block of rows is predicted from the others, as the other side is.
    """
    longer = slice(None, cut) if 2 * cut > len(target) else slice(cut, None)
    regressors = regressors[longer]
    target = target[longer]
    blocks = np.arange(len(target)) * SETTINGS.wander_blocks // len(target)
    offsets = []
    for block in np.unique(blocks):
        residuals = target - statistics.predict(regressors, target, blocks != block)
        offsets.append(np.median(residuals[blocks == block]))
    return float(np.ptp(offsets))


def _shows_in_column(column: Column, conversion: Conversion, wander: float) -> bool:
    """Whether the column has the jump that its witnesses ask for: in its level, and but for a gap at once.

    A jump that is no leap must also be far larger than the `wander` that a season or wear gives the relation.
    """
    position, gain, offset = conversion
    values = column.values
    level = np.median(values[:position][-SETTINGS.level_window :])
    size = gain * level + offset - level
    shifts = [_shift(values, position, window) for window in (SETTINGS.level_window, len(values))]
    in_level = min(abs(shift - size) for shift in shifts) < SETTINGS.max_remaining_step * abs(size)
    in_level &= abs(size) > SETTINGS.min_hidden_jump * values.std()
    in_level &= abs(size) > SETTINGS.min_jump_over_wander * wander
    intervals = np.diff(column.rows)
    if intervals[position - 1] > SETTINGS.max_leap_intervals * np.median(intervals):
        return bool(in_level)
    last, first = values[position - 1 : position + 1]
    usual = statistics.usual_step(values[position:][: SETTINGS.level_window])
    remaining = abs(first - (gain * last + offset))
    if abs(size) > SETTINGS.min_leap * usual:
        return bool(remaining < SETTINGS.max_remaining_step * abs(size))
    return bool(in_level and remaining < min(abs(first - last), SETTINGS.min_jump * usual))


def _describe(sheet: Worksheet, column: Column, conversion: Conversion) -> str:
    position, gain, offset = conversion
    level = np.median(column.values[:position][-SETTINGS.level_window :])
    return f"by {gain * level + offset - level:+.3g} at {sheet.time(column.rows[position])}"


def _doubtful_jumps(sheet: Worksheet, relations: Relations, steps: dict[int, int]) -> Iterator[Finding]:
    """`steps` has the position of each column's one large step."""
    witnesses = None
    for number, step in steps.items():
        column = sheet.column(number)
        if number not in sheet.sensors:
            continue
        is_doubtful = _misleads_lab(relations, column, step)
        if not is_doubtful and _leaves_its_range(column.values, step):
            witnesses = witnesses or Witnesses(sheet.values)
            others = sheet.witnesses(sheet.all, but=number)
            is_doubtful = not witnesses.show(column.rows[step:], column.rows[[step]], others, SETTINGS.jump_chance)
        if is_doubtful:
            before, after = map(np.median, np.split(column.values, [step]))
            seen = f"jumps for good at {sheet.time(column.rows[step])}, from about {before:.4g} to about {after:.4g}"
            advice = (
                "If its instrument or unit changed, leave the earlier rows out with --exclude. "
                f"If the plant did, give {option('--keep', column.name)}."
            )
            yield Finding(column.name, "lasting jump", seen, advice)


def _misleads_lab(relations: Relations, column: Column, step: int) -> bool:
    """Whether the lab values are fitted far better with an offset from the step on."""
    positions = relations.positions(column)
    is_after = positions >= step
    size = abs(_shift(column.values, step, SETTINGS.level_window))
    if min(is_after.sum(), (~is_after).sum()) < SETTINGS.min_labs_on_side or size < column.values.std():
        return False
    ratios = relations.lab_error_ratios(column, np.column_stack([column.values[positions], is_after]))
    return bool(ratios) and bool(np.median(ratios) < SETTINGS.max_error_with_offset)


def _leaves_its_range(values: Array, step: int) -> bool:
    """Whether a sensor that moves on both sides of a step never comes near its earlier values again."""
    lower, upper = sorted(np.split(values, [step]), key=np.median)
    is_leap = abs(values[step] - values[step - 1]) > SETTINGS.min_leap * statistics.usual_step(values)
    both_move = min(len(np.unique(lower)), len(np.unique(upper))) >= SETTINGS.min_levels
    return bool(is_leap and both_move and lower.max() < upper.min())
