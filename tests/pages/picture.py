"""Remakes docs/images/report.png from the README's first example: `python -m tests.pages.picture`."""

from io import BytesIO

from PIL import Image

from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.tables import read_path
from rulenmf_api.report import render_report
from tests.harness import EXAMPLES
from tests.pages.chromium import launched

WIDTH = 1100


def main():
    counts, sheet = (read_path(EXAMPLES / "airway" / f"{name}.csv") for name in ("counts", "samples"))
    report = render_report(analyse(build_problem(Task(), counts, [sheet])), "counts.csv")
    with launched() as browser:
        page = browser.new_page(viewport={"width": WIDTH, "height": 800}, device_scale_factor=1.5)
        page.set_content(report)
        # The findings, the mixtures and one factor fit in a picture; the rest is left out.
        left_out = page.locator(".contents, .notice, #covariates, #factors > .hint, #factor-0")
        left_out.evaluate_all("all => all.forEach(one => one.remove())")
        last = page.locator(".factor").first.bounding_box()
        top = {"x": 0, "y": 0, "width": WIDTH, "height": last["y"] + last["height"] + 14}
        picture = Image.open(BytesIO(page.screenshot(clip=top, full_page=True))).convert("RGB")
    few_colours = picture.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    few_colours.save(EXAMPLES.parent / "docs" / "images" / "report.png", optimize=True)


if __name__ == "__main__":
    main()
