"""How a plant's tables are read, as `fit` has decided it.

A day's table says less than a year's, and a guess from its later rows would change earlier estimates. So the model
keeps these decisions, and later tables are read by them. An option of the user's goes before each.
"""

from dataclasses import dataclass, field

from kmhe.tables.lab_schema import LabSchema


@dataclass(frozen=True)
class Schema:
    labs: LabSchema = field(default_factory=LabSchema)
