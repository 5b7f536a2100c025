"""Puts a benchmark's table into the docs, between `<!-- NAME -->` and `<!-- /NAME -->`."""

import argparse
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def markdown_table(header, rows):
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in [header, ["---"] * len(header), *rows])


def rewrite(page, name, text):
    before, rest = (DOCS / page).read_text().split(f"<!-- {name} -->")
    _, after = rest.split(f"<!-- /{name} -->")
    (DOCS / page).write_text(f"{before}<!-- {name} -->\n{text}\n<!-- /{name} -->{after}")


def run_parts(parts, page, description):
    """A benchmark's command line. Each part yields a header and then rows, and has its place on the page."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts), help="all of them by default")
    parser.add_argument("--write", action="store_true", help="put the tables into the docs")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        header, *rows = parts[name]()
        print(text := markdown_table(header, rows), end="\n\n", flush=True)
        if arguments.write:
            rewrite(page, name, text)
