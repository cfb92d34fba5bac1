import os
import re
from importlib.metadata import version

import pytest

from gateway.cli.main import COMMANDS, main
from tests.sites import dergate


@pytest.mark.parametrize(
    "command", ["", *COMMANDS, "pool run", "pool ingest", "pool move", "pool demo"]
)
def test_help_shows_no_value_after_a_flag(command, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["dergate", *command.split(), "--help"])
    with pytest.raises(SystemExit) as ended:
        main()
    assert ended.value.code == os.EX_OK
    text = re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().out)
    assert re.search(r"--help +-h +Show this", text)
    assert "<bool" not in text


def test_the_version_is_shown_without_loading_a_command():
    done = dergate("--version", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert (done.returncode, done.stdout) == (0, f"dergate {version('dergate')}\n")
    assert "gateway.cli.main" in done.stderr
    assert "gateway.config.site" not in done.stderr
