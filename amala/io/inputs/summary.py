"""What was found, in a line to read before the long work. What was passed over has had its warnings."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from amala._arrays import evenly_spaced
from amala._feedback import some_of
from amala.io.inputs.conventions import participant_of
from amala.io.inputs.findings import counted
from amala.io.inputs.sources import Source

_MOST_VOXELS, _MOST_MAPS = 1 << 26, 200  # read for their label values: a second or two


def summary_of(sources: Sequence[Source], with_labels: bool = True) -> str:
    labelled = [source for source in sources if source.labels]
    subjects = {participant_of(source.image) or source.name for source in sources}
    found = counted(len(subjects), "subject") + f" in {len(sources)} images" * (len(subjects) < len(sources))
    parts = (
        [f"{len(labelled)} with labels ({_label_values(labelled)})"] if labelled else ["none with labels"] * with_labels
    )
    parts.append(f"{sum(source.mask is not None for source in sources) or 'none'} with masks")
    if n_marked := sum(source.landmarks is not None for source in sources):
        parts.append(f"{n_marked} with landmarks")
    counts = Counter(channel.name for source in sources for channel in source.channels if channel.entry)
    channels = [f"{count} with {'channel ' * name.isdecimal()}{name}" for name, count in counts.items()]
    return f"Found {found}: {', '.join(channels + parts)}"


def _label_values(sources: list[Source]) -> str:
    most = int(np.clip(_MOST_VOXELS // math.prod(sources[0].header()[0].shape), 2, _MOST_MAPS))
    rows = evenly_spaced(np.arange(len(sources)), most)
    maps = filter(None, (sources[row].read_labels() for row in rows))
    values = sorted({value for labels in maps for value in np.unique(labels.data[labels.data != 0]).tolist()})
    listed = f"{'values' if len(values) > 1 else 'value'} {some_of(values, 12)}" if values else "all zero"
    return listed + f", in the {len(rows)} read so far" * (len(rows) < len(sources))
