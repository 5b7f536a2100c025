"""The manual's commands run as pasted, and its links and settings are the real ones."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rulenmf_store.settings import Settings
from tests.programs import missing

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
INTERPRETERS = {
    "sh": ["bash", "-euo", "pipefail", "-c"],
    "python": [sys.executable, "-c"],
    "r": ["Rscript", "-e"],
}
NEEDS = {("docs/http.md", "sh"): "jq --version", ("docs/http.md", "r"): "Rscript -e 'library(httr)'"}


@pytest.fixture
def run_page(service, tmp_path):
    """Runs a page's blocks of one language, as if in a checkout where `make serve` is running."""
    key = service.new_key()["key"]
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / ".venv").symlink_to(sys.prefix)
    (tmp_path / "rulenmf-data").mkdir()
    (tmp_path / "rulenmf-data" / "admin-key").write_text(f"{key}\n")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "RULENMF_URL": service.url, "RULENMF_API_KEY": key}

    def run(page, language):
        if subprocess.run(NEEDS.get((page, language), "true"), shell=True, capture_output=True).returncode:
            missing(f"needs: {NEEDS[page, language]}")
        code = "\n".join(re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))
        code = code.replace("http://127.0.0.1:8000", service.url)
        # The make targets install, serve for ever, or are these very tests; that they exist is checked.
        code = re.sub(r"^make (\w+)", rf"make --dry-run -C '{ROOT}' \1 >/dev/null", code, flags=re.MULTILINE)
        done = subprocess.run(
            [*INTERPRETERS[language], code], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def assert_shown(page, output):
    """The page's blocks of text are in the output, but for their numbers."""

    def words(text):
        return " ".join(re.sub(r"\d+(\.\d+)?", "#", text).split())

    shown = re.findall(r"```text\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert shown
    for block in shown:
        assert words(block) in words(output)


def test_the_readme(run_page, tmp_path):
    output = run_page("README.md", "sh")
    assert '"status":"succeeded"' in output
    assert '"representation_error"' in output
    assert_shown("README.md", output)
    assert "<html" in (tmp_path / "counts-result" / "report.html").read_text()
    assert "factor_2" in run_page("README.md", "python")


def test_the_worked_example_prints_what_the_page_shows(run_page, tmp_path):
    assert_shown("docs/example.md", run_page("docs/example.md", "sh"))
    assert {"shares.csv", "result.h5ad"} <= {path.name for path in (tmp_path / "airway").iterdir()}


def test_the_example_of_known_profiles(run_page):
    assert_shown("docs/references.md", run_page("docs/references.md", "sh"))
    assert "tobacco" in run_page("docs/references.md", "python")


@pytest.mark.parametrize("language", ["sh", "r"])
def test_the_http_examples(run_page, language):
    assert re.search("factor_0|succeeded", run_page("docs/http.md", language))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_every_setting_is_documented():
    documented = re.findall(
        r"^\| `([A-Z_]+)` \|", (ROOT / "docs" / "operations.md").read_text(), re.MULTILINE
    )
    assert sorted(documented) == sorted(name.upper() for name in Settings.model_fields)
