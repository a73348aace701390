"""What sets the methods apart once their lift is there."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    name: str
    closed_loop: bool = False  # its Hankel states are its own estimates, and its memory is long
    searches_weights: bool = False  # on held-out rows


KOOPMAN = Method("koopman", closed_loop=True)
LINEAR = Method("linear", searches_weights=True)
PAPER = Method("paper")
WOLFF = Method("wolff")  # the linear method with the paper's weights, as the paper compares it
METHODS = {method.name: method for method in (KOOPMAN, LINEAR, PAPER, WOLFF)}
