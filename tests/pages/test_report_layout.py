"""A report in a browser: on screens of three widths, and on paper."""

import re
import shutil
import subprocess
from dataclasses import replace

import pytest

from rulenmf_api.report import render_report
from tests.pages.reports import airway, changed, files, tumours
from tests.programs import missing

LONG_RULE = 'asthma == "yes" and steroids == "no" and clinic in {"north", "south"}'


@pytest.fixture(scope="module")
def page(browser):
    return browser.new_page()


@pytest.fixture(scope="module")
def report():
    """Its first card is longer than a page, which once left the title alone on page 1."""
    warnings = [f"This is warning {at}, which is long enough to fill a line of its own." for at in range(50)]
    factors = [{"description": LONG_RULE, "name": f"Programme {at}"} for at in range(4)]
    return render_report(changed(airway(), factors, warnings=warnings), "Airway")


def printed(page, path, paper):
    """The lines of each page, without its number."""
    if not shutil.which("pdftotext"):
        missing("no pdftotext on PATH; install poppler-utils")
    page.pdf(path=path, format=paper)
    text = subprocess.run(
        ["pdftotext", "-layout", path, "-"], capture_output=True, text=True, check=True
    ).stdout
    sheets = [
        [" ".join(line.split()) for line in sheet.splitlines() if line.strip()] for sheet in text.split("\f")
    ]
    return [[line for line in sheet if line != str(at)] for at, sheet in enumerate(sheets[:-1], 1)]


@pytest.mark.parametrize("paper", ["A4", "Letter"])
def test_on_paper(page, report, paper, tmp_path):
    page.set_content(report)
    headings = {" ".join(each.split()) for each in page.locator("h2, h3, summary").all_text_contents()}
    sheets = printed(page, tmp_path / "report.pdf", paper)
    first, whole = "\n".join(sheets[0]), "\n".join(line for sheet in sheets for line in sheet)
    assert "Clear associations" in first
    assert first.count('asthma == "yes" and') == 4  # each rule of the overview, in lines of several words
    assert not [
        sheet[-1]
        for sheet in sheets
        if any(re.match(f"{re.escape(one)}($| Mean)", sheet[-1]) for one in headings)
    ]
    assert all(len(sheet) > 10 for sheet in sheets[:-1])
    for in_a_fold in ("Heaviest columns", "Representation error", "Optimizer", "non-negative matrix"):
        assert in_a_fold in whole
    assert "SVG" not in whole


def test_a_long_fold_is_printed_only_once_it_is_opened(page, tmp_path):
    arrays = {
        name: array if len(array) == 96 else array.repeat(9, axis=0)
        for name, array in tumours().arrays.items()
    }
    page.set_content(
        render_report(replace(tumours(), arrays=arrays, row_ids=[f"T{at}x" for at in range(270)]), "Many")
    )
    assert "all 270 rows" not in str(printed(page, tmp_path / "closed.pdf", "A4"))
    page.get_by_text("The shares of all 270 rows").click()
    assert len(set(re.findall(r"T\d+x", str(printed(page, tmp_path / "open.pdf", "A4"))))) == 270


@pytest.mark.parametrize("width", [360, 768, 1280])
def test_on_a_screen(page, report, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.set_content(report)
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert page.locator(".overview td.rule").first.bounding_box()["width"] > 180
    # No figure cuts off a label, or shrinks it below 8 pixels.
    faults = page.locator(".panels text").evaluate_all(
        """texts => texts.filter(text => {
            const svg = text.ownerSVGElement;
            const own = text.getBoundingClientRect(), box = svg.getBoundingClientRect();
            const size = parseFloat(getComputedStyle(text).fontSize) * box.width / svg.viewBox.baseVal.width;
            const beyond = [box.left - own.left, own.right - box.right, box.top - own.top];
            return size < 8 || Math.max(...beyond, own.bottom - box.bottom) > 2;
        }).map(text => text.textContent)"""
    )
    assert faults == []


def test_a_phone_shows_all_six_classes_of_a_signature_at_once(page):
    page.set_viewport_size({"width": 360, "height": 800})
    page.set_content(render_report(tumours(), "Tumours"))
    last = page.locator("#factor-0").get_by_text("T>G", exact=True).bounding_box()
    assert last["x"] + last["width"] < 360
    assert last["height"] > 7


def test_a_click_saves_a_figure(page, report, tmp_path):
    page.set_content(report)
    with page.expect_download() as started:
        page.get_by_label("Save mixtures as SVG").click()
    started.value.save_as(tmp_path / started.value.suggested_filename)
    assert (tmp_path / "mixtures.svg").read_text() == files(report)["mixtures.svg"]
