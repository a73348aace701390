"""How long users wait with this checkout, against an earlier commit on the same machine.

Each gets a fresh folder in data/benchmarks/waiting/, and both use this environment's packages. Finished measurements
are kept there until the code changes, so an interrupted run goes on. Let nothing else run meanwhile.
"""

import argparse
import compileall
import hashlib
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import pandas as pd
import psutil

from benchmarks.common import FOLDERS, machine, publish
from benchmarks.plant_records import Task, record_names
from kmhe.files import write_text

Figures = dict[str, float]
_FOLDER = (FOLDERS.work / "benchmarks" / "waiting").resolve()
_NEEDED = (".dvc", ".dvcignore", ".gitignore", "benchmarks/floor.py", "data", "dvc.yaml", "flows", "params.yaml", "src")
_MODEL = "data/models/koopman.kmhe"
_SAMPLING_SECONDS = 0.25
_ROUNDS = 3

# It uses only what every release has, and each checkout's own floor.
_STEP = f"""
import time, numpy, kmhe
from benchmarks.floor import floor
from kmhe.model import parts_of
from kmhe.mbr.simulation import simulate
model = kmhe.load("{_MODEL}")
table = simulate(steps=772).table()
sensors, inputs = (numpy.array(table[list(names)], order="C") for names in (model.sensors, model.inputs))
rows = list(zip(sensors[1:], inputs))
rounds = []
for _ in range(30):
    step = model.estimator().step
    for y, u_prev in rows[:100]:  # The start is over.
        step(y, u_prev)
    began = time.perf_counter()
    for y, u_prev in rows[100:]:
        step(y, u_prev)
    mean = (time.perf_counter() - began) / len(rows[100:])
    rounds.append([1e6 * mean, mean / floor(parts_of(model), len(rows)).mean()])
print(*numpy.median(rounds, axis=0))
"""


class Checkout:
    """A commit's files, or with no commit the tracked ones as they are now."""

    def __init__(self, commit: str | None) -> None:
        commit = commit or _git("stash", "create").decode().strip() or "HEAD"  # That stashes nothing.
        listing = _git("ls-tree", commit, "--", *_NEEDED)
        self.folder = _FOLDER / hashlib.sha256(listing + machine().encode()).hexdigest()[:12]
        self._archive = _git("archive", commit, "--", *(line.split("\t")[1] for line in listing.decode().splitlines()))
        if not self.folder.exists():
            self.renew()

    def renew(self) -> None:
        """With no outputs and nothing that numba compiled, as after a clone."""
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True)
        subprocess.run(["tar", "-x"], input=self._archive, cwd=self.folder, check=True)
        (self.folder / "benchmarks" / "__init__.py").touch()
        compileall.compile_dir(self.folder / "src", quiet=1)  # as pip does
        subprocess.run(["git", "init", "--quiet"], cwd=self.folder, check=True)

    def python(self, *arguments: str | Path, **variables: str) -> Figures:
        """Run Python in the checkout. Its output goes to `log.txt` there."""
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        environment = os.environ | {"PYTHONPATH": str(self.folder / "src"), "PATH": path} | variables
        log = self.folder / "log.txt"
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        began = time.perf_counter()
        with log.open("w") as output:
            process = psutil.Popen(
                [sys.executable, *arguments], cwd=self.folder, env=environment, stdout=output, stderr=output
            )
            peak = _watch_memory(process)
        seconds = time.perf_counter() - began
        if process.wait():
            raise SystemExit(f"A command failed. Its output is in {log}.")
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        in_kernel = after.ru_stime - before.ru_stime
        kernel_share = in_kernel / (in_kernel + after.ru_utime - before.ru_utime)
        return {"s": seconds, "GB": peak / 1e9, "share in the kernel": kernel_share}

    def once(self, name: str, measure: Callable[["Checkout"], Figures]) -> Figures:
        path = _FOLDER / f"{self.folder.name}-{name}.json"
        if not path.exists():
            write_text(path, json.dumps(measure(self)))
        figures: Figures = json.loads(path.read_text())
        print(f"{self.folder.name} {name}: {figures}", flush=True)
        return figures


def _git(*arguments: str) -> bytes:
    return subprocess.check_output(["git", *arguments])


def _watch_memory(process: psutil.Popen) -> int:
    """Wait for its end. Returns the most bytes that it and all its descendants held at one time."""
    peak = 0
    while True:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
        with suppress(psutil.TimeoutExpired):
            process.wait(_SAMPLING_SECONDS)
            return peak


def repro(checkout: Checkout) -> Figures:
    checkout.renew()
    figures = checkout.python("-m", "dvc", "repro")
    errors = json.loads((checkout.folder / "reports/summary.json").read_text())["koopman"]
    return figures | {f"ARMSE, {weather}": errors[weather]["armse"] for weather in ("dry", "wet")}


def campaigns(checkout: Checkout) -> Figures:
    shutil.rmtree(checkout.folder / "data/campaigns", ignore_errors=True)
    return checkout.python("-m", "flows", "campaigns")


def step(checkout: Checkout) -> Figures:
    checkout.python("-c", _STEP)
    microseconds, ratio = (checkout.folder / "log.txt").read_text().split()[-2:]
    return {"µs": float(microseconds), "over its floor": float(ratio)}


def estimate(checkout: Checkout) -> Figures:
    checkout.python(
        "-c", "from kmhe.mbr.simulation import simulate; simulate(steps=100).table().to_csv('rows.csv', index=False)"
    )
    command = ["-m", "kmhe", "estimate", _MODEL, "rows.csv", "--out", "estimates.csv"]
    with tempfile.TemporaryDirectory() as cache:
        first, *later = [checkout.python(*command, NUMBA_CACHE_DIR=cache)["s"] for _ in range(4)]
    return {"the first time, s": first, "later, s": min(later)}


def fit(name: str, checkout: Checkout) -> Figures:
    """On the first 70% of a real record, with every lab value."""
    task = Task(name, sparse=False)
    task.frame()[: task.cut].to_csv(checkout.folder / "record.csv", index=False)
    roles = [word for role, names in task.roles.items() if names for word in (f"--{role}", ",".join(names))]
    command = ["-m", "kmhe", "fit", "record.csv", *roles, "--out", "model.kmhe"]
    figures = checkout.python(*command)
    if "compiling" in (checkout.folder / "log.txt").read_text():
        figures = checkout.python(*command)
    return {"s": figures["s"]}


def _jobs(part: str) -> dict[str, Callable[[Checkout], Figures]]:
    """The figures of a part are the medians over its jobs."""
    if part == "fit":
        return {f"fit-{name}": partial(fit, name) for name in record_names()}
    if part in ("step", "estimate"):
        return {f"{part}-{number}": _PARTS[part] for number in range(_ROUNDS)}
    return {part: _PARTS[part]}


def compare(part: str, checkouts: Sequence[Checkout]) -> list[dict[str, object]]:
    """The checkouts take turns."""
    by_job = [[checkout.once(name, job) for checkout in checkouts] for name, job in _jobs(part).items()]
    before, now = (pd.DataFrame(list(figures)).median() for figures in zip(*by_job, strict=True))
    return [
        {"what": f"{part}: {key}", "before": before[key], "now": now[key], "ratio": now[key] / before[key]}
        for key in now.index
    ]


_PARTS = {"repro": repro, "campaigns": campaigns, "step": step, "estimate": estimate}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.waiting", description=__doc__)
    parser.add_argument("commit", help="the one to compare with")
    parser.add_argument("--only", nargs="+", choices=[*_PARTS, "fit"], default=[*_PARTS, "fit"])
    options = parser.parse_args()
    checkouts = [Checkout(options.commit), Checkout(None)]
    # The others need the pipeline's models.
    parts = options.only if options.only == ["fit"] else dict.fromkeys(["repro", *options.only])
    print(machine())
    publish("waiting", [row for part in parts for row in compare(part, checkouts)])


if __name__ == "__main__":
    main()
