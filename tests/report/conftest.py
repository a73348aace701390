import shlex

import pytest
import tank

from kmhe.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds tank.kmhe, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    tank.model().save("tank.kmhe")

    def command(line, *more, status=0):
        assert main([*shlex.split(line), *more]) == status, capsys.readouterr().err
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return command
