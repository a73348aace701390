"""The one operation on evidence [Λ | η] that the filter needs.

To *blur* it by a variance q in channel i is to make it evidence on an error that differs from b_i by so much:

    [Λ | η] ← [Λ | η] − Λ[:, i]·[Λ | η][i] / (Λ_ii + 1/q)

That lets an error wander, reopens it after a step, and drops an absent channel. Blurring every channel by its prior
variance gives the *tableau* [A | a], from which b̂ = S·a and P = S − S·A·S. With all other errors integrated out, the
evidence on b_i is then the value a_i / A_ii, with the variance 1 / A_ii − S_i: its *cavity* distribution (Minka 2001).
"""

from kmhe.arrays import Array
from kmhe.jit import compiled_in_place
from kmhe.mhe.algebra import add_scaled, clamp, clear
from kmhe.online.instruments.settings import INSTRUMENTS

SCORE = -1  # the column of η
TINY = 1e-14
UNKNOWN = 1e4  # the variance of an error of which nothing is known


@compiled_in_place
def blur(evidence: Array, channel: int, variance: float, pivot_row: Array) -> None:
    """Blurs add up, so a negative variance takes some of an earlier one back. `pivot_row` is scratch."""
    product = variance * evidence[channel, channel]
    if abs(product) > INSTRUMENTS.negligible_blur:
        clear(pivot_row)
        add_scaled(pivot_row, -variance / (1 + product), evidence[channel])
        for i in range(len(evidence)):
            row = evidence[i]
            factor = row[channel]
            for j in range(len(row)):  # A call of `add_scaled` would take as long as the row.
                row[j] += factor * pivot_row[j]


@compiled_in_place
def cavity_variance(tableau: Array, prior: Array, channel: int) -> float:
    return clamp(1 / max(tableau[channel, channel], TINY) - prior[channel], TINY, UNKNOWN)


@compiled_in_place
def given_other(evidence: Array, channel: int, other: int) -> tuple[float, float]:
    """Λ_ii and η_i as they would be if nothing were known of the other channel's error."""
    slope = evidence[channel, other] / max(evidence[other, other], TINY)
    information = max(evidence[channel, channel] - slope * evidence[channel, other], TINY)
    return information, evidence[channel, SCORE] - slope * evidence[other, SCORE]
