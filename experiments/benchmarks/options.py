"""The benchmark command's own settings."""

import dataclasses

from jaxad.settings import Settings, setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """What to time, and how often."""

    models: str = setting(
        "usad,tranad_released,tranad,anomaly_transformer", "Methods, separated by commas."
    )
    dataset: str = setting("msl", "The data set. synthetic needs no download.")
    entities: str = setting("", "Names with commas, or all. Empty is those at hand, if any.")
    repeats: int = setting(3, "Timed turns of each contestant.", minimum=1, maximum=1000)
    peers: bool = setting(True, "Also time the PyTorch twins, plain and tuned.")
    compile_peers: bool = setting(True, "Try torch.compile, which takes minutes and a compiler.")
    product_size: int = setting(
        2048, "Size of the matrices whose product sets the peak rate.", minimum=1, maximum=32_768
    )
    data_dir: str = setting("", "The data sets' folder. Empty is JAXAD_DATA, or else the cache.")
    out_dir: str = setting(
        "", "The results' folder. Empty is one under runs/, named after the flags."
    )
