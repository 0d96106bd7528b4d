"""The loops behind `sparse.graphs`, in the form that `kernels` describes."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

Pointer = Any

UNDECIDED, COARSE, FINE = 0, 1, 2


@register_jitable
def _strength(value: float, left: float, right: float, opposed: float) -> float:
    strength = -(np.float64(left) * np.float64(right)) * value
    return max(strength, -opposed * strength)


def strongest(
    first: int, last: int, thread: int,
    offsets: Pointer, columns: Pointer, values: Pointer, vector: Pointer, settings: Pointer, largest: Pointer,
) -> None:  # fmt: skip
    """`settings` are the factor for an opposed connection, and the threshold of strength."""
    opposed = settings[0]
    for row in range(first, last):
        top, own = 0.0, vector[row]
        for entry in range(offsets[row], offsets[row + 1]):
            other = columns[entry]
            top = max(top, (other != row) * _strength(values[entry], own, vector[other], opposed))
        largest[row] = top


def strong(
    first: int, last: int, thread: int,
    offsets: Pointer, columns: Pointer, values: Pointer, vector: Pointer, settings: Pointer, largest: Pointer,
    needs: Pointer, need_ends: Pointer, strengths: Pointer, serves: Pointer, serve_ends: Pointer,
) -> None:  # fmt: skip
    """Each row's strong columns with their strengths, and the rows for which it is strong, from its offset on."""
    opposed, threshold = settings[0], settings[1]
    for row in range(first, last):
        need = serve = offsets[row]
        own, least, scale = vector[row], threshold * largest[row], 1 / max(largest[row], 1e-305)
        for entry in range(offsets[row], offsets[row + 1]):
            other = columns[entry]
            strength = (other != row) * _strength(values[entry], own, vector[other], opposed)
            theirs = threshold * largest[other]
            needs[need], strengths[need], serves[serve] = other, strength * scale, other
            need += (strength > 0) & (strength >= least)
            serve += (strength > 0) & (strength >= theirs)
        need_ends[row], serve_ends[row] = need, serve


def split(
    first: int, last: int, thread: int,
    starts: Pointer, needs: Pointer, need_ends: Pointer, serve_starts: Pointer, serves: Pointer, serve_ends: Pointer,
    visit: Pointer, state: Pointer, priority: Pointer, highest: int, heads: Pointer, tails: Pointer, queue: Pointer,
) -> None:  # fmt: skip
    """Ruge and Stüben's first pass, on one thread.

    Each priority up to `highest` has a queue, a linked list of (row, next place) that starts empty. A row whose
    priority changes is queued again, and its older place is passed over.
    """
    places, top = 0, highest
    for index in range(first, last):
        row = visit[index]
        places = _enqueue(row, priority[row], heads, tails, queue, places)
    while top >= 0:
        if heads[top] < 0:
            top -= 1
            continue
        row, heads[top] = queue[2 * heads[top]], queue[2 * heads[top] + 1]
        if state[row] != UNDECIDED or priority[row] != top:
            continue
        state[row] = COARSE
        for entry in range(serve_starts[row], serve_ends[row]):
            other = serves[entry]
            if state[other] == UNDECIDED:
                state[other] = FINE
                for further in range(starts[other], need_ends[other]):
                    wanted = needs[further]
                    if state[wanted] == UNDECIDED:
                        priority[wanted] = level = min(priority[wanted] + 1, highest)
                        places, top = _enqueue(wanted, level, heads, tails, queue, places), max(top, level)
        for entry in range(starts[row], need_ends[row]):
            other = needs[entry]
            if state[other] == UNDECIDED:
                priority[other] = level = max(priority[other] - 1, 0)
                places = _enqueue(other, level, heads, tails, queue, places)


@register_jitable
def _enqueue(row: int, level: int, heads: Pointer, tails: Pointer, queue: Pointer, place: int) -> int:
    queue[2 * place], queue[2 * place + 1] = row, -1
    if heads[level] < 0:
        heads[level] = place
    else:
        queue[2 * tails[level] + 1] = place
    tails[level] = place
    return place + 1


def thin(
    first: int, last: int, thread: int,
    starts: Pointer, serves: Pointer, serve_ends: Pointer, candidates: Pointer, covered: Pointer, kept: Pointer,
) -> None:  # fmt: skip
    """Aggressive coarsening, on one thread. `covered` is 1 two strong steps from a kept point, and 2 one step from
    it."""
    for index in range(first, last):
        row = candidates[index]
        kept[index] = not covered[row]
        for entry in range(starts[row], starts[row] if covered[row] else serve_ends[row]):
            other = serves[entry]
            for further in range(starts[other], starts[other] if covered[other] > 1 else serve_ends[other]):
                covered[serves[further]] |= 1
            covered[other] = 2


def average(
    first: int, last: int, thread: int,
    starts: Pointer, needs: Pointer, need_ends: Pointer, strengths: Pointer, largest: Pointer, rows: Pointer, room: int,
    parents: Pointer, weights: Pointer, resistances: Pointer, new_parents: Pointer, new_weights: Pointer,
    new_resistances: Pointer, percent: int, width: int, sums: Pointer, lists: Pointer,
) -> None:  # fmt: skip
    """For each of the `rows`, the mean of its strong neighbours' interpolation weights, cut down to the largest.

    A connection counts as a conductance in series with the neighbour's resistance to the coarse points.
    A row has `room` for parents, and fills what it does not use with `width`, the number of coarse points.
    """
    mine = thread * (width + 1)
    for index in range(first, last):
        row, end, conductance = rows[index], mine, 1e-30
        for entry in range(starts[row], need_ends[row]):
            place = needs[entry] * room
            if parents[place] == width:
                continue
            strength = strengths[entry] / (1 + strengths[entry] * largest[row] * resistances[needs[entry]])
            conductance, stop = conductance + strength, place + room
            while place < stop and parents[place] != width:
                lists[end] = parent = parents[place]
                end += sums[mine + parent] == 0
                sums[mine + parent], place = sums[mine + parent] + (strength * weights[place] + 1e-30), place + 1
        new_resistances[index] = min(1 / (conductance * largest[row]), 1e305)
        kept, total, floor, at = 0, 0.0, 0.0, index * room
        for place in range(mine, end):
            floor = max(floor, sums[mine + lists[place]] * (0.01 * percent))
        for place in range(mine, end):
            lists[mine + kept] = parent = lists[place]
            large = sums[mine + parent] > floor
            kept, sums[mine + parent] = kept + large, sums[mine + parent] * large
        while kept > room:
            least, bottom = mine, np.inf
            for place in range(mine, mine + kept):
                value = sums[mine + lists[place]]
                least, bottom = place if value <= bottom else least, min(value, bottom)
            kept, sums[mine + lists[least]] = kept - 1, 0
            lists[least] = lists[mine + kept]
        for place in range(mine, mine + kept):
            total += sums[mine + lists[place]]
        for place in range(room):
            parent = lists[mine + place] if place < kept else width
            new_parents[at + place], new_weights[at + place] = parent, sums[mine + parent] / max(total, 1e-300)
            sums[mine + parent] = 0


def put(
    first: int, last: int, thread: int,
    rows: Pointer, room: int, parents: Pointer, weights: Pointer, resistances: Pointer,
    new_parents: Pointer, new_weights: Pointer, new_resistances: Pointer, unused: int, counts: Pointer,
) -> None:  # fmt: skip
    for index in range(first, last):
        row, count = rows[index], 0
        for place in range(room):
            parents[row * room + place] = parent = new_parents[index * room + place]
            weights[row * room + place], count = new_weights[index * room + place], count + (parent != unused)
        counts[row], resistances[row] = count, new_resistances[index]


def pack(
    first: int, last: int, thread: int,
    room: int, parents: Pointer, weights: Pointer, places: Pointer, offsets: Pointer, columns: Pointer, values: Pointer,
) -> None:  # fmt: skip
    """Writes the weights as compressed rows, with each parent moved to its place. Unused parents sort last."""
    for row in range(first, last):
        for place in range(row * room, row * room + offsets[row + 1] - offsets[row]):
            column, entry = places[parents[place]], offsets[row]
            for rival in range(row * room, (row + 1) * room):
                entry += places[parents[rival]] < column
            columns[entry], values[entry] = column, weights[place]


def components(
    first: int, last: int, thread: int, offsets: Pointer, columns: Pointer, joined: Pointer, side: int, labels: Pointer
) -> None:
    """Labels the connected components by union and find, on one thread. Each unknown starts as its own label, and
    always points to an earlier one."""
    for row in range(first, last):
        entry = offsets[row]
        while entry < offsets[row + 1] and columns[entry] <= row:
            for i in range(side):
                for j in range(side):
                    if joined[(entry * side + i) * side + j]:
                        a, b = _root(labels, row * side + i), _root(labels, columns[entry] * side + j)
                        labels[max(a, b)] = min(a, b)
            entry += 1
    count = 0
    for unknown in range(last * side):
        root = labels[unknown] == unknown
        labels[unknown], count = count if root else labels[labels[unknown]], count + root


@register_jitable
def _root(labels: Pointer, unknown: int) -> int:
    while labels[unknown] != unknown:
        labels[unknown] = labels[labels[unknown]]
        unknown = labels[unknown]
    return unknown


def deepest_well(
    first: int, last: int, thread: int,
    order: Pointer, lefts: Pointer, rights: Pointer, levels: Pointer, tops: Pointer, labels: Pointer, depth: Pointer,
) -> None:  # fmt: skip
    """Joins sets of points along the edges in this order, on one thread. The set with the lower top ends there."""
    for place in range(first, last):
        edge = order[place]
        a, b = _root(labels, lefts[edge]), _root(labels, rights[edge])
        if a != b:
            lower, higher = (a, b) if tops[a] < tops[b] else (b, a)
            depth[0] = max(depth[0], tops[lower] - levels[edge])
            labels[lower] = higher


def stages(
    first: int, last: int, thread: int,
    offsets: Pointer, columns: Pointer, smallest: int, largest: int, found: Pointer, labels: Pointer, sizes: Pointer,
    seen: Pointer,
) -> None:  # fmt: skip
    """On one thread. A row joins the groups that it needs in their latest stage, or if those are too large together,
    starts one in the next stage. Each row starts as its own label, with size 1, and as seen by none."""
    for row in range(first, last):
        stage, size = 0, 1
        for entry in range(offsets[row], offsets[row + 1]):
            stage = max(stage, found[columns[entry]])
        for entry in range(offsets[row], offsets[row + 1]):
            if columns[entry] < row and found[columns[entry]] == stage:
                root = _root(labels, columns[entry])
                size += sizes[root] * (seen[root] != row)
                seen[root] = row
        if size > min(smallest << min(stage, 20), largest):
            found[row] = stage + 1
            continue
        found[row], sizes[row] = stage, size
        for entry in range(offsets[row], offsets[row + 1]):
            if found[columns[entry]] == stage:
                labels[_root(labels, columns[entry])] = row
    for row in range(first, last):
        labels[row] = _root(labels, row)
