"""Remakes docs/images/report.png, the top of the wine example's report: `python -m tests.pages.picture`."""

from io import BytesIO

from PIL import Image

from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.rules import import_rules
from rulenmf.tables import read_path
from rulenmf_api.report import render_report
from tests.harness import EXAMPLES
from tests.pages.chromium import launched

WIDTH = 1100


def main():
    table = read_path(EXAMPLES / "wine.csv")
    rules = import_rules((EXAMPLES / "wine.rules").read_bytes(), [table]).specs
    task = Task(k=3, rules=rules, label_column="cultivar", matrix={"scale": "max"})
    with launched() as browser:
        page = browser.new_page(viewport={"width": WIDTH, "height": 800}, device_scale_factor=1.5)
        page.set_content(render_report(analyse(build_problem(task, table)), "wine"))
        last = page.locator(".factor").last.bounding_box()
        top = {"x": 0, "y": 0, "width": WIDTH, "height": last["y"] + last["height"] + 14}
        picture = Image.open(BytesIO(page.screenshot(clip=top, full_page=True))).convert("RGB")
    few_colours = picture.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    few_colours.save(EXAMPLES.parent / "docs" / "images" / "report.png", optimize=True)


if __name__ == "__main__":
    main()
