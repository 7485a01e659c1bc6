"""What a listing found, beside the files themselves."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from amala._feedback import some_of, warn
from amala.io.inputs.entries import Entry

if TYPE_CHECKING:
    from amala.io.inputs.channels import Channel


@dataclass
class Listing:
    places: list[Entry | None] = field(default_factory=list)  # in the order given, with None for a gap
    has_order: bool = True  # a folder has none
    is_one_file: bool = False  # named outright, and not the only find of a folder, wildcard or table
    is_set: bool = False  # so its order is chance
    index: Any = None  # of a data frame or its column
    from_folders: set[Path | None] = field(default_factory=set)  # the files that nobody named
    declared: set[Path | None] = field(default_factory=set)  # those that a table's heading vouches for
    rows: list[tuple[Path, list[Entry]]] = field(default_factory=list)  # of a table: its image, and what goes with it
    columns: dict[Entry, dict[str, Entry | None]] = field(
        default_factory=dict
    )  # of a table: an image's channels, by heading
    channels: "list[tuple[Channel, ...]]" = field(default_factory=list)  # of each place, once they are chosen
    offers: dict[str, list[Any]] = field(default_factory=lambda: defaultdict(list))  # inputs for labels and masks
    unchosen: dict[str, str] = field(default_factory=dict)  # what to say if no labels or masks are given
    unused: dict[str, list[Entry]] = field(default_factory=lambda: defaultdict(list))  # by the reason

    def note_order(self, inputs: Any) -> None:
        """Keep what the container of the inputs says of their order."""
        self.index = inputs.index if hasattr(inputs, "iloc") else None
        self.is_set = isinstance(inputs, set | frozenset) and len(inputs) > 1
        self.has_order &= not self.is_set

    @property
    def entries(self) -> list[Entry]:
        return [entry for entry in self.places if entry is not None]

    def warn_of_unused(self, partners: Iterable[Entry | None] = ()) -> None:
        """What has since found a use as a label map or mask is not mentioned."""
        used = {partner.path for partner in partners if partner}
        for reason, entries in self.unused.items():
            pass_over([entry.origin for entry in entries if entry.path not in used], reason)


def pass_over(names: list[str], reason: str) -> None:
    if names:
        warn(f"passed over {some_of(names)}: {reason}")


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
