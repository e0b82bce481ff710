"""Group items by an equal key, or by nearness."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


def group_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Like `itertools.groupby`, for unsorted items."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def cluster(items: Iterable[Item], is_near: Callable[[Item, Item], bool]) -> list[list[Item]]:
    """Each item joins the first cluster whose first item it is near."""
    clusters: list[list[Item]] = []
    for item in items:
        for members in clusters:
            if is_near(members[0], item):
                members.append(item)
                break
        else:
            clusters.append([item])
    return clusters
