"""`python -m benchmarks.studies [PART…]`: the default job on studies whose answer is known.

It needs the reference folder. A job gets its counts and its whole sample sheet, and no option unless stated.
"""

import argparse

from benchmarks.pages import markdown_table, rewrite
from benchmarks.studies import batches, small

PARTS = {part.__name__: part for part in (*batches.PARTS, *small.PARTS)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS), help="all of them by default")
    parser.add_argument("--write", action="store_true", help="put the tables into the docs")
    arguments = parser.parse_args()
    for name in arguments.parts or PARTS:
        header, *rows = PARTS[name]()
        print(text := markdown_table(header, rows), end="\n\n", flush=True)
        if arguments.write:
            rewrite("benchmarks/studies.md", name, text)
