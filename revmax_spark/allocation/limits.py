"""How many members (users, summed over its sets) a pool of RR sets may have, and the error for one far too large."""

from revmax_spark.errors import InputError, option
from revmax_spark.model.samples import Pool
from revmax_spark.progress import in_words

STREAMED_MEMBERS = 1 << 33  # Executors scan a pool of this size in some minutes of two cores.
HOPELESS_MEMBERS = 16 * STREAMED_MEMBERS  # A pool cut to a 16th of its need has four times the error asked for.


def too_large(pool: Pool, users: int) -> InputError:
    """Return the error for an exact certificate whose pool of RR sets would be far too large to draw."""
    return InputError(
        f"An RR set holds {pool.mean_size:,.0f} of the {users:,} users on average, so the certificate would take "
        f"{pool.sets:,} sets, {in_words(4 * pool.members)}. Cascades this large usually mean that the probabilities "
        f"are too high: try a lower {option('probability')}, or {option('probability', 'weighted-cascade')}. "
        f"Otherwise raise {option('tolerance')}, or set {option('max_sets')}."
    )
