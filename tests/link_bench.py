"""The parts of `kmhe connect`, with no network, and with moments that a test sets."""

import json
import time

import pandas as pd
import tank
from links import SIGNALS

from kmhe.connect.board import Board
from kmhe.connect.estimation import Estimation
from kmhe.connect.events import Delivery, Heard, Reading
from kmhe.connect.folder import Folder
from kmhe.connect.journal import Journal
from kmhe.connect.link import load_link
from kmhe.connect.models import ModelSource
from kmhe.connect.outbox import Outbox
from kmhe.connect.recorder import Recorder
from kmhe.connect.timescale import SourceTime

RECORD = tank.record(400, seed=5)
START = RECORD["time"][0].timestamp()
PERIOD = 900
WAIT = 2


class Bench:
    """The service's parts, as its loop joins them. `start` drops all that is not on the disk."""

    def __init__(self, folder, **keys):
        usual = {"model": "plant.kmhe", "folder": "live", "mqtt": {}, "read": {name: name for name in SIGNALS}}
        (folder / "link.yaml").write_text(json.dumps(usual | keys))
        self.link = load_link(folder / "link.yaml")
        self.path = self.link.folder
        self.acknowledged = 0
        self.now = time.monotonic()
        self.start()

    def start(self):
        served = ModelSource(self.link, self.path / "copy").first()
        self.folder = Folder(self.path, self.link.max_size)
        self.folder.settle(served.timescale)
        journal = Journal(self.folder)
        self.estimation = Estimation(served, self.folder, journal, Outbox(self.folder))
        self.estimation.save()
        self.recorder = Recorder(Board(self.link, served, False), self.folder, journal, self.estimation)
        self.recorder.watermark.restart(self.now)
        self.now = max(self.now, time.monotonic())

    def send(self, name, unix, value):
        def acknowledge():
            self.acknowledged += 1

        self.recorder.take(Delivery([Reading(name, SourceTime(unix), value, "good")], self.now, acknowledge))

    def send_rows(self, rows, shift=0.0, names=SIGNALS, seconds=WAIT + 1):
        for row in rows:
            for name in names:
                self.send(name, START + PERIOD * row + shift, RECORD[name][row])
            self.wait(seconds)

    def wait(self, seconds):
        self.now += seconds
        self.recorder.commit(self.now)
        self.recorder.acknowledge()
        watermark = self.recorder.watermark
        watermark.hear(Heard("mqtt", self.now, self.now))
        if watermark.advance(self.now):
            self.estimation.close_rows(watermark.time, watermark.quiet)

    def table(self, part):
        return pd.concat(map(pd.read_csv, sorted((self.path / part).glob("*.csv"))), ignore_index=True)

    def row_numbers(self):
        return [(pd.Timestamp(when).timestamp() - START) / PERIOD for when in self.table("estimates")["time"]]
