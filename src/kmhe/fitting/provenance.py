"""Note in a model which record it was fitted on."""

import hashlib
from dataclasses import replace
from importlib.metadata import version

import numpy as np

from kmhe.online.provenance import Provenance
from kmhe.records.record import Record, joined


def with_record(provenance: Provenance, record: Record) -> Provenance:
    values, episodes = np.hstack(joined(record.episodes)), len(record.episodes)
    digest = hashlib.sha256(values.tobytes()).hexdigest()[:16]
    return replace(provenance, kmhe=version("kmhe"), rows=len(values), episodes=episodes, data_sha256=digest)
