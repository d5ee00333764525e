"""How large a pool may grow, in members of RR sets, which is what its time and its size follow."""

from revmax_spark.errors import InputError
from revmax_spark.model.samples import Pool
from revmax_spark.progress import in_words

STREAMED_MEMBERS = 1 << 33  # A pool that executors only scan: some minutes of two cores.
INDEXED_MEMBERS = 1 << 31  # A pool that the driver holds a cut of: 8 GB if it held all.
HOPELESS_MEMBERS = 16 * STREAMED_MEMBERS  # What the limit allows would have four times the error asked for.


def too_large(pool: Pool, users: int, what: str, remedy: str) -> InputError:
    return InputError(
        f"An RR set holds {pool.mean_size:,.0f} of the {users:,} users on average, so {what} would take "
        f"{pool.sets:,} sets, {in_words(4 * pool.members)}. Cascades this large usually mean that the probabilities "
        f"are too high: try a lower --probability, or weighted-cascade. Otherwise {remedy}."
    )
