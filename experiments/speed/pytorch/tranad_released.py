"""TranAD's released model in PyTorch."""

from collections.abc import Mapping
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from experiments.speed.pytorch.reference import Reference, Scalar, Windows

Hidden = Float[Tensor, "_time batch width"]
Row = Float[Tensor, "batch channel"]


class Attention(nn.MultiheadAttention):
    """The stock layer. Tuned, it returns no weights, and skips a softmax over a single row."""

    def __init__(self, width: int, heads: int, dropout: float, tuned: bool) -> None:
        super().__init__(width, heads, dropout)
        self.tuned, self.vmapped = tuned, False

    def attend(self, x: Hidden, source: Hidden) -> Hidden:
        """Attention of `x` over `source`."""
        if self.vmapped and len(source) > 1:
            # Asking for the weights avoids the fused attention, whose dropout fails under vmap.
            return self(x, source, source, average_attn_weights=False)[0]
        if not self.tuned or len(source) > 1:
            return self(x, source, source, need_weights=not self.tuned)[0]
        value = functional.linear(x, self.in_proj_weight.chunk(3)[2], self.in_proj_bias.chunk(3)[2])
        by_head = value.unflatten(-1, (self.num_heads, -1))
        kept = functional.dropout(torch.ones_like(by_head[..., :1]), self.dropout, self.training)
        return self.out_proj((by_head * kept).flatten(-2))


class Layer(nn.Module):
    """An encoder layer, or a decoder layer, which also attends to a memory."""

    def __init__(self, channels: int, hidden: int, rate: float, decoder: bool, tuned: bool) -> None:
        super().__init__()
        width = 2 * channels
        self.self_attention = Attention(width, channels, rate, tuned)
        self.cross_attention = Attention(width, channels, rate, tuned) if decoder else None
        self.ff = nn.ModuleList([nn.Linear(width, hidden), nn.Linear(hidden, width)])
        self.dropout = nn.Dropout(rate)

    def forward(self, x: Hidden, memory: Hidden | None = None) -> Hidden:
        x = x + self.dropout(self.self_attention.attend(x, x))
        if self.cross_attention is not None and memory is not None:
            x = x + self.dropout(self.cross_attention.attend(x, memory))
        return x + self.dropout(self.ff[1](self.dropout(self.ff[0](x))))


class TranADReleased(Reference):
    """Two phases over one encoder, with time on the first axis as PyTorch's attention wants it."""

    scoring_batch = 128
    positions: Float[Tensor, "time 1 width"]

    def __init__(self, channels: int, settings: Mapping[str, Any], tuned: bool) -> None:
        super().__init__(channels, settings, tuned)
        self.encoder, self.decoder1, self.decoder2 = (
            Layer(channels, settings["hidden"], settings["dropout"], decoder, tuned)
            for decoder in (False, True, True)
        )
        self.head = nn.Linear(2 * channels, channels)
        self.dropout = nn.Dropout(settings["dropout"])
        rates = 1e4 ** (-torch.arange(2 * channels) / (2 * channels))
        angles = torch.arange(settings["window"])[:, None, None] * rates
        self.register_buffer("positions", angles.sin() + angles.cos())

    def make_optimizers(self) -> list[torch.optim.Optimizer]:
        return [self.adam(list(self.parameters()), decay=1e-5)]

    def prepare_for_vmap(self) -> None:
        for module in self.modules():
            if isinstance(module, Attention):
                module.vmapped = True

    def forward(self, windows: Windows) -> tuple[Row, Row]:
        x = windows.transpose(0, 1)
        target = x[-1:].repeat(1, 1, 2)

        def phase(decoder: Layer, focus: Tensor) -> Tensor:
            source = torch.cat([x, focus], 2) * x.shape[2] ** 0.5 + self.positions
            return self.head(decoder(target, self.encoder(self.dropout(source)))).sigmoid()

        first = phase(self.decoder1, torch.zeros_like(x))
        return first[0], phase(self.decoder2, (first - x) ** 2)[0]

    def loss(self, objective: int, windows: Windows, epoch: Scalar) -> Scalar:
        first, second = (functional.mse_loss(y, windows[:, -1]) for y in self(windows))
        return first / epoch + (1 - 1 / epoch) * second

    def score(self, windows: Windows) -> Float[Tensor, " batch"]:
        return ((self(windows)[1] - windows[:, -1]) ** 2).mean(1)
