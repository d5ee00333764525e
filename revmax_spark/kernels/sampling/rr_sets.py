"""Drawing reverse-reachable (RR) sets, into one int32 array of users in which each set starts with ~root (negative).

Many sets are drawn in one breadth-first search, so that their cache misses overlap. A queue entry, or *visit*, is one
user in one set. The roots come first, and a hash table gives each visit's index in the queue, its *place*.

A user may be more or less persuasive as a paid seed than unpaid. The search then expands along the arcs that are live
at the unpaid probability, but a user is a member if they would reach the root as a seed. Arcs are sampled at the higher
of the two probabilities, and thinned to the lower one by a factor of at most 1, called a *pull*.
"""

from typing import Any, NamedTuple

import numpy as np

from revmax_spark.kernels.arc_tables import ArcTables
from revmax_spark.kernels.compiler import in_place_kernel, routine
from revmax_spark.kernels.primitives import GOLDEN, below, coin, prefetch, scramble
from revmax_spark.kernels.tries import (
    USER_BITS,
    USER_MASK,
    EvenArcs,
    Frontier,
    account_of,
    pull_needed,
    take_even_turns,
    take_turns,
    user_of,
)
from revmax_spark.model.arrays import Array

_SLOTS_PER_VISIT = 4
"""A hash table this sparse rarely needs a second probe."""
_NONE = (1 << 31) - 1
"""Stands for no visit or no arc, and is larger than the number of any."""

_VISIT = np.dtype([("slot", "u4"), ("last_arc", "u4"), ("seen_for", "u4"), ("is_member", "u4")])
"""A visit's slot in the hash table, its latest live arc, and the last visit for which `_covers` passed through it."""
_LIVE_ARC = np.dtype([("source", "i8"), ("follower", "u4"), ("previous", "u4"), ("pull_needed", "f8")])
"""An arc from the visit `source` to the one at the place `follower`. `_link_arcs` makes `source` a place too."""


class SetRules(NamedTuple):
    """Options for drawing RR sets: how paid and unpaid influence differ, who engages anyway, and what to output."""

    unpaid_pull: float
    """The factor, at most 1, that turns the sampled arc probabilities into those of an unpaid user."""
    member_pull: float
    """The factor, at most 1, on a user's own arcs when deciding if they are a member: normally that of a paid seed."""
    pending: Array
    """Each user's chance of engaging anyway, or an empty array. A set is dropped if such an engagement reaches it."""
    lists_repeats: bool
    """Whether to list the live arcs that add no member, which prices need."""


class SetSearch(NamedTuple):
    """The working arrays for the RR sets that are drawn together."""

    places: Array
    """An open-addressed hash table of the visits' places."""
    visits: Array
    arcs: Array
    stack: Array
    """The stack of queue indices for the depth-first search in `_covers`."""
    by_set: Array
    """A count for each set, for `_write_sets`."""


def empty_search(room: int, sets: int) -> SetSearch:
    """Allocate the scratch arrays for drawing `sets` RR sets at once.

    `room`, a power of two, is how many users those sets may hold in all, and also how many live arcs.
    """
    places = np.full(_SLOTS_PER_VISIT * room, _NONE, np.uint32)
    visits = np.empty(room, _VISIT)
    return SetSearch(places, visits, np.empty(room, _LIVE_ARC), np.empty(room, np.uint32), np.empty(sets, np.int64))


def random_roots(users: int, sets: int, stream: int) -> Array:
    """Return `sets` random numbers from 0 to `users` - 1, to be the roots of RR sets. `stream` is the random seed."""
    roots = np.empty(sets, np.int64)
    _draw_roots(users, roots, np.uint64(stream))
    return roots


@in_place_kernel
def _draw_roots(users: int, roots: Array, state: Any) -> None:
    for i in range(len(roots)):
        state += GOLDEN
        roots[i] = below(scramble(state), users)


@in_place_kernel
def draw_sets(
    graph: EvenArcs | None,
    tables: ArcTables | None,
    rules: SetRules,
    frontier: Frontier,
    search: SetSearch,
    roots: Array,
    members: Array,
    repeats: Array,
    state: Any,
) -> tuple[int, int, int, Any]:
    """Draw an RR set for each root into `members`, stopping early if an array fills up. `graph` or `tables` is None.

    If `rules.lists_repeats`, `repeats` gets the source of each live arc into a set that adds no new member.
    Return (roots done, entries written to `members`, entries written to `repeats`, random state to resume from).
    """
    room = len(search.visits)
    has_pulls = rules.unpaid_pull < 1 or rules.member_pull < 1
    keeps_arcs = has_pulls or rules.lists_repeats
    done = member_count = repeat_count = 0
    while done < len(roots) and max(member_count, repeat_count) + room <= len(members):
        first_state = state
        sets = min(len(search.by_set), len(roots) - done)
        head = tail = arcs = 0
        for number in range(sets):
            _, tail = _place_of(frontier, search, number << USER_BITS | roots[done + number], tail)
            if tables is not None:
                prefetch(tables.records, roots[done + number])
        while head < tail:
            if tables is not None:
                head, hits, state = take_turns(tables, frontier, head, tail, state)
            if graph is not None:
                head, hits, state = take_even_turns(graph, frontier, head, tail, state)
            if max(tail, sets + arcs) + hits > room:
                return done, member_count, repeat_count, first_state
            tail = _visit_hits(frontier, search, hits, tail, arcs, has_pulls, rules.unpaid_pull, scramble(~state))
            arcs += hits * keeps_arcs
        count = _link_arcs(frontier, search, arcs, tail)
        if has_pulls:
            _flag_members(search, rules, arcs, count, sets)
        if len(rules.pending):
            state += GOLDEN
            _drop_pending(frontier, search, rules.pending, tail, count, scramble(state))
        member_count = _write_sets(frontier, search, count, sets, members, member_count)
        if rules.lists_repeats:
            repeat_count = _write_repeats(frontier, search, rules.member_pull, arcs, sets, repeats, repeat_count)
        for place in range(count):
            search.places[search.visits[place].slot] = _NONE
        done += sets
    return done, member_count, repeat_count, state


@routine
def _place_of(frontier: Frontier, search: SetSearch, visit: int, count: int) -> tuple[Any, int]:
    """Find `visit` in the queue of length `count`, appending it if new. Return its index and the new length."""
    mask = np.uint64(len(search.places) - 1)
    slot = (np.uint64(visit) * GOLDEN >> np.uint64(32)) & mask
    # The visit is written first and counted only if it is new. An empty slot then matches it, with no further branch.
    end = np.uint64(count)
    frontier.visits[end] = visit
    while frontier.visits[min(np.uint64(search.places[slot]), end)] != visit:
        slot = (slot + np.uint64(1)) & mask
    place = min(np.uint64(search.places[slot]), end)
    search.places[slot] = place
    new = search.visits[end]
    new.slot = slot
    new.last_arc = new.seen_for = _NONE
    new.is_member = True
    return place, count + (place == end)


@routine
def _visit_hits(
    frontier: Frontier, search: SetSearch, hits: int, tail: int, arcs: int, has_pulls: bool, pull: float, salt: Any
) -> int:
    """Queue the source of each of the `hits` live arcs just sampled, and return the new `tail`, the queue's length.

    The arcs are also copied to `search.arcs`, from index `arcs` on. If `has_pulls`, a source is queued only if its arc
    stays live when its probability is multiplied by `pull`.
    """
    for i in range(hits):
        needed = pull_needed(frontier, i, salt) if has_pulls else 0.0
        arc = search.arcs[np.uint64(arcs + i)]
        arc.source = frontier.hit[i]
        arc.follower = frontier.hit_by[i]
        arc.pull_needed = needed
        if needed < pull:
            _, tail = _place_of(frontier, search, frontier.hit[i], tail)
    return tail


@routine
def _link_arcs(frontier: Frontier, search: SetSearch, arcs: int, count: int) -> int:
    """Chain the first `arcs` entries of `search.arcs` into a linked list for each source, and mark duplicates as dead.

    Sources not yet queued, who reach a root only as paid seeds, are appended. Return the new `count` of queue entries.
    """
    for number in range(arcs):
        arc = search.arcs[number]
        place, count = _place_of(frontier, search, arc.source, count)
        arc.source = place
        arc.previous = search.visits[place].last_arc
        search.visits[place].last_arc = number
        # A follower's events come one after another, so a second event on an arc can only repeat the last arc.
        if arc.previous != _NONE and search.arcs[arc.previous].follower == arc.follower:
            arc.pull_needed = np.inf
    return count


@routine
def _flag_members(search: SetSearch, rules: SetRules, arcs: int, count: int, sets: int) -> None:
    """Decide which queued users belong to their RR sets, if paid and unpaid influence differ, and set `is_member`.

    The members are the roots, and the users who reach their root with their own arcs scaled by `rules.member_pull`.
    """
    for place in range(sets, count):
        search.visits[place].is_member = False
    for number in range(arcs):
        search.visits[search.arcs[number].source].is_member |= search.arcs[number].pull_needed < rules.member_pull
    for place in range(sets, count if rules.member_pull < rules.unpaid_pull else sets):
        search.visits[place].is_member = _covers(search, place, rules.member_pull)


@routine
def _covers(search: SetSearch, place: int, pull: float) -> bool:
    """Say whether the user at queue index `place` reaches their RR set's root if their own arcs are weakened by `pull`.

    One arc that stays live is not enough: its follower may reach the root only through this same user's lost arcs. So
    search depth-first for a path of live arcs to any earlier queue entry, never returning to this user.
    """
    search.visits[place].seen_for = place
    search.stack[0] = place
    waiting = 1
    while waiting:
        waiting -= 1
        number = search.visits[search.stack[waiting]].last_arc
        while number != _NONE:
            arc = search.arcs[number]
            if arc.source != place or arc.pull_needed < pull:
                if arc.follower < place:
                    return True
                if search.visits[arc.follower].seen_for != place:
                    search.visits[arc.follower].seen_for = place
                    search.stack[waiting] = arc.follower
                    waiting += 1
            number = arc.previous
    return False


@routine
def _drop_pending(frontier: Frontier, search: SetSearch, pending: Array, reached: int, count: int, salt: Any) -> None:
    """Discard each RR set whose root would engage without any new seed, by clearing its users' `is_member` flags.

    Of the `count` queued users, the first `reached` reach a root unpaid. Each engages with probability `pending[user]`.
    """
    for place in range(reached):
        visit = frontier.visits[place]
        if coin(salt, account_of(visit), user_of(visit)) < pending[user_of(visit)]:
            search.visits[account_of(visit)].is_member = False  # A set's number is its root's place.
    for place in range(count):
        search.visits[place].is_member &= search.visits[account_of(frontier.visits[place])].is_member


@routine
def _write_sets(frontier: Frontier, search: SetSearch, count: int, sets: int, members: Array, used: int) -> int:
    """Append the finished RR sets to `members` at index `used`, by a counting sort of the queue. Return the new end."""
    for number in range(sets):
        search.by_set[number] = 0
    for place in range(count):
        search.by_set[account_of(frontier.visits[place])] += search.visits[place].is_member
    for number in range(sets):
        size = search.by_set[number]
        search.by_set[number] = used
        used += size
    for place in range(count):
        if search.visits[place].is_member:
            visit = frontier.visits[place]
            user = visit & USER_MASK
            members[np.uint64(search.by_set[account_of(visit)])] = ~user if place < sets else user
            search.by_set[account_of(visit)] += 1
    return used


@routine
def _write_repeats(
    frontier: Frontier, search: SetSearch, pull: float, arcs: int, sets: int, repeats: Array, used: int
) -> int:
    """Append to `repeats`, at index `used`, the source of each live arc that adds no new member to its RR set.

    Only arcs that stay live at `pull` times their probability count. This clears `is_member` flags. Return the new end.
    """
    for number in range(arcs):
        place = np.uint64(search.arcs[number].source)
        is_live = search.arcs[number].pull_needed < pull
        repeats[np.uint64(used)] = user_of(frontier.visits[place])
        used += is_live & ((place < sets) | (search.visits[place].is_member == 0))
        search.visits[place].is_member &= not is_live
    return used
