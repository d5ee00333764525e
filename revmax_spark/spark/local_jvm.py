"""The JVM of a local session. It starts in the background, while the driver reads its inputs."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait

import psutil

from revmax_spark.errors import RevmaxError

_GLANCE_SECONDS = 0.01


def missing_java() -> str | None:
    """Say where Java was looked for in vain, or return None if it is there."""
    home = os.environ.get("JAVA_HOME")
    if shutil.which("java", path=os.path.join(home, "bin") if home else None):
        return None
    return f"Spark needs Java, and there is none {f'in JAVA_HOME ({home})' if home else 'on the PATH'}"


def require_java() -> None:
    if missing := missing_java():
        raise RevmaxError(
            f"{missing}. Install Java 17 or 21, for example with "
            "`apt install openjdk-17-jre-headless` or `brew install openjdk@17`, or set JAVA_HOME."
        )


class LocalJvm:
    """PySpark knows nothing of it before `adopt`, so one that is closed before that leaves no trace."""

    def __init__(self, properties: Mapping[str, str]) -> None:
        from pyspark import SparkConf
        from pyspark.java_gateway import launch_gateway

        # Spark's log is noise here: its failures arrive as exceptions, apart from a failure to start.
        self._noise = tempfile.NamedTemporaryFile(suffix=".log")  # noqa: SIM115
        self._adopted = False
        threads, conf = ThreadPoolExecutor(1), SparkConf().setAll(list(properties.items()))
        # A signal to our process group must not end it before its jobs are cancelled. It exits when this process does.
        self._gateway = threads.submit(launch_gateway, conf, {"stderr": self._noise, "start_new_session": True})
        threads.shutdown(wait=False)
        # A fork is safest while this thread is in no library's code.
        while not self._processes() and wait([self._gateway], _GLANCE_SECONDS).not_done:
            pass

    def _processes(self) -> list[psutil.Process]:
        """The launcher and the JVM are told from other children by the file that they write to."""
        found, name = [], os.path.realpath(self._noise.name)
        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if any(file.path == name and file.fd == 2 for file in child.open_files()):
                    found.append(child)
        return found

    def adopt(self) -> None:
        """Wait for it, and make it the JVM of this process's next SparkContext."""
        from pyspark import SparkContext

        try:
            gateway = self._gateway.result()
        except RuntimeError:
            self._noise.seek(0)
            said = self._noise.read(2000).decode(errors="replace").strip()
            raise RevmaxError(f"Java did not start Spark, which needs Java 17 or 21. It said: {said}") from None
        SparkContext._ensure_initialized(gateway=gateway)
        self._adopted = SparkContext._gateway is gateway  # Another thread may have been quicker.

    def close(self) -> None:
        if not self._adopted:
            for process in self._processes():
                with contextlib.suppress(psutil.Error):
                    process.terminate()
        self._noise.close()
