"""Follow a page of the manual as a reader would, for its test and for its pictures.

A `sh` block is run, line by line. A line that ends in `# leave it running` goes on in the background. A `text` block
must appear in the output, where any number may differ and `…` stands for anything. Any other block is saved to the
file that its first line names.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from manual import DOCS

_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
_NUMBER = r"-?\d[\d.,]*(?:e-?\d+)?"
_PATIENCE = 120  # seconds for output to appear


class Reader(ExitStack):
    """Leaving it stops whatever is still running."""

    def __init__(self, folder: Path, environment: Mapping[str, str] = os.environ) -> None:
        super().__init__()
        self._folder = folder
        path = os.pathsep.join([str(Path(sys.executable).parent), environment["PATH"], "/usr/sbin"])
        self._environment = {**environment, "PATH": path, "BROWSER": "true"}
        self._log = Path(self.enter_context(tempfile.TemporaryDirectory()), "output")

    @property
    def output(self) -> str:
        """Of all commands so far."""
        return self._log.read_text(encoding="utf-8", errors="replace")

    def follow(self, text: str) -> None:
        for language, code in _BLOCK.findall(text):
            if language == "sh":
                for command in code.replace("\\\n", " ").splitlines():
                    self._run(command)
            elif language == "text":
                for line in filter(str.strip, code.splitlines()):
                    self._wait_for(line)
            else:
                name = code.splitlines()[0].removeprefix("# ")
                (self._folder / name).write_text(code, encoding="utf-8")

    def _run(self, command: str) -> None:
        with self._log.open("a") as log:
            process = subprocess.Popen(
                command,
                shell=True,
                cwd=self._folder,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.callback(_stop, process)
        if not command.endswith("# leave it running") and process.wait():
            raise RuntimeError(f"`{command}` failed:\n{self.output}")

    def _wait_for(self, line: str) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not re.search(_pattern(line), self.output):
            if time.monotonic() > deadline:
                raise RuntimeError(f"The page shows {line!r}, but the output is:\n{self.output}")
            time.sleep(0.1)


def read_page(name: str, start: str = "", end: str | None = None) -> str:
    """From the heading `start` to the heading `end`."""
    text = (DOCS / name).read_text(encoding="utf-8")
    first = text.index(f"# {start}")
    return text[first:] if end is None else text[first : text.index(f"# {end}")]


def _pattern(line: str) -> str:
    wildcards = {"…": ".*", " ": " +"}
    pattern = ""
    for token in re.findall(rf"{_NUMBER}|.", " ".join(line.split())):
        pattern += _NUMBER if re.fullmatch(_NUMBER, token) else wildcards.get(token, re.escape(token))
    return pattern


def _stop(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        process.wait()
