"""One bounded walk over nested dictionaries, structs, cells and groups."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from ._limits import MAX_ORDER, check_nesting
from ._stored import Entry, Other, StoredTensor

# The steps from a file's root to an entry, each with its separator: (".model", ".0.weight").
Route = tuple[str, ...]
Listing = list[tuple[Route, Entry]]


@dataclass(frozen=True)
class Branch:
    """A container. One that is met again, by its ``identity``, is not entered again."""

    identity: Hashable
    children: Iterable[tuple[str, Any]]


def flatten(root: Any, classify: Callable[[Any], Entry | Branch]) -> Listing:
    """List the leaves under ``root``. ``classify`` says what a node of the format is."""
    leaves: Listing = []
    seen: set[Hashable] = set()
    visits = 0

    def visit(route: Route, node: Any) -> None:
        nonlocal visits
        check_nesting(len(route), visits)
        visits += 1
        found = node if isinstance(node, Branch | Entry) else classify(node)
        if isinstance(found, StoredTensor) and found.ndim > MAX_ORDER:
            found = Other(
                f"an array of {found.ndim} modes, above the limit of {MAX_ORDER}", withheld=True
            )
        if not isinstance(found, Branch):
            leaves.append((route, found))
        elif found.identity not in seen:
            seen.add(found.identity)
            for step, child in found.children:
                visit((*route, step), child)

    visit((), root)
    return leaves


def single(entry: Entry) -> Listing:
    """The listing of a file that is one bare array."""
    return flatten(entry, lambda node: node)


def name_of(route: Route) -> str:
    """The key of an entry. The first step has nothing to be separated from."""
    return "".join(route)[1:]
