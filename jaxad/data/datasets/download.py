"""Fetching public files, so that only whole and correct ones ever get their final name."""

import email.utils
import itertools
import math
import os
import sys
import time
import urllib.parse
import urllib.request
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import urllib3
from tqdm import tqdm

from jaxad.data.datasets.integrity import differs
from jaxad.data.datasets.source import Source
from jaxad.errors import JaxadError
from jaxad.saving.files import atomic_write

TIMEOUT_SECONDS = 30.0  # of silence, not for a whole file
BACKOFF_SECONDS = (1, 2, 4, 8, 16)  # before each further try of one file
LONGEST_WAIT_SECONDS = 300  # that a server may ask for with Retry-After
_BUSY_STATUSES = (408, 429, 500, 502, 503, 504)
_CHUNK_BYTES = 1 << 18
_OFFLINE_COMMAND = "python -m experiments.run --flagfile=usad_synthetic.flags"
_FOLLOW_REDIRECTS = urllib3.Retry(
    total=None, connect=False, read=False, other=0, redirect=10, respect_retry_after_header=False
)


class _TemporaryError(OSError):
    """A failure that another try may cure, after the seconds that the server asked for."""

    def __init__(self, reason: str, retry_after: float = 0) -> None:
        super().__init__(reason)
        self.retry_after = retry_after


def address_of(source: Source, file: str) -> str:
    """Where a file is fetched from: `JAXAD_MIRROR`, if it is set, else its publisher."""
    base = source.address
    if mirror := os.environ.get("JAXAD_MIRROR"):
        base, file = mirror.rstrip("/"), source.key(file)
    elif isinstance(base, Mapping):
        subfolder, file = file.split("/", 1)
        base = base[subfolder]
    return f"{base}/{urllib.parse.quote(file)}"


def download(
    name: str, source: Source, folder: Path, files: Sequence[str], marker: Path | None
) -> None:
    """Fetch `files` into `folder` in order, and stop at the first that fails.

    `marker` is created just before the first file lands, so a try with no network leaves none.
    """
    with closing(_Session(name, len(files))) as session:
        for file in files:
            address = address_of(source, file)
            try:
                session.fetch(address, folder / file, source.key(file), marker)
            except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
                raise JaxadError(
                    f"Could not download {name} from {address} ({_reason(error)}). Try again, "
                    f"or put its files in {folder} (this one as {file}), "
                    f"or run offline on generated data: {_OFFLINE_COMMAND}"
                ) from None


class _Session:
    """The connections and the progress bar of one download."""

    def __init__(self, name: str, file_count: int) -> None:
        # The bar is held back until bytes arrive, so that with no network the error stands alone.
        self._bar = tqdm(
            total=file_count, desc=f"Downloading {name}", unit="file", delay=math.inf, miniters=0
        )
        self._received_bytes = 0
        self._has_answered = False
        self._pools: dict[str | None, urllib3.PoolManager] = {}  # by proxy

    def close(self) -> None:
        self._bar.close()
        for pool in self._pools.values():
            pool.clear()

    def fetch(self, address: str, path: Path, key: str, marker: Path | None) -> None:
        """Fetch one file, and try again while the failure looks temporary."""
        for backoff in (*BACKOFF_SECONDS, None):
            try:
                self._fetch_once(address, path, key, marker)
                break
            except _TemporaryError as error:
                if error.retry_after > LONGEST_WAIT_SECONDS:
                    raise OSError(f"{error}, for {error.retry_after:,.0f} s") from None
                if backoff is None:
                    raise
                wait = max(backoff, error.retry_after)
                tqdm.write(f"{key}: {error}; trying again in {wait:.0f} s", sys.stderr)
                time.sleep(wait)
        self._bar.update()

    def _fetch_once(self, address: str, path: Path, key: str, marker: Path | None) -> None:
        chunks = self._chunks(address)
        first = next(chunks, b"")  # before any folder is made
        # A hash would catch a network's login page, but not every file has one.
        if first.lstrip()[:9].lower().startswith((b"<!doctype", b"<html")):
            raise ValueError("a web page came instead of the file")
        if not first:
            raise _TemporaryError("the transfer ended early, with nothing sent")
        with atomic_write(path) as file:
            for chunk in itertools.chain([first], chunks):
                self._advance(file.write(chunk))
            file.flush()
            if differs(key, Path(file.name)):
                raise ValueError("what arrived does not match the published hash")
            if marker:
                marker.touch()

    def _chunks(self, address: str) -> Iterator[bytes]:
        if not address.lower().startswith(("http:", "https:")):  # a mirror at file://, say
            with urllib.request.urlopen(address, timeout=TIMEOUT_SECONDS) as file:
                yield file.read()
            return
        try:
            yield from self._response(address).stream(_CHUNK_BYTES)
        except urllib3.exceptions.ProtocolError:
            raise _TemporaryError("the transfer ended early") from None
        except urllib3.exceptions.HTTPError as error:
            if not self._has_answered:  # With no network, waiting would only delay the message.
                raise
            raise _TemporaryError(_reason(error)) from None

    def _response(self, address: str) -> urllib3.BaseHTTPResponse:
        response = self._pool(address).request(
            "GET",
            address,
            preload_content=False,
            retries=_FOLLOW_REDIRECTS,
            timeout=TIMEOUT_SECONDS,
        )
        self._has_answered = True
        if response.status == 200:
            return response
        response.drain_conn()  # which frees the connection for the next try
        reason = f"HTTP {response.status} {response.reason}"
        if response.status not in _BUSY_STATUSES:
            raise OSError(reason)
        try:
            retry_after = _parse_retry_after(response.headers.get("Retry-After", "0"))
        except (ValueError, OverflowError):
            retry_after = 0
        raise _TemporaryError(reason, retry_after)

    def _pool(self, address: str) -> urllib3.PoolManager:
        """Connections that go through the system's proxy for this address, if it has one."""
        parts = urllib.parse.urlsplit(address)
        is_direct = urllib.request.proxy_bypass(parts.netloc)
        proxy = None if is_direct else urllib.request.getproxies().get(parts.scheme)
        if proxy not in self._pools:
            self._pools[proxy] = _through_proxy(proxy) if proxy else urllib3.PoolManager()
        return self._pools[proxy]

    def _advance(self, size: int) -> None:
        self._received_bytes += size
        self._bar.delay = 0
        self._bar.set_postfix_str(f"{self._received_bytes / 1e6:.1f} MB", refresh=False)
        self._bar.update(0)


def _through_proxy(proxy: str) -> urllib3.ProxyManager:
    url = urllib3.util.parse_url(proxy if "://" in proxy else f"http://{proxy}")
    login = urllib.parse.unquote(url.auth) if url.auth else None
    return urllib3.ProxyManager(url.url, proxy_headers=urllib3.make_headers(proxy_basic_auth=login))


def _parse_retry_after(text: str) -> float:
    """The header holds seconds or a date."""
    if text.strip().isdecimal():
        return float(text)
    return email.utils.parsedate_to_datetime(text).timestamp() - time.time()


def _reason(error: BaseException) -> str:
    """The first cause, without the wrappers that urllib3 puts around it."""
    while error.__cause__ is not None:
        error = error.__cause__
    return " ".join(str(getattr(error, "reason", error)).split())
