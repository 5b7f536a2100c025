"""`python -m benchmarks.studies [PART…]`: the default job on studies whose answer is known.

It needs the reference folder. A job gets its counts and its whole sample sheet, and no option unless stated.
"""

from benchmarks.pages import run_parts
from benchmarks.studies import batches, small

PARTS = {part.__name__: part for part in (*batches.PARTS, *small.PARTS)}

if __name__ == "__main__":
    run_parts(PARTS, "benchmarks/studies.md", __doc__)
