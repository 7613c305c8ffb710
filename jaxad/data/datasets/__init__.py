"""Data sets: `DATASETS` names the benchmarks, and `load_dataset` loads one, or your own folder."""

from jaxad.data.datasets.registry import DATASETS, load_dataset

__all__ = ["DATASETS", "load_dataset"]
