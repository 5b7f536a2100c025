"""The README, followed in a fresh clone by an ordinary user, on Debian's Python, with no server in sight.

Run it as root, which alone can hide programs and become another user: `sudo make test-install`. It tries
the last commit, not uncommitted changes.
"""

import os
import pwd
import re
import subprocess
import tempfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.timeout(3600)

ROOT = Path(__file__).parents[2]
USER = pwd.getpwnam("nobody")
# How this machine reaches the package registries, and where it keeps the reference data.
PASSED_ON = re.compile(r"PIP_|SSL_CERT_|CONDA_CHANNEL_ALIAS|RULENMF_REFERENCE_DIR|(?i:\w+_proxy$)")
# Inside a mount namespace, so that the rest of the machine sees no change.
HIDE_SERVERS = """
[ ! -d /usr/lib/postgresql ] || mount -t tmpfs none /usr/lib/postgresql
for program in $(type -P postgres redis-server valkey-server); do mount --bind /dev/null $program; done
"""
SERVE_IN_THE_BACKGROUND = """
setsid make serve >serve.log 2>&1 & server=$!
trap 'kill -- -$server; wait' EXIT
until grep -qs 'is ready' serve.log; do kill -0 $server || { cat serve.log; exit 1; }; sleep 1; done
"""


@pytest.fixture(scope="module")
def home():
    assert os.geteuid() == 0, "run this as root: sudo make test-install"
    with tempfile.TemporaryDirectory(prefix="rulenmf-user-") as folder:
        clone = ["git", "-c", "safe.directory=*", "clone", "--quiet", "--no-local", ROOT, f"{folder}/rulenmf"]
        subprocess.run(clone, check=True)
        subprocess.run(["chown", "-R", f"{USER.pw_uid}:{USER.pw_gid}", folder], check=True)
        yield Path(folder)


def run(home, script, *, offline=False):
    """The script's output. Offline, it has a loopback of its own, where port 8000 is free."""
    become_user = f"setpriv --reuid={USER.pw_uid} --regid={USER.pw_gid} --clear-groups"
    prepare = HIDE_SERVERS + ("ip link set lo up" if offline else "")
    command = [
        *("unshare", "--mount", *(["--net"] if offline else [])),
        *("bash", "-ec", f'{prepare}\nexec {become_user} bash -euo pipefail -c "$0"', script),
    ]
    environment = {name: value for name, value in os.environ.items() if PASSED_ON.match(name)}
    environment |= {"HOME": str(home), "PATH": "/usr/bin:/bin", "LANG": "C.UTF-8"}
    done = subprocess.run(
        command,
        cwd=home / "rulenmf",
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    print(done.stdout)
    assert done.returncode == 0
    return done.stdout


def readme(home, language):
    return re.findall(rf"```{language}\n(.*?)```", (home / "rulenmf" / "README.md").read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def demo(home):
    return run(home, "make demo")


@pytest.fixture(scope="module")
def client_alone(home):
    """An environment with nothing but the client, installed from a git URL."""
    run(home, 'python3 -m venv ~/client; ~/client/bin/pip install -q "git+file://$PWD#subdirectory=client"')
    return home / "client"


def test_make_demo_does_all_of_its_own_set_up(home, demo):
    assert "Downloading postgresql" in demo
    assert "Downloading valkey-server" in demo
    assert len(re.findall(r"^Factor \d", demo, re.MULTILINE)) == 4
    assert "home = /usr/bin\n" in (home / "rulenmf" / ".venv" / "pyvenv.cfg").read_text()


def test_the_client_installs_alone_in_under_250_mb(home, client_alone):
    installed = run(home, "~/client/bin/pip list --format=freeze").lower()
    assert not re.search(
        "^(numba|celery|fastapi|sqlalchemy|scipy|pyarrow|rulenmf)==", installed, re.MULTILINE
    )
    assert int(run(home, f"du -sB1 {client_alone}").split()[0]) < 250e6


def test_the_shell_and_python_examples_then_work_offline(home, demo, client_alone):
    shell = re.sub(r"^(make demo|make test|pip install)\b.*", "", "".join(readme(home, "sh")), flags=re.M)
    shell = re.sub(r"^make serve\b.*", SERVE_IN_THE_BACKGROUND, shell, flags=re.M)
    (example,) = [block for block in readme(home, "python") if "rulenmf_client" in block]
    (home / "example.py").write_text(example)
    (home / "frame.py").write_text(
        "import pandas, rulenmf_client\n"
        "wine = pandas.read_csv('examples/wine.csv')\n"
        "job = rulenmf_client.Client().submit(wine, rules='examples/wine.rules', k=3)\n"
        "print('from a frame:', job.result().F.shape)\n"
    )
    python = f"export RULENMF_API_KEY=$(cat rulenmf-data/admin-key)\n{client_alone}/bin/python"
    output = run(home, f"{shell}\n{python} ~/example.py >~/example.out\n{python} ~/frame.py", offline=True)
    assert '"status":"succeeded"' in output
    assert "<html" in (home / "rulenmf" / "counts-result" / "report.html").read_text()
    assert len((home / "rulenmf" / "F.csv").read_text().splitlines()) == 1 + 178
    assert "factor_2" in (home / "example.out").read_text()
    assert "from a frame: (178, 3)" in output


def test_pip_installs_everything_from_the_files_that_docker_is_given(home, demo):
    given = " ".join(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    run(
        home,
        f"mkdir ~/docker; cp -r {given} ~/docker; .venv/bin/pip install -q --no-deps -t ~/wheel ~/docker",
    )
    run(home, "git ls-files api cli client migrations solver store worker >~/tracked")
    tracked = (home / "tracked").read_text().splitlines()
    wanted = {path.partition("/")[2] for path in tracked if path.count("/") > 1}
    wanted |= {"bin/rulenmf", "rulenmf_cli/examples/airway/counts.csv"}
    assert [path for path in wanted if not (home / "wheel" / path).exists()] == []


def test_make_test(home, demo):
    run(home, f"make test TESTS='{os.environ.get('TESTS') or 'tests/rules'}'")
