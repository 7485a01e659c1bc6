"""Labels voted onto the template's grid, and carried from there to any subject."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from amala._core.labels import FULL_VOTE, Shares, count_agreement, encode, vote
from amala._errors import InputError
from amala.imaging.image import Image
from amala.imaging.transform import SubjectTransform

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_SUBJECTS = np.iinfo(np.uint32).max // (FULL_VOTE + 4)  # eight rounded weights can sum to 4 too many


@dataclass(frozen=True, eq=False)
class LabelAtlas:
    """The subjects' votes for each label at each voxel of the template.

    Only the labels that got a vote at a voxel are stored, so the size hardly depends on their number. Votes
    are integers: any order and grouping of merges gives the same bits. The label 0 is the background.
    """

    shape: tuple[int, ...]
    values: NDArray[np.int64]  # the labels' own numbers, ascending; 0 is always among them
    votes: "csr_array"  # (voxels, labels), uint32
    n_subjects: int

    @classmethod
    def vote(cls, labels: Image, transform: SubjectTransform) -> "LabelAtlas":
        """One subject's vote, split by linear weights, at each voxel of the template that it reaches."""
        (values, codes), pullback, n_threads = encode(labels.data), transform.template_pullback(), transform.n_threads
        del transform  # its fields are large
        return cls(
            pullback.target_shape, values, vote_table(*vote(pullback, codes, n_threads=n_threads), len(values)), 1
        )

    def __add__(self, other: "LabelAtlas") -> "LabelAtlas":
        if other.shape != self.shape:
            raise ValueError(f"votes on grids of shape {self.shape} and {other.shape} cannot be merged")
        if (n_subjects := self.n_subjects + other.n_subjects) > MOST_SUBJECTS:
            raise InputError(f"labels: at most {MOST_SUBJECTS} subjects can vote; give fewer label maps")
        values = np.union1d(self.values, other.values)
        return LabelAtlas(self.shape, values, self._votes_for(values) + other._votes_for(values), n_subjects)

    @cached_property
    def is_doubtful(self) -> NDArray[np.bool_]:
        """The voxels at which more than one label has a vote."""
        return np.asarray(np.diff(self.votes.indptr) > 1).reshape(self.shape)

    def doubts(self) -> "csr_array":
        """(doubtful voxels, labels): the shares of the votes."""
        shares = self.votes[self.is_doubtful.ravel()].astype(np.float32)
        shares.data /= np.repeat(shares.sum(axis=1), np.diff(shares.indptr))
        return shares

    def with_doubts_settled(self, shares: "csr_array") -> "LabelAtlas":
        """With other shares in place of `doubts`."""
        is_doubtful, counts = self.is_doubtful.ravel(), np.diff(self.votes.indptr)
        is_kept, counts[is_doubtful] = np.repeat(~is_doubtful, counts), np.diff(shares.indptr)
        is_new = np.repeat(is_doubtful, counts)
        votes, columns = np.empty(len(is_new), np.uint32), np.empty(len(is_new), np.int32)
        votes[is_new], votes[~is_new] = np.rint(FULL_VOTE * shares.data), self.votes.data[is_kept]
        columns[is_new], columns[~is_new] = shares.indices, self.votes.indices[is_kept]
        return replace(self, votes=vote_table(votes, columns, np.cumsum(np.append(0, counts)), len(self.values)))

    def hard(self) -> np.ndarray:
        """The most voted label at each voxel of the template; 0 where nobody voted."""
        return self._decode(self._shares.winners()).reshape(self.shape)

    def carry(self, transform: SubjectTransform) -> np.ndarray:
        """The most probable label at each voxel of the subject's own grid; 0 beyond the template's."""
        return self._decode(self._choose(transform))

    def probabilities(self, transforms: Iterable[SubjectTransform]) -> NDArray[np.float32]:
        """Each label's probability, (labels, *subject shape): the mean over transforms of one subject."""
        total, count = np.empty(0, np.float32), 0
        for count, transform in enumerate(transforms, start=1):
            if count == 1:
                total = np.zeros((len(self.values), *transform.subject_grid.shape), dtype=np.float32)
            flat = total.reshape(len(self.values), -1)
            self._shares.add_to(transform.subject_pullback(), flat, n_threads=transform.n_threads)
        total /= count
        return total

    def volumes(self, transform: SubjectTransform) -> np.ndarray:
        """The volume (in 2D, area) that `carry` gives each of `values`, in the subject's world units."""
        counts = np.bincount(self._choose(transform).ravel(), minlength=len(self.values))
        return counts * abs(float(np.linalg.det(transform.subject_grid.grid_to_world)))

    def counts_against(self, labels: Image, transform: SubjectTransform) -> NDArray[np.int64]:
        """(3, len(values)): the voxels of each label in a subject's own map, in that of `carry`, and in both."""
        carried, n = self._choose(transform), len(self.values)
        values, codes = encode(labels.data)
        places = np.where(np.isin(values, self.values), np.searchsorted(self.values, values), n)
        return count_agreement(codes.ravel(), places.astype(np.int32), carried.ravel(), n)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            "shape": np.array(self.shape, dtype=np.int64),
            "values": self.values,
            "votes": self.votes.data,
            "codes": self.votes.indices,
            "counts": np.diff(self.votes.indptr),  # these compress far better than their running sum
            "n_subjects": np.array(self.n_subjects, dtype=np.int64),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "LabelAtlas":
        """The inverse of `to_arrays`. Raises ValueError if the arrays do not fit together."""
        shape, values = tuple(arrays["shape"].tolist()), arrays["values"].astype(np.int64)
        starts = np.cumsum(np.append(0, arrays["counts"]))
        votes = vote_table(arrays["votes"].astype(np.uint32), arrays["codes"], starts, len(values))
        votes.check_format()
        if votes.shape[0] != math.prod(shape) or not np.array_equal(values, np.union1d(values, [0])):
            raise ValueError("the label votes do not fit their grid and their labels")
        return cls(shape, values, votes, int(arrays["n_subjects"]))

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name not in ("_shares", "is_doubtful")}

    @cached_property
    def _shares(self) -> Shares:
        background = int(np.searchsorted(self.values, 0))
        return Shares(self.votes.data, self.votes.indices, self.votes.indptr, len(self.values), background)

    def _choose(self, transform: SubjectTransform) -> NDArray[np.int32]:
        return self._shares.choose(transform.subject_pullback(), n_threads=transform.n_threads)

    def _decode(self, codes: NDArray[np.int32]) -> np.ndarray:
        return self.values.astype(label_dtype(self.values)).take(codes)

    def _votes_for(self, values: NDArray[np.int64]) -> "csr_array":
        """The votes with one column for each of `values`, which include this atlas's own."""
        if len(values) == len(self.values):
            return self.votes
        codes = np.searchsorted(values, self.values).astype(np.int32)[self.votes.indices]
        return vote_table(self.votes.data, codes, self.votes.indptr, len(values))


def vote_table(votes: np.ndarray, codes: np.ndarray, starts: np.ndarray, n_labels: int) -> "csr_array":
    """(voxels, labels). Each voxel's votes and codes begin at its start."""
    from scipy.sparse import csr_array

    if starts[-1] <= np.iinfo(np.int32).max:  # else SciPy widens the codes to 64 bits too
        starts = starts.astype(np.int32, copy=False)
    return csr_array((votes, codes, starts), shape=(len(starts) - 1, n_labels))


def label_dtype(labels: np.ndarray) -> np.dtype:
    """The smallest of the integer types that imaging tools commonly read which holds all the labels."""
    lowest, highest = int(labels.min()), int(labels.max())
    for candidate in (np.uint8, np.int16, np.uint16, np.int32, np.uint32):
        if np.iinfo(candidate).min <= lowest and highest <= np.iinfo(candidate).max:
            return np.dtype(candidate)
    return np.dtype(np.int64)
