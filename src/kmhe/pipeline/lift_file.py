"""A trained lift, as the stage `train` hands it to the stage `build`."""

from pathlib import Path

import numpy as np

from kmhe.fitting.cross_validation import Learned
from kmhe.online.provenance import Provenance
from kmhe.records.record import Columns, Scale, Scaling
from kmhe.storage.archive import damaged, read_archive, write_archive
from kmhe.storage.details import HEADER
from kmhe.storage.model_file import lift_contents, lift_of

KIND = "lift"
VERSION = 1
_SCALES = ("scale_inputs", "scale_sensors", "scale_states")


def write_lift(path: Path, learned: Learned) -> None:
    header, arrays = lift_contents(learned.lift)
    header |= {"provenance": HEADER.encode(learned.provenance), "episodes": len(learned.trajectories)}
    arrays |= {f"trajectory_{number}": z.astype(np.float32) for number, z in enumerate(learned.trajectories)}
    arrays |= {key: np.array(scale) for key, scale in zip(_SCALES, learned.scaling, strict=True)}
    write_archive(path, KIND, VERSION, header, arrays)


def read_lift(path: Path, columns: Columns) -> Learned:
    header, arrays = read_archive(path, KIND, VERSION)
    try:
        return Learned(
            lift=lift_of(header, arrays, columns),
            scaling=Scaling(*(Scale(*arrays[key]) for key in _SCALES)),
            trajectories=[arrays[f"trajectory_{number}"].astype(float) for number in range(header["episodes"])],
            provenance=HEADER.decode(Provenance, header["provenance"]),
        )
    except (KeyError, ValueError) as error:
        raise damaged(path, KIND, error) from None
