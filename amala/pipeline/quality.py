"""Whether an image was matched as well as the training images were, and if not, why."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field

import numpy as np

from amala._arrays import Arrays
from amala.imaging.alignment.frame import Frame, Placement
from amala.imaging.alignment.pyramid import Part
from amala.imaging.defaults import LEAST_LACK, STRAY, STRAY_DEVIATIONS, STRAY_LACK
from amala.models.defaults import NEW_IMAGE_ALLOWANCE
from amala.models.template.outliers import UsualMismatch, robust_sd

MOST_NAMED = 20
LIKENESSES = ("similarity", "wants_mirror", "part")
MIRRORED = "its mirror image fits far better (mirror=True, or --mirror yes, allows that)"
UNLIKE = "it does not look like the population, in any pose that was tried"
UNEXPLAINED = "the deformed template leaves much of it unexplained"
DISAGREES = "its labels disagree with the others', so they or its match are wrong (this bears on the vote alone)"


def likenesses(placements: Sequence[Placement]) -> Arrays:
    return {name: np.array([getattr(at, name) for at in placements]) for name in LIKENESSES}


@dataclass(frozen=True)
class Norms:
    """What is usual among a template's training images."""

    similarity: float
    similarity_sd: float = 0.0
    mismatch: UsualMismatch = field(default_factory=UsualMismatch)

    @classmethod
    def of(cls, frame: Frame, found: Arrays) -> "Norms":
        """From `likenesses`, and any "mismatch". Being in the mean flatters an image, but not in the frame's figure."""
        similarity = found["similarity"]
        typical = np.median(similarity) if len(similarity) else np.nan
        mismatch = UsualMismatch.of(found.get("mismatch", similarity[:0]))
        return cls(float(np.fmin(typical, cls.of_frame(frame).similarity)), robust_sd(similarity), mismatch)

    @classmethod
    def of_frame(cls, frame: Frame) -> "Norms":
        """All that an atlas of format 1 knows."""
        return cls(np.nan if frame.aligner is None else frame.aligner.typical_similarity)

    def judge(self, found: Arrays, *, is_new: bool = False) -> Arrays:
        """Each image's quality, which is 1 for a typical one, and the reason to flag it, or ""."""
        similarity = found["similarity"]
        least = 1 - STRAY_LACK * max(1 - self.similarity, LEAST_LACK)  # a part, without its surroundings, lacks more
        least = np.maximum(STRAY * self.similarity, np.where(found["part"] == Part.WHOLE, least, -1))
        is_unlike = similarity < np.minimum(least, self.similarity - STRAY_DEVIATIONS * self.similarity_sd)
        reasons = {MIRRORED: found["wants_mirror"].astype(bool), UNLIKE: is_unlike}
        if "mismatch" in found:
            reasons[UNEXPLAINED] = self.mismatch.is_exceeded_by(found["mismatch"], NEW_IMAGE_ALLOWANCE if is_new else 1)
        quality = similarity / (self.similarity if self.similarity > 0 else np.nan)
        return {"quality": quality, "flag": np.select(list(reasons.values()), list(reasons), "")}

    def to_array(self) -> np.ndarray:
        return np.array([self.similarity, self.similarity_sd, *astuple(self.mismatch)])

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Norms":
        similarity, sd, *mismatch = array.tolist()
        return cls(similarity, sd, UsualMismatch(*mismatch))


def announce_flags(names: Sequence[str], flags: Sequence[str], outcome: str) -> list[str]:
    """One message that names the flagged images by their reasons, or none."""
    by_reason: dict[str, list[str]] = {}
    for name, flag in zip(names, flags, strict=True):
        if flag:
            by_reason.setdefault(flag, []).append(name)
    lists = (
        f"{', '.join(own[:MOST_NAMED])}{f' and {len(own) - MOST_NAMED} more' * (len(own) > MOST_NAMED)}: {reason}."
        for reason, own in by_reason.items()
    )
    count = sum(map(len, by_reason.values()))
    return ["\n".join([f"Flagged {count} of {len(names)} images{outcome}.", *lists])] if count else []


def announce_subjects(table: Arrays, are_left_out: bool) -> list[str]:
    outcome = ", and kept them in the atlas"
    if are_left_out:
        outcome = ", and left them out of the atlas (exclude_outliers=False, or --exclude-outliers no, keeps them)"
    return announce_flags(table["name"].tolist(), table["flag"].tolist(), outcome)
