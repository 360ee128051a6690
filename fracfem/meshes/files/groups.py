"""One tag for each entity, from groups that may overlap."""

import numpy as np
from numpy.typing import NDArray

from fracfem.meshes.cells import NO_TAG
from fracfem.meshes.domain import Indices


def tag_groups(
    members: list[tuple[str, Indices]], names: dict[str, str], inner: NDArray[np.bool_]
) -> tuple[Indices, dict[str, tuple[int, ...]]]:
    """Give one tag to all entities that are in the same groups and are equal in `inner`.

    A group keeps its number as its tag where it can. An entity in no group gets 0, or no tag if it
    is inner. Returns the tags, and those that each group's name or number stands for.
    """
    kinds: dict[tuple[bool, frozenset[str]], int] = {
        (False, frozenset()): 0,
        (True, frozenset()): 1,
    }
    kind_of = inner.astype(np.int64)
    for group, entities in members:
        known = list(kinds)
        before, position = np.unique(kind_of[entities], return_inverse=True)
        joined = ((known[kind][0], known[kind][1] | {group}) for kind in before)
        after = [kinds.setdefault(kind, len(kinds)) for kind in joined]
        kind_of[entities] = np.array(after, dtype=np.int64)[position]

    numbers = {group: int(group) for group, _ in members if group.isdecimal()}
    numbers = {group: number for group, number in numbers.items() if 0 < number < 2**30}
    spare = max(numbers.values(), default=0)
    tags = np.full(len(kinds), NO_TAG, dtype=np.int32)
    tags[0] = 0
    stands_for: dict[str, list[int]] = {group: [] for group, _ in members}
    used = set(np.unique(kind_of).tolist())
    for (_, groups), kind in sorted(kinds.items(), key=lambda item: item[0][0]):
        if groups and kind in used:
            own = numbers.pop(min(groups), None) if len(groups) == 1 else None
            spare += own is None
            tags[kind] = own or spare
            for group in groups:
                stands_for[group].append(own or spare)

    named: dict[str, list[int]] = {}
    for group in filter(stands_for.get, names):
        named.setdefault(names[group], []).extend(stands_for[group])
    named |= {group: found for group, found in stands_for.items() if found and group not in named}
    return tags[kind_of], {name: tuple(sorted(set(found))) for name, found in named.items()}
