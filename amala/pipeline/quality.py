"""Whether an image was matched as well as the training images were, and if not, why."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from amala._arrays import Arrays
from amala._feedback import some_of
from amala.imaging.alignment.frame import FOREIGN, Frame, Placement
from amala.imaging.defaults import LEAST_LACK, STRAY, STRAY_DEVIATIONS, STRAY_LACK, UNALIGNED_STRAY
from amala.models.defaults import NEW_IMAGE_ALLOWANCE
from amala.models.template.outliers import UsualMismatch, robust_sd

MOST_NAMED = 20
LIKENESSES = ("similarity", "wants_mirror", "part", "is_foreign")
MIRRORED = "its mirror image fits far better (mirror=True, or --mirror yes, allows that)"
UNLIKE = "it does not look like the population"
UNEXPLAINED = "the deformed template leaves much of it unexplained"
DISAGREES = "its labels disagree with the others', so they or its match are wrong"
EMPTY = "its label map is empty"
TO_KEEP = "exclude_outliers=False, or --exclude-outliers no, keeps them"


def likenesses(placements: Sequence[Placement]) -> Arrays:
    return {name: np.array([getattr(at, name) for at in placements]) for name in LIKENESSES}


@dataclass(frozen=True)
class Norms:
    """What is usual among a template's training images."""

    similarity: float
    least_of_whole: float  # the similarity under which an image is flagged
    least_of_part: float  # a part, without its surroundings, lacks more, and so does another contrast
    mismatch: UsualMismatch

    @classmethod
    def of(cls, frame: Frame, found: Arrays | None = None) -> "Norms":
        """From `likenesses`, and any "mismatch". Without them, from the frame: all that an atlas of format 1 has."""
        own = np.empty(0) if found is None else found["similarity"]
        typical = np.median(own) if len(own) else np.nan
        if frame.aligner is None:
            least = np.full(2, UNALIGNED_STRAY * typical)
        else:  # being in the mean flatters an image, but not in the aligner's figure
            typical = np.fmin(typical, frame.aligner.typical_similarity)
            least = np.maximum([1 - STRAY_LACK * max(1 - typical, LEAST_LACK), -1], STRAY * typical)
        least = np.minimum(least, typical - STRAY_DEVIATIONS * robust_sd(own))
        of_whole, of_part = least.tolist()
        return cls(float(typical), of_whole, of_part, UsualMismatch.of((found or {}).get("mismatch", own[:0])))

    def judge(self, found: Arrays, *, is_new: bool = False) -> Arrays:
        """Each image's quality, which is 1 for a typical one, and the reason to flag it, or ""."""
        is_other = np.logical_or(found["part"], found["is_foreign"])
        similarity, least = found["similarity"], np.where(is_other, self.least_of_part, self.least_of_whole)
        reasons = {MIRRORED: found["wants_mirror"].astype(bool), UNLIKE: similarity < least}
        if "mismatch" in found:
            reasons[UNEXPLAINED] = self.mismatch.is_exceeded_by(found["mismatch"], NEW_IMAGE_ALLOWANCE if is_new else 1)
        typical = self.similarity if is_new or not len(similarity) else np.median(similarity)
        quality = similarity / (typical if typical > 0 else np.nan)
        return {"quality": quality, "flag": np.select(list(reasons.values()), list(reasons), "")}

    def to_array(self) -> np.ndarray:
        return np.hstack(astuple(self))

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Norms":
        similarity, of_whole, of_part, *mismatch = array.tolist()
        return cls(similarity, of_whole, of_part, UsualMismatch(*mismatch))


def announce_flags(names: Sequence[str], flags: Sequence[str], outcome: str) -> list[str]:
    """One message that names the flagged images by their reasons, or none."""
    by_reason: dict[str, list[str]] = {}
    for name, flag in zip(names, flags, strict=True):
        if flag:
            by_reason.setdefault(flag, []).append(name)
    lists = (f"{some_of(own, MOST_NAMED)}: {reason}." for reason, own in by_reason.items())
    count = sum(map(len, by_reason.values()))
    return ["\n".join([f"Flagged {count} of {len(names)} images{outcome}.", *lists])] if count else []


def announce_foreign(count: int, total: int, outcome: str) -> list[str]:
    text = f"Took {count} of {total} images for another contrast than the template's; the column pose lists them."
    return [f"{text} They are matched less closely, so {outcome}."] * bool(count)


def announce_subjects(table: Arrays) -> list[str]:
    flags = announce_flags(table["name"].tolist(), table["flag"].tolist(), f", and {fate_of_flagged(table)}")
    n_foreign = sum(FOREIGN in pose for pose in table["pose"].tolist())
    return flags + announce_foreign(n_foreign, len(table["name"]), "they add less to the atlas")


def fate_of_flagged(table: Arrays) -> str:
    """One that stands out only in the end has shaped the template by then."""
    left_out = {"template": ~table.get("in_template", ~table["outlier"])}
    if "voted" in table:
        left_out["vote of labels"] = ~table["voted"] & np.isfinite(table["label_overlap"])
    parts = [f"{rows.sum()} out of the {what}" for what, rows in left_out.items() if rows.any()]
    return f"left {' and '.join(parts)} ({TO_KEEP})" if parts else "kept them in the atlas"
