"""`rulenmf demo`: the whole service in a temporary folder, for one example."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

# They could point a part at a real database or broker, or set a limit that the example breaks.
_FOREIGN_SETTINGS = ("RULENMF_", "PG")


def demo() -> None:
    """Start the whole service in a temporary folder, analyse simulated RNA-seq counts over HTTP, and stop."""
    from rulenmf_cli.output import show_result
    from rulenmf_cli.terminal import say

    say("Starting Postgres, Valkey, a worker and the API in a temporary folder.", stderr=True)
    say("The first start on a machine can take a minute or two, to compile the solver.", stderr=True)
    try:
        result = _run_example()
    except SystemExit:  # how the stack leaves on a signal, which for `serve` is the normal end
        raise KeyboardInterrupt from None
    say()
    show_result(result)
    say()
    say("The service has stopped. Try a table of your own: ", ("rulenmf run my.csv --local", "bold"))


def examples_folder() -> Path:
    """Inside the package in a wheel; at the top of the repository in an editable install."""
    package = Path(__file__).parent
    return package / "examples" if (package / "examples").is_dir() else package.parents[1] / "examples"


def _run_example() -> dict[str, Any]:
    from rulenmf_cli.remote import follow
    from rulenmf_cli.stack import Supervisor
    from rulenmf_cli.terminal import progress_bar, say
    from rulenmf_client import Client

    def isolated_stack(scratch: str) -> Supervisor:
        for name in [name for name in os.environ if name.startswith(_FOREIGN_SETTINGS)]:
            del os.environ[name]
        # One process compiles, not one for each core; and the parts' temporary files go with the folder.
        os.environ.update(RULENMF_CONCURRENCY="1", TMPDIR=scratch)
        return Supervisor(Path(scratch), "127.0.0.1", 0, quiet=True)

    example = examples_folder() / "airway"
    with (
        progress_bar("starting") as bar,
        TemporaryDirectory(prefix="rulenmf-demo-") as scratch,
        isolated_stack(scratch) as stack,
        Client(stack.url, stack.admin_key, patience=10) as client,
    ):
        say(f"Sending simulated RNA-seq counts and their sample sheet to {stack.url}/v1/jobs.", stderr=True)
        job = client.submit(example / "counts.csv", rule_tables=[example / "samples.csv"])
        follow(job, bar, timeout=900)
        result = job.result().info
        bar.show("stopping")
    return result
