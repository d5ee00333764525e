"""A replacement for PySpark's worker daemon, which imports this package and Numba before it forks Python workers.

The workers then share that memory, and each saves a second and about 80 MB. `spark.python.daemon.module` selects it.
"""

import gc
import runpy


def _load_libraries() -> None:
    import revmax_spark.spark.worker
    import revmax_spark.workdir.simulation
    import revmax_spark.workdir.spread_store  # noqa: F401
    from revmax_spark.kernels.sampling.rr_sets import random_roots

    random_roots(1, 1, 0)  # Numba loads most of itself at the first call of a kernel.
    gc.freeze()  # A worker's garbage collector would otherwise write to every object, and so copy its page.


if __name__ == "__main__":
    _load_libraries()
    runpy.run_module("pyspark.daemon", run_name="__main__")
