"""Puts a benchmark's table into the docs, between `<!-- NAME -->` and `<!-- /NAME -->`."""

from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def markdown_table(header, rows):
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in [header, ["---"] * len(header), *rows])


def rewrite(page, name, text):
    before, rest = (DOCS / page).read_text().split(f"<!-- {name} -->")
    _, after = rest.split(f"<!-- /{name} -->")
    (DOCS / page).write_text(f"{before}<!-- {name} -->\n{text}\n<!-- /{name} -->{after}")
