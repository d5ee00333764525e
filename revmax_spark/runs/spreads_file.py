"""`--out-spreads`: writing each user's spread, on which their price is based, for a later run's `--spreads`."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from revmax_spark.errors import InputError, option
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.incentives import Columns
from revmax_spark.settings.allocation import AllocateOptions
from revmax_spark.storage import Location
from revmax_spark.storage.parquet import parquet_pieces


def spreads_file(options: AllocateOptions) -> Location | None:
    """Return the validated `--out-spreads` file, which must be writable and not an input, or None if it is unset."""
    if not options.out_spreads:
        return None
    name = option("out_spreads")
    if options.costs is not None:
        raise InputError(f"{option('costs')} fixes the incentives, so there are no spreads for {name}.")
    file = Location.of(options.out_spreads)
    if file.is_folder() or not file.name.lower().endswith(".parquet"):
        raise InputError(f"{name} is {file}, but it should name a file that ends in .parquet.")
    texts = [value for key, value in options if key != "out_spreads" and isinstance(value, str)]
    if any(text.endswith(file.name) and Location.of(text) == file for text in texts):
        raise InputError(f"{name} is {file}, which is an input too. Choose another file.")
    file.parent.require_writable(f"the folder of {name}")
    return file


def write_spreads(file: Location, spreads: Columns, ids: pa.Array, advertisers: Sequence[Advertiser]) -> None:
    """Write each user's spread to Parquet as `user, spread`, plus `advertiser` if spreads differ between ads."""
    shared = len({spreads.key(a) for a in range(len(advertisers))}) == 1
    names = pa.array([advertiser.name for advertiser in advertisers], pa.string())

    def tables() -> Iterator[pa.Table]:
        for a in range(1 if shared else len(advertisers)):
            values = spreads.of(a)
            users = np.flatnonzero(~np.isnan(values))
            owner = pa.DictionaryArray.from_arrays(np.full(len(users), a, np.int32), names)
            yield pa.table(
                {"user": ids.take(users), "spread": values[users], **({} if shared else {"advertiser": owner})}
            )

    file.write_stream(parquet_pieces(tables()))
