"""The JVM of a local session. It starts in the background, while the driver reads its inputs."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait

import psutil

from revmax_spark.errors import RevmaxError, option

_GLANCE_SECONDS = 0.01  # The launcher appears within milliseconds.


def _is_empty_stub(java: str) -> bool:
    """Tell whether the path `java` is macOS's placeholder /usr/bin/java, on a Mac where no Java is installed."""
    if sys.platform == "darwin" and java == "/usr/bin/java":
        return subprocess.run([java, "-version"], capture_output=True).returncode != 0
    return False


def missing_java() -> str | None:
    """Return a message that Java is missing, with where it was looked for, or None if Java is there."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    if java and not _is_empty_stub(java):
        return None
    return f"Spark needs Java, and there is none {f'in JAVA_HOME ({home})' if home else 'on the PATH'}"


def require_java() -> None:
    if missing := missing_java():
        raise RevmaxError(
            f"{missing}. Install Java 17 or 21, for example with "
            "`apt install openjdk-17-jre-headless` or `brew install openjdk@17`, or set JAVA_HOME. "
            f"With files alone, {option('master', 'threads')} needs no Java."
        )


class LocalJvm:
    """A JVM for local Spark, launched in the background. `adopt` hands it to PySpark; until then, `close` kills it."""

    def __init__(self, properties: Mapping[str, str]) -> None:
        from pyspark import SparkConf
        from pyspark.java_gateway import launch_gateway

        # Spark's log is noise here: its failures arrive as exceptions, apart from a failure to start.
        self._log_file = tempfile.NamedTemporaryFile(suffix=".log")  # noqa: SIM115
        self._adopted = False
        threads = ThreadPoolExecutor(1)
        conf = SparkConf().setAll(list(properties.items()))
        # A signal to our process group must not end it before its jobs are cancelled. It exits when this process does.
        self._gateway = threads.submit(launch_gateway, conf, {"stderr": self._log_file, "start_new_session": True})
        threads.shutdown(wait=False)
        # A fork is safest while this thread is in no library's code.
        while not self._processes() and wait([self._gateway], _GLANCE_SECONDS).not_done:
            pass

    def _processes(self) -> list[psutil.Process]:
        """Return Spark's launcher and JVM processes: those descendants of this process whose stderr is our log file."""
        processes = []
        name = os.path.realpath(self._log_file.name)
        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if any(file.path == name and file.fd == 2 for file in child.open_files()):
                    processes.append(child)
        return processes

    def adopt(self) -> None:
        """Wait for the JVM, and make it the JVM of this process's next SparkContext."""
        from pyspark import SparkContext

        try:
            gateway = self._gateway.result()
        except RuntimeError:
            self._log_file.seek(0)
            output = self._log_file.read(2000).decode(errors="replace").strip()
            raise RevmaxError(
                f"Java did not start Spark, which needs Java 17 or 21. With files alone, {option('master', 'threads')} "
                f"needs no Java. It said: {output}"
            ) from None
        SparkContext._ensure_initialized(gateway=gateway)
        self._adopted = SparkContext._gateway is gateway  # Another thread may have been quicker.

    def close(self) -> None:
        if not self._adopted:
            for process in self._processes():
                with contextlib.suppress(psutil.Error):
                    process.terminate()
        self._log_file.close()
