"""The settings of restarts and of the first guess. `faults/`, `bias/` and `uncertainty/` have their own."""

from typing import NamedTuple


class StepSettings(NamedTuple):
    """Compiled code takes these as constants. All were chosen, none derived."""

    # Restarts
    calm_rows: int = 48  # that must come before an upset for it to restart the window; each restart doubles them
    calm_to_reset: int = 20  # times the calm rows needed; a calm that long undoes the doubling
    excursion_rows: int = 24  # with inputs out of range and large residuals, after which the window restarts
    excursion_level: float = 0.25  # the share of the upset threshold from which residuals count as large there
    start_range: float = 5.0  # standard deviations; a lifted state this near zero, as at a start, is never out of range

    # A start with no guess
    first_warm_up: int = 4  # rows after which they are gone over again, and so at each doubling
    warm_up_rows: int = 64  # up to this; state files hold so many
    warm_up_passes: int = 4  # each time

    # The guess. Each grid holds the standard deviations that are tried for one kind of error in it.
    common_errors: tuple[float, ...] = (0.0, 0.03, 0.3, 3.0)  # as a share of the whole guess
    own_errors: tuple[float, ...] = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 10.0)  # as a share of each state
    stale_errors: tuple[float, ...] = (0.0, 0.1, 0.3, 1.0)  # as a share of the plant's variation
    max_common_factor: float = 5.0  # a guess that is off by a larger factor is not taken for a multiple of the state
    max_guess: float = 30.0  # standard deviations; the guess and the first readings are clamped to it
    min_guess_variance: float = 1e-4  # standardised; it keeps the guess's covariance invertible
    min_guess_weight: float = 1e-2  # the share of the model's weight that is kept, for what the guess does not tell

    rows_per_day: float = 48.0  # assumed for a record whose time is not in seconds


STEP_SETTINGS = StepSettings()
