"""The tuning of the bias model's identification."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BiasFitSettings:
    """Every value was chosen; none is derived."""

    # The features and their time constants. Each feature adds one unknown per state to the Kalman filter.
    fading_offsets: int = 4  # with time constants in geometric steps; one more offset hardly fades
    fastest_offset_intervals: float = 1.5  # the first one's τ, in lab intervals
    slowest_offset_records: float = 0.25  # the last one's τ, in record lengths
    permanent_offset_records: float = 10.0  # τ of the offset that hardly fades, in record lengths
    slope_records: float = 0.5  # τ of the slopes on the readings and on the estimate, in record lengths
    min_record_intervals: int = 50  # a record of fewer lab intervals counts as this long
    max_directions: int = 4  # principal components of the readings
    max_unknowns: int = 640  # features times states; fewer directions are taken to stay within it

    # The search for the variances. Its time grows with the cube of the lab values.
    max_labels: int = 256  # lab values for each state
    max_labels_of_many_states: int = 128  # the same, where there are many states
    term_log_mean: float = -3.0  # the prior mean of the logarithm of a term's share in the residuals' mean square
    noise_log_mean: float = -1.0  # the same for the noise
    log_std: float = 2.0  # the prior standard deviation of those logarithms

    # Floors, since a record in which the bias never moved does not promise that it will not
    slow_offset_floor: float = 0.03  # of the error's variance, added to that of the two slowest offsets
    slope_floor: float = 0.02  # of the error's variance, added to that of each slope
    noise_floor: float = 0.003  # of the residuals' mean square, added to the noise
    estimate_noise_floor: float = 0.2  # of the error's variance; the least noise that is put down to the estimate

    # The correlation between states
    correlation_bins: int = 250  # residuals are averaged in so many runs of neighbours, which removes the lab's noise
    half_shrinkage_bins: int = 20  # a correlation that rests on so many bins is halved
    min_eigenvalue: float = 0.01  # of the correlation matrix, so that no state is fully determined by the others


SETTINGS = BiasFitSettings()
