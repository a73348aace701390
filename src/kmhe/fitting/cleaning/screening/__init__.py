"""One robust look at a training record, before any method sees it.

A *check* reads a `Worksheet`, which holds all columns side by side, and yields `Finding`s. What a finding leaves out
or converts is applied at once, so the order in `checks.CHECKS` matters. Most checks ask two things:

- Does the oddity stand apart from what the column usually does? The tail of a skewed column does not.
- Do the other columns, its *witnesses*, show it too? Then it is the plant's doing, and it stays.

| module | finds |
|---|---|
| `stray_values` | error codes, and absurd values |
| `shapes` | angles, counters and clipped sensors |
| `frozen` | stretches in which a sensor stands still |
| `excursions` | spikes and cleaning dips |
| `units` | changes of unit |
| `jumps` | other lasting jumps, with `relations` |
| `lab_errors` | slipped decimals, and other results that nothing explains |
| `lab_clock` | results that fit the readings of another time |
| `copies` | constants, duplicates, renamed tags, and copies of a lab value |
| `feedback` | inputs that follow a sensor |
| `outages` | rows that are of no use once a reading is left out |

The rules are kmhe's own. Each takes time linear in the rows, apart from sorting.
"""

from kmhe.fitting.cleaning.screening.checks import examine, screen
from kmhe.fitting.cleaning.screening.findings import Finding

__all__ = ["Finding", "examine", "screen"]
