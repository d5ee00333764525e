"""Reading and atomically writing files on a local disk, an object store or HDFS, through the class `Location`."""

from revmax_spark.storage.location import Location
from revmax_spark.storage.whole_files import PARTIAL_FILE, PARTIAL_SUFFIX, Bytes

__all__ = ["PARTIAL_FILE", "PARTIAL_SUFFIX", "Bytes", "Location"]
