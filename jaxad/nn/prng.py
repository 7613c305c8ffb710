"""Random numbers from an integer hash, with a seed for each window.

A window's draws depend on its seed alone, so they are the same however the batch is padded or split
between devices. The hash also compiles and runs several times faster than `jax.random`'s.
"""

import math
import zlib
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jaxad.nn.xla import materialize

Words = TypeVar("Words", np.ndarray, jax.Array)

GOLDEN_RATIO = np.uint32(0x9E3779B9)


def mix(words: Words) -> Words:
    """A permutation of 32-bit words in which each input bit flips about half of the output's."""
    # The shifts and multipliers of MurmurHash3's finaliser.
    words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)


@jax.jit  # traced once for each shape, not for each draw
def _mix_sum(first: Array, second: Array) -> Array:
    return mix(first + second)


class PRNGKey(NamedTuple):
    """A source of random numbers. Draws repeat, so `fold_in` a tag in for each place that draws.

    Attributes:
        seeds: one for each window of the batch.

    Examples:
        >>> key = PRNGKey(jnp.arange(8, dtype=jnp.uint32))
        >>> key.fold_in("encoder").normal((3,)).shape
        (8, 3)
    """

    seeds: UInt32[Array, "*batch"]

    @classmethod
    def fixed(cls) -> "PRNGKey":
        """The same draws for every window, so that a sampled score can be repeated and streamed."""
        return cls(jnp.uint32(0))

    def fold_in(self, tag: str | int | Array) -> "PRNGKey":
        """Derive an independent source.

        Args:
            tag: a name or a number. An array of numbers gives a source for each.

        Returns:
            The new key.

        Examples:
            >>> key = PRNGKey.fixed()
            >>> bool(key.fold_in("a").seeds == key.fold_in("b").seeds)
            False
        """
        word = zlib.crc32(tag.encode()) if isinstance(tag, str) else tag
        if isinstance(word, int):  # hashed here, which leaves less to trace and compile
            hashed = mix(np.array([word % 2**32], np.uint32) + GOLDEN_RATIO)[0]
        else:
            hashed = mix(jnp.asarray(word).astype(jnp.uint32) + GOLDEN_RATIO)
        return PRNGKey(_mix_sum(*materialize((self.seeds, hashed))))

    def uniform(self, shape: tuple[int, ...]) -> Float[Array, "*batch_and_shape"]:
        """Draw values strictly between 0 and 1.

        Args:
            shape: of each window's draw.

        Returns:
            An array with the batch's axes, then `shape`.

        Examples:
            >>> bool(0 < PRNGKey.fixed().uniform((100,)).min())
            True
        """
        return ((mix(self._words(shape)) >> 9).astype(jnp.float32) + 0.5) * 2.0**-23

    def normal(self, shape: tuple[int, ...]) -> Float[Array, "*batch_and_shape"]:
        """Draw standard normal values.

        Args:
            shape: of each window's draw.

        Returns:
            An array with the batch's axes, then `shape`.

        Examples:
            >>> round(float(PRNGKey.fixed().normal((10_000,)).std()), 1)
            1.0
        """
        return jax.scipy.special.ndtri(self.uniform(shape))

    def keep(
        self, shape: tuple[int, ...], rate: float, batch_last: bool = False
    ) -> Bool[Array, "*batch_and_shape"]:
        """Draw a dropout mask.

        Args:
            shape: of each window's mask.
            rate: the probability of False.
            batch_last: put the batch's axes after `shape`, not before it.

        Returns:
            The mask.

        Examples:
            >>> round(float(PRNGKey.fixed().keep((10_000,), 0.1).mean()), 1)
            0.9
        """
        # Both halves of the word are already mixed, so one product makes its high bits uniform.
        return self._words(shape, batch_last) * GOLDEN_RATIO >= np.uint32(rate * 2**32)

    def _words(
        self, shape: tuple[int, ...], batch_last: bool = False
    ) -> UInt32[Array, "*batch_and_shape"]:
        places = mix(np.arange(1, math.prod(shape) + 1, dtype=np.uint32)).reshape(shape)
        seeds = materialize(self.seeds)
        first, second = (places, seeds) if batch_last else (seeds, places)
        first = first.reshape(first.shape + (1,) * second.ndim)
        return jnp.asarray(first) ^ second.reshape((1,) * (first.ndim - second.ndim) + second.shape)


def fold_in(prng: PRNGKey | None, tag: str | int) -> PRNGKey | None:
    """`PRNGKey.fold_in`, passing on the None that switches randomness off."""
    return None if prng is None else prng.fold_in(tag)


def dropout(x: Float[Array, "*shape"], prng: PRNGKey | None, rate: float) -> Float[Array, "*shape"]:
    """Inverted dropout.

    Args:
        x: an array that starts with the batch's axes.
        prng: the source of the mask. None switches dropout off.
        rate: the share of values set to zero.

    Returns:
        `x` with values dropped, and the others scaled to keep the mean.

    Examples:
        >>> sorted(set(dropout(jnp.ones(20), PRNGKey.fixed(), 0.5).tolist()))
        [0.0, 2.0]
    """
    if prng is None or rate == 0:
        return x
    return jnp.where(prng.keep(x.shape[prng.seeds.ndim :], rate), x * (1 / (1 - rate)), 0)
