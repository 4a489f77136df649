"""The first promise. `manual/` has the programs and commands of release 0b13ec2's manual, which are never edited."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from torchmsvar.cli import main

PAGES = sorted((Path(__file__).parent / "manual").glob("*.txt"))


def code_of(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


def commands_of(page):
    lines = code_of(page, "sh").replace("\\\n", " ").splitlines()
    return [found[1] for line in lines if (found := re.search(r"(?:^|\s)torchmsvar ([a-z]+[^<>|#]*)", line))]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page, "python")], ids=lambda page: page.stem)
def test_the_programs_of_the_released_manual_run(page, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(files / "route.safetensors", "route.safetensors")
    shutil.copy(files / "visits.csv", "stop_visits.csv")
    exec(code_of(page, "python"), {})


@pytest.mark.parametrize("page", [page for page in PAGES if commands_of(page)], ids=lambda page: page.stem)
def test_the_commands_and_options_of_the_released_manual_are_known(page, capsys):
    """The parser names the first thing that it does not know. An unknown last option keeps the command from running."""
    for command in commands_of(page):
        assert main([*shlex.split(command), "--no-such-option"]) == 2, command
        message = capsys.readouterr().err.replace('"', "")  # Early releases of cyclopts quote the option.
        assert "Unknown option: --no-such-option" in message, command
