import argparse
import tempfile

from benchmarks.pages import rewrite
from benchmarks.service import fairness, limits, load, upload

SECTIONS = {
    "load": load.measure,
    "upload": upload.measure,
    "limits": limits.measure,
    "fairness": fairness.measure,
}

parser = argparse.ArgumentParser(description="Measure the service, on servers started for the purpose.")
parser.add_argument("sections", nargs="*", metavar="|".join(SECTIONS), help="all of them by default")
parser.add_argument("--write", action="store_true", help="put the tables into docs/benchmarks/service.md")
arguments = parser.parse_args()
for name in arguments.sections or SECTIONS:
    with tempfile.TemporaryDirectory() as folder:
        table = SECTIONS[name](folder)
    print(table, end="\n\n", flush=True)
    if arguments.write:
        rewrite("benchmarks/service.md", name, table)
