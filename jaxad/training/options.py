"""The settings that say where work runs. Importing them does not import JAX."""

import dataclasses

from jaxad.settings import Settings, setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class Placement(Settings):
    """How training uses the devices."""

    devices: int = setting(
        0, "Devices to use on this host. 0 is all; on a CPU, each core.", minimum=0, maximum=1024
    )
    parallel: str = setting(
        "auto",
        "What the devices share out: entities, or each batch. auto splits the batch of a large"
        " model when there are fewer entities than devices.",
        choices=("auto", "entities", "batch"),
    )
    lanes: str = setting(
        "auto",
        "How one device runs its entities: in_turn, or together through vmap. auto takes vmap on"
        " an accelerator.",
        choices=("auto", "in_turn", "vmap"),
    )
    chunk_megabytes: float = setting(
        128.0, "A larger series is fed to the device in chunks of this size.", above=0, maximum=8000
    )
