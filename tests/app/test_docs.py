"""The manual's links lead somewhere, and its commands use flags that exist."""

import re

import pytest
from launching import ROOT

from dsg_mpi.app.cli.main import COMMANDS, main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LINK = re.compile(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)")


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_a_file_and_a_heading(page):
    for name, anchor in LINK.findall(page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_manual_lists_every_page():
    listed = {name for name, _ in LINK.findall((ROOT / "docs/README.md").read_text())}
    assert {page.name for page in PAGES} - listed == {"README.md"}


def help_of(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    return capsys.readouterr().out


@pytest.mark.parametrize("command", COMMANDS)
def test_commands_use_flags_that_exist(command, capsys):
    text = "\n".join(page.read_text() for page in PAGES).replace("\\\n", "")
    uses = re.findall(rf"dsg-mpi {command} ([^`#|\n]*)", text)
    assert uses
    flags = {flag for use in uses for flag in re.findall(r"(?<!\S)--[a-z][a-z\d-]*", use)}
    assert flags <= set(re.findall(r"--[a-z\d-]+", help_of(command, capsys)))


def test_the_help_of_run_opens_with_the_common_options(capsys):
    first = help_of("run", capsys).partition("common options:")[2].partition("\n\n")[0]
    assert all(f"  {flag} " in first for flag in ("-n", "--graph", "--problem", "--data", "--method", "--out"))
