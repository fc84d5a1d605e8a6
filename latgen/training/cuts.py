"""lhotse cuts with stored features, which is what training reads."""

import gzip
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lhotse import CutSet, NumpyFilesWriter
from lhotse.features.base import FeatureExtractor

from latgen.acoustic import features
from latgen.atomic import atomic_path
from latgen.errors import InputError, StrPath


@dataclass
class _NoSettings:
    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


class LogMel(FeatureExtractor):  # type: ignore[misc]
    """`features.log_mel` for lhotse, stored in half precision."""

    name = "latgen-log-mel"
    config_type = _NoSettings
    frame_shift = features.HOP / features.SAMPLE_RATE

    def feature_dim(self, sampling_rate: int) -> int:
        return features.BINS

    def extract(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        mono = torch.as_tensor(samples).reshape(-1, samples.shape[-1]).mean(0)
        return features.log_mel(mono).half().numpy()


def store_features(cuts: CutSet, folder: Path, jobs: int = 1) -> CutSet:
    """One cut per supervision, at 16 kHz, with its features in `folder`."""
    cuts = cuts.trim_to_supervisions(keep_overlapping=False).resample(features.SAMPLE_RATE)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        # Threads will do, since decoding and the FFT let go of the interpreter.
        with NumpyFilesWriter(folder.resolve()) as writer, ThreadPoolExecutor(jobs) as pool:
            done = pool.map(lambda cut: cut.compute_and_store_features(LogMel(), writer), cuts)
            return CutSet.from_cuts(list(done))
    finally:
        torch.set_num_threads(threads)


def write_cuts(cuts: CutSet, path: Path) -> None:
    with atomic_path(path) as partial, gzip.open(partial, "wt", encoding="utf-8") as stream:
        stream.writelines(f"{json.dumps(cut.to_dict())}\n" for cut in cuts)


def read_cuts(path: StrPath) -> CutSet:
    """lhotse would run a name that starts with `pipe:`; an absolute path cannot."""
    Path(path).stat()
    if ".json" not in Path(path).name:
        raise InputError("must be a lhotse manifest in .jsonl or .json, perhaps gzipped", path)
    try:
        cuts = CutSet.from_file(Path(path).resolve())
        cuts = cuts and cuts.to_eager()
    except Exception as error:  # lhotse lets any parser's error through
        raise InputError(f"is not a lhotse manifest of cuts: {error}", path) from None
    if not isinstance(cuts, CutSet):
        raise InputError("is not a lhotse manifest of cuts, or is empty", path)
    return cuts


def has_own_features(cuts: CutSet) -> bool:
    return all(cut.has_features and cut.features_type == LogMel.name for cut in cuts)
