"""A standalone cluster whose hosts share nothing but an object store.

Each host is a mount namespace with its own address on loopback. It sees only its own folder, under a path that all
the hosts have in common, and it has its own shared memory and its own idea of where the store is.
"""

import contextlib
import shutil
import subprocess
import sysconfig
import venv
from dataclasses import dataclass
from pathlib import Path

from revmax_spark.kernels.compiler import private_folder
from tests.operations.processes import environment, free_port, listens, spark_home, spark_script, started, wait_for
from tests.tools import lacking

STORE_NAME = "store.test"
NOWHERE = "127.0.0.9"
"""An address on loopback where nothing listens."""
UNSHARE = ("unshare", "--map-root-user", "--mount")
PRIVATE_MOUNTS = (
    'mount --bind "$0/hosts" /etc/hosts && mount -t tmpfs tmpfs /dev/shm && mount --bind "$0" "${0%/*}"'
    ' && cd "${0%/*}" && exec "$@"'
)


def require_namespaces():
    if not shutil.which("unshare") or subprocess.run([*UNSHARE, "true"]).returncode:
        lacking("Linux's mount namespaces")


@dataclass(frozen=True)
class Host:
    folder: Path
    address: str
    python: Path

    def set_up(self):
        (self.folder / "tmp").mkdir(parents=True)
        self.finds_the_store_at("127.0.0.1")
        # A copy of this machine's compiled kernels saves a minute, and is still the host's own.
        others = shutil.ignore_patterns("*.bin", "*lock")
        for kernels in private_folder("snapshots").parent.glob("kernels-*"):
            shutil.copytree(kernels, self.folder / "cache" / "revmax-spark" / kernels.name, ignore=others)
        return self

    def finds_the_store_at(self, address):
        (self.folder / "hosts").write_text(f"{Path('/etc/hosts').read_text()}\n{address} {STORE_NAME}\n")

    def command(self, *words):
        return [*UNSHARE, "sh", "-c", PRIVATE_MOUNTS, self.folder, *words]

    def environment(self, **changes):
        home = self.folder.parent
        return environment(
            SPARK_HOME=spark_home(),
            SPARK_LOCAL_IP=self.address,
            SPARK_LOCAL_HOSTNAME=self.address,
            SPARK_LOCAL_DIRS=home / "tmp",
            SPARK_MASTER_OPTS="-Dspark.master.rest.enabled=false",
            TMPDIR=home / "tmp",
            XDG_CACHE_HOME=home / "cache",
            NUMBA_CACHE_DIR=None,
            PYSPARK_PYTHON=self.python,
            PYTHONPATH=None,
            no_proxy=STORE_NAME,
        ) | {name: str(value) for name, value in changes.items()}


def python_without_the_package(folder):
    """Make a Python that has the dependencies, so that executors can get the package only from the job."""
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/*/site-packages")
    # The editable install is itself a .pth file, and Python follows none in a folder that is added this way.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "bin" / "python"


@dataclass(frozen=True)
class Cluster:
    url: str
    master: subprocess.Popen
    driver: Host
    workers: dict[Host, subprocess.Popen]


@contextlib.contextmanager
def standalone_cluster(folder):
    """Start a master on the driver's host, and two workers with one core each."""
    require_namespaces()
    python = python_without_the_package(folder / "python")
    driver, *hosts = (Host(folder / "hosts" / str(n), f"127.0.0.{n}", python).set_up() for n in (1, 2, 3))
    port = free_port()
    url = f"spark://127.0.0.1:{port}"
    with contextlib.ExitStack() as stack:

        def daemon(host, name, *arguments):
            command = [spark_script("spark-class"), f"org.apache.spark.deploy.{name}", "--host", host.address]
            command += ["--webui-port", 0, *arguments]
            return stack.enter_context(started(host.command(*command), folder, host.environment()))

        master = daemon(driver, "master.Master", "--port", port)
        wait_for(lambda: listens(port), master)
        sizes = ("--cores", 1, "--memory", "1g", "--work-dir", folder / "hosts" / "worker")
        workers = {host: daemon(host, "worker.Worker", *sizes, url) for host in hosts}
        wait_for(lambda: master.said()[1].count("Registering worker") == 2, master)
        yield Cluster(url, master, driver, workers)
