"""What a benchmark data set looks like once it is loaded."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Shaped


@dataclasses.dataclass(frozen=True)
class Entity:
    """One monitored system, in its own units. Values may have gaps, as NaN.

    Args:
        name: Its name within the data set.
        train: The rows to fit on.
        test: The rows to score.
        labels: Which test rows are anomalous.
        channel_labels: Which channels are anomalous in each test row, if that is published.
        train_times: The time of each training row, as datetime64, if the data set has times.
        test_times: The same for the test rows.

    Examples:
        >>> from jaxad.data.datasets import load_dataset
        >>> entity = load_dataset("synthetic", entities="S-1").entities[0]
        >>> entity.name, entity.test.shape, entity.labels.shape
        ('S-1', (2000, 8), (2000,))
    """

    name: str
    train: Float[np.ndarray, "train_time channel"]
    test: Float[np.ndarray, "time channel"]
    labels: Bool[np.ndarray, " time"]
    channel_labels: Bool[np.ndarray, "time channel"] | None = None
    train_times: Shaped[np.ndarray, " train_time"] | None = None
    test_times: Shaped[np.ndarray, " time"] | None = None


@dataclasses.dataclass(frozen=True)
class Dataset:
    """The loaded entities of a data set, and what a reader of its results must be told.

    Args:
        name: One of `DATASETS`, or the name of your own folder.
        entities: Those that were loaded.
        total_entities: How many the whole data set has.
        absent: Those that were left out because their files are not here.
        notes: Sentences on what is missing, edited or unusual.
        edited: The files that differ from their published hashes.

    Examples:
        >>> from jaxad.data.datasets import load_dataset
        >>> dataset = load_dataset("synthetic", entities="S-1,S-2")
        >>> len(dataset.entities), dataset.total_entities
        (2, 4)
    """

    name: str
    entities: tuple[Entity, ...]
    total_entities: int
    absent: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    edited: tuple[str, ...] = ()

    def describe(self) -> str:
        """Summarise the loaded entities.

        Returns:
            One line: entities, channels, rows and the share of anomalous test rows.

        Examples:
            >>> from jaxad.data.datasets import load_dataset
            >>> load_dataset("synthetic").describe()
            'synthetic: 4 entities, 8 channels, 9,000 training and 8,000 test rows, 9.5% anomalous'
        """
        count = len(self.entities)
        part = "" if count == self.total_entities else f" of {self.total_entities}"
        widths = sorted({entity.train.shape[1] for entity in self.entities})
        channels = f"{widths[0]}" if len(widths) == 1 else f"{widths[0]} to {widths[-1]}"
        train_rows = sum(len(entity.train) for entity in self.entities)
        test_rows = sum(len(entity.test) for entity in self.entities)
        anomalous = sum(int(entity.labels.sum()) for entity in self.entities)
        return (
            f"{self.name}: {count}{part} {'entity' if self.total_entities == 1 else 'entities'}, "
            f"{channels} {'channel' if widths == [1] else 'channels'}, "
            f"{train_rows:,} training and {test_rows:,} test rows, "
            f"{anomalous / test_rows:.1%} anomalous"
        )
