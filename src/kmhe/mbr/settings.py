"""How the plant is excited and integrated. The constants of the plant itself are in `equations`."""

from dataclasses import dataclass

from kmhe.mbr.columns import SAMPLES_PER_DAY


@dataclass(frozen=True)
class SimulationSettings:
    """Chosen for kmhe, unless a field says otherwise. A change alters the simulated records of every seed."""

    # Controls
    control_low: tuple[float, ...] = (4000.0, 2000.0, 5000.0, 0.0)
    """The lowest levels of the three airflows in Nm³/h and of the internal recycle in m³/d. From Li and Yin."""
    control_high: tuple[float, ...] = (4500.0, 2500.0, 38012.0, 160900.0)
    """Their highest levels. From Li and Yin."""
    hold_samples: int = 40
    """How long each level is held. From Li and Yin."""
    dither: float = 0.01
    """The standard deviation of the noise on each control, as a share of its highest level."""
    run_in_days: tuple[int, int] = (1, 56)
    """The range of days of random controls that lead to a random start."""

    # Rain
    samples_between_rain: int = 2 * SAMPLES_PER_DAY
    """The mean of the exponential wait for the next rain."""
    rain_samples: tuple[int, int] = (8, 2 * SAMPLES_PER_DAY)
    """The range of a rain's duration."""
    max_rain_flow: float = 40_000.0
    """A rain adds a constant flow, uniform from 0 to this, in m³/d."""
    dry_spell_probability: float = 0.12
    """That a long dry spell follows a rain. Sludge takes weeks to build up, so only these show the dry state."""
    dry_spell_samples: tuple[int, int] = (14 * SAMPLES_PER_DAY, 56 * SAMPLES_PER_DAY)
    """The range of such a spell's duration."""

    # The two random factors on each concentration of the influent `varied`
    surge_log_std: float = 0.5
    """The standard deviation of the quick factor's logarithm."""
    surge_time_constant: float = 8
    """Its correlation time, in samples."""
    surging_samples: int = 2 * SAMPLES_PER_DAY
    """The mean duration of a stretch in which the quick factor acts."""
    quiet_samples: int = 3 * SAMPLES_PER_DAY
    """The mean duration of a stretch in which it does not."""
    season_log_std: float = 0.08
    """The standard deviation of the slow factor's logarithm."""
    season_time_constant: float = 21 * SAMPLES_PER_DAY
    """Its correlation time, in samples."""

    # Integration
    relative_tolerance: float = 1e-6
    """The error that one step may make, as a share of each concentration."""
    absolute_tolerance: float = 1e-8
    """Added to that, in the concentration's unit."""
    first_step_divisor: int = 200
    """The first step of each sample is the sample's length divided by this."""
    step_safety: float = 0.85
    """The next step is this share of the size that would just meet the tolerance. A usual value."""
    step_factor_range: tuple[float, float] = (0.2, 2.0)
    """How far one step's size may differ from the last one's, as a factor. Usual values."""
    max_steps_per_sample: int = 100_000
    """After this many, the integration fails."""

    # Input checks
    max_samples: int = 5_000_000
    """The longest run, which needs gigabytes of memory."""
    samples_per_call: int = 5000
    """So many are integrated at once, which takes about half a second."""
    time_tolerance: float = 0.1
    """How far the spacing of an influent file's rows may be off, as a share of a sample."""


SIMULATION = SimulationSettings()
