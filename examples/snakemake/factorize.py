"""One step of a pipeline: submit a table, wait for its job, and save the result."""

import argparse
import hashlib
import json
import sys
from pathlib import Path

from rulenmf_client import Client, RulenmfError, open_files


def request_key(paths, *settings):
    """Made from the files and settings, so that a restart finds its job and a change gets a new one."""
    with open_files(paths) as files:
        digests = [(name, hashlib.file_digest(file, "sha256").hexdigest()) for name, file in files]
    return hashlib.sha256(json.dumps([digests, settings], sort_keys=True).encode()).hexdigest()


def factorize(table, sheets, out, options, attempt):
    rules_file = [options["rules"]] if isinstance(options.get("rules"), str) else []
    key = request_key([table, *sheets, *rules_file], options, attempt)
    with Client() as client:
        job = client.submit(table, rule_tables=sheets, idempotency_key=key, **options)
        print(f"Job {job.id} is {job.status}.", file=sys.stderr)
        result = job.result()
        out.mkdir(parents=True, exist_ok=True)
        result.shares.to_csv(out / "shares.csv")
        result.markers.to_csv(out / "markers.csv")
        (out / "result.xlsx").write_bytes(job.download("xlsx"))
        (out / "report.html").write_text(job.report(), encoding="utf-8")
    print(result, file=sys.stderr)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("sheets", type=Path, nargs="*")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--options", type=json.loads, default={}, help="keywords of Client.submit, as JSON")
    parser.add_argument("--attempt", default="1")
    try:
        factorize(**vars(parser.parse_args()))
    except RulenmfError as error:
        sys.exit(str(error))
