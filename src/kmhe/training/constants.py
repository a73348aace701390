"""The numbers of training that `params.yaml` does not set. Those that it sets are in `settings`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrainingConstants:
    """All were chosen. Signals are standardised, so their unit is one standard deviation of the training record."""

    # koopman: the observer
    input_limit: float = 6.0
    """The networks' inputs are clamped to ± this, which bounds their outputs far from the training data."""
    state_limit: float = 100.0
    """The lifted state is clamped to ± this, which keeps an unstable rollout early in training finite."""
    ridge: float = 1e-4
    """The penalty of the regressions that give the first gain and the first guess, against a mean square."""
    latent_log_rates: tuple[float, float] = (-2.3, -0.3)
    """The range of log₁₀ of the latents' first forgetting rates per row: they average over 200 to 2 rows."""

    # koopman: the loss
    lifter_weight: float = 0.01
    """The weight of the terms that train ψ and D, against 1 for the estimation error."""
    latent_weight: float = 0.003
    """The weight of the penalty on large latents."""
    latent_limit: float = 4.0
    """A latent is penalised beyond ± this."""
    scored_rows: int = 672
    """Validation and test records are cut into stretches of this many rows, which run side by side."""

    # koopman: the faults put into rollouts
    wrong_start_shift: float = 0.5
    """A wrong start lies up to this share of the way to the state of another time."""
    wrong_start_noise: float = 0.15
    """It also has noise, with a standard deviation of up to this."""
    min_extrapolation: float = 0.5
    """An extrapolation adds the difference of two other rollouts, times a factor from this to this plus 1."""

    # koopman: the optimiser
    warm_up_updates: int = 50
    """The learning rate rises linearly over this many updates."""
    decaying_share: float = 0.7
    """It falls linearly to 0 over this last share of all updates."""
    gain_rate: float = 0.3
    """The learning rate of the gain K, relative to the networks'."""
    reconstruction_rate: float = 0.02
    """The learning rate of D, relative to the networks'."""
    max_gradient_norm: float = 1.0
    """A longer gradient is scaled down to this."""
    soap_momentum: float = 0.9
    """SOAP's β₁: the share of the gradient's running mean that each update keeps."""
    soap_memory: float = 0.99
    """SOAP's β₂: the same for the running squares and covariances."""
    soap_refresh_updates: int = 20
    """The number of updates between refreshes of the eigenbases."""
    soap_max_step: float = 2.0
    """The largest step along one basis direction, in learning rates."""

    # paper
    rank_tolerance: float = 1e-4
    """Singular values of the Hankel stack below this share of the largest are rounding noise in the record."""

    # Speed and memory
    first_guess_rows: int = 20_000
    """The most rows on which the first guess is fitted anew in each epoch."""
    trajectory_chunk_rows: int = 4096
    """How many rows of an episode the trained observer runs in one call."""
    scoring_batch_size: int = 4096
    """How many windows `paper` scores at once on the validation and test records."""
    large_product: int = 10_000_000
    """A matrix product of more multiplications than this goes to oneDNN."""


TRAINING = TrainingConstants()
