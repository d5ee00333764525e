"""Finding the Spark session, or starting one."""

import contextlib
import importlib.util
import os
import re
import signal
import sys
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from revmax_spark.errors import InputError, RevmaxError, option
from revmax_spark.progress import log
from revmax_spark.spark.local_jvm import LocalJvm, missing_java, require_java

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_CATALOG = "spark.sql.catalogImplementation"
_LOCAL_MASTER = re.compile(r"local(?:\[([1-9]\d*|\*)(,\s*\d+)?\])?")
_READ_AT_LAUNCH = ("spark.driver.memory", "spark.driver.extraClassPath", "spark.driver.extraJavaOptions")
# The optimising compiler would only take cores from the Python workers.
_LIGHT_JVM = "-XX:TieredStopAtLevel=1"
_LOCAL_PROPERTIES = {
    "spark.app.name": "revmax",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": str(2 * (os.cpu_count() or 1)),
}
_PRELOADING_WORKERS = {"spark.python.daemon.module": "revmax_spark.spark.daemon"}
"""Spark properties that make Python workers share their imports. The package must be installed, not sent with a job."""
_CLUSTER_DEFAULTS = {
    # Otherwise Spark may give every attempt at a task to the one host that cannot reach the work folder.
    "spark.excludeOnFailure.enabled": "true",
    # A cluster of one executor then still survives the loss of a Python worker.
    "spark.excludeOnFailure.task.maxTaskAttemptsPerExecutor": "2",
    # The driver works alone for minutes between passes, and each new executor downloads the graph and compiles again.
    "spark.dynamicAllocation.executorIdleTimeout": "30min",
}
"""A cluster's session gets these properties where neither the site, spark-submit nor the settings give them."""


def is_submitted() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


@contextlib.contextmanager
def _variable(name: str, value: str | None) -> Iterator[None]:
    """Set an environment variable inside the `with` block, or unset it if `value` is None. Restore it afterwards."""
    before = os.environ.pop(name, None)
    os.environ.update({} if value is None else {name: value})
    try:
        yield
    finally:
        os.environ.pop(name, None)
        os.environ.update({} if before is None else {name: before})


def _has_running_session() -> bool:
    try:
        from pyspark.sql import SparkSession
    except ImportError:
        raise RevmaxError('PySpark is not installed. Install it with `pip install ".[spark]"`.') from None

    context = getattr(sys.modules["pyspark"], "SparkContext", None)  # A Connect-only client has none.
    has_context = getattr(context, "_active_spark_context", None)
    return bool(SparkSession.getActiveSession() or "DATABRICKS_RUNTIME_VERSION" in os.environ or has_context)


def why_spark_is_missing() -> str | None:
    """Return why Spark cannot be used here, such as "PySpark is not installed", or None if it can be used."""
    if is_submitted() or os.environ.get("SPARK_REMOTE") or "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return None
    if importlib.util.find_spec("pyspark") is None:
        return "PySpark is not installed"
    if "pyspark" in sys.modules and _has_running_session():
        return None
    return missing_java()


def _cluster_defaults(given: Mapping[str, str]) -> dict[str, str]:
    """Return our default Spark properties for a cluster, or {} if they do not suit the properties already `given`.

    They do not suit a local master, nor `spark.task.maxFailures` below 3, at which Spark refuses to exclude executors.
    """
    is_local = _LOCAL_MASTER.fullmatch(given.get("spark.master", ""))
    has_few_attempts = given.get("spark.task.maxFailures", "").strip() in ("1", "2")
    return {} if is_local or has_few_attempts else _CLUSTER_DEFAULTS


class SessionSource(contextlib.ExitStack):
    """A context manager whose `open` returns the running SparkSession, or starts one that is stopped on exit.

    `properties` are Spark properties, over which spark-submit's own take precedence. `light` turns off a local JVM's
    optimising compiler, for a JVM that only schedules tasks. `tables` selects the Hive catalog, whose tables persist.
    """

    def __init__(self, master: str | None, properties: Mapping[str, str], light: bool, tables: bool) -> None:
        super().__init__()
        self._master = master
        self._properties = properties
        self._light = light
        self._tables = tables
        self._jvm: LocalJvm | None = None

    @property
    def is_local(self) -> bool:
        """Whether `prepare` or `open` has launched a JVM for a local master."""
        return self._jvm is not None

    def prepare(self) -> None:
        """Start a local JVM in the background, if `open` will need one. Any error is left for `open` to report."""
        with contextlib.suppress(RevmaxError):
            if not (self._remote() or is_submitted() or _has_running_session()):
                self._launch()

    def open(self) -> "SparkSession":
        running = _has_running_session()
        from pyspark.sql import SparkSession

        if running:
            return SparkSession.getActiveSession() or SparkSession.builder.getOrCreate()
        if remote := self._remote():
            session = SparkSession.builder.remote(remote).config(map=dict(self._properties)).create()
        else:
            session = self._create(self._submitted() if is_submitted() else self._launch())
        self.callback(session.stop)
        return session

    def _remote(self) -> str | None:
        remote = self._master or os.environ.get("SPARK_REMOTE", "")
        return remote if remote.startswith("sc://") else None

    def _submitted(self) -> dict[str, str]:
        from pyspark import SparkConf, SparkContext

        SparkContext._ensure_initialized()  # Only then does SparkConf read what spark-submit was given.
        given = dict(SparkConf().getAll()) | ({"spark.master": self._master} if self._master else {})
        for name in _READ_AT_LAUNCH:
            if name in self._properties and name not in given:
                log.warning("%s has no effect once the JVM runs: give it to spark-submit", name)
        defaults = _LOCAL_PROPERTIES if _LOCAL_MASTER.fullmatch(given.get("spark.master", "")) else {}
        return {**defaults, **self._properties, **given}

    def _launch(self) -> dict[str, str]:
        """Return the properties for a session started without spark-submit. If the master is local, launch its JVM."""
        require_java()
        if not (context := getattr(sys.modules["pyspark"], "SparkContext", None)):
            raise InputError(
                f"This PySpark speaks only Spark Connect. Give {option('master', 'sc://HOST')}, or set SPARK_REMOTE."
            )
        self.enter_context(_variable("SPARK_REMOTE", None))  # The master wins, and Spark refuses to have both.
        master = self._master or self._properties.get("spark.master", "local[*]")
        if not (local := _LOCAL_MASTER.fullmatch(master)):
            if not re.match(r"spark://|k8s://|yarn$|local-cluster\[", master):
                raise InputError(
                    f"{option('master')} is {master!r}, not a master such as threads, local[4] or spark://host:7077."
                )
            return {"spark.app.name": "revmax", **self._properties, "spark.master": master}
        self.enter_context(_variable("SPARK_LOCAL_IP", "127.0.0.1"))
        self.enter_context(_variable("PYSPARK_PYTHON", os.environ.get("PYSPARK_PYTHON", sys.executable)))
        master = f"local[{local[1] or 1}{local[2] or ',3'}]"  # Plain local mode would never retry a task.
        preloading = _PRELOADING_WORKERS if os.environ["PYSPARK_PYTHON"] == sys.executable else {}
        properties = {**_LOCAL_PROPERTIES, **preloading, **self._properties, "spark.master": master}
        if not (self._jvm or context._gateway):
            # As spark.driver.extraJavaOptions, ours would replace those in the site's spark-defaults.conf.
            java_options = f"{_LIGHT_JVM * self._light} {os.environ.get('SPARK_SUBMIT_OPTS', '')}"
            with _variable("SPARK_SUBMIT_OPTS", java_options.strip() or None):
                self._jvm = LocalJvm(properties)
            self.callback(self._jvm.close)
        return properties

    def _create(self, properties: dict[str, str]) -> "SparkSession":
        from pyspark import SparkConf, SparkContext
        from pyspark.sql import SparkSession

        if self._jvm:
            self._jvm.adopt()
        SparkContext._ensure_initialized(conf=SparkConf().setAll(list(properties.items())))
        given = dict(SparkConf().getAll()) | properties  # SparkConf now has the site's spark-defaults.conf.
        defaults = _cluster_defaults(given) | ({_CATALOG: "hive"} if self._tables else {})
        properties = {name: value for name, value in defaults.items() if name not in given} | properties
        handler = signal.getsignal(signal.SIGINT)
        session = SparkSession.builder.config(map=dict(properties)).getOrCreate()
        if signal.getsignal(signal.SIGINT) is not handler:  # PySpark's own would outlive the session.
            signal.signal(signal.SIGINT, handler or signal.SIG_DFL)
        return session
