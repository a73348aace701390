"""`wolff`: the linear estimator of Wolff, Lopez and Müller, with the weights and the short record on which the paper
compares it."""

from kmhe.fitting.methods.base import Method
from kmhe.mhe.tuning import PaperWeights


class Wolff(Method):
    name = "wolff"
    Settings = PaperWeights
    hankel_record = "hankel_estimation"

    @property
    def section(self) -> str:
        return "paper"


METHOD = Wolff()
