"""The README and the manual show only code that works."""

import ast
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import snippets

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")])
RUNNING = [page for page in PAGES if any(block.runs for block in snippets.blocks(page))]


def run_page(page, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        ["timeout", "-k", "5", "280", sys.executable, snippets.__file__, page],
        cwd=folder,
        env=os.environ | {"PATH": path, "MPLBACKEND": "agg"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", RUNNING, ids=lambda page: page.stem)
def test_snippets_run(page, tmp_path):
    done = run_page(page, tmp_path)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_block_is_well_formed(page):
    for block in snippets.blocks(page):
        where = f"{page.name}, line {block.line}"
        assert block.language in (*snippets.RUNNABLE, "text", "json", "csv", "math"), where
        if block.language == "python":
            ast.parse(block.code, where)
        elif block.language == "toml":
            tomllib.loads(block.code)
        elif block.language == "sh":
            assert subprocess.run(["bash", "-n"], input=block.code, text=True).returncode == 0, (
                where
            )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_a_failing_block_fails_its_page_unless_it_is_marked(tmp_path):
    page = tmp_path / "page.md"
    start = "```toml\n# a.toml\n```\n```python\nopen('a.toml').close()\n```\n\n"
    page.write_text(start + "```sh\nfalse\ntrue\n```\n")
    assert run_page(page, tmp_path).returncode == 1
    page.write_text(start + "<!-- not run: it fails -->\n```sh\nfalse\n```\n")
    assert run_page(page, tmp_path).returncode == 0
