"""Range queries to a Prometheus server. No message made here holds a credential."""

import base64
import functools
import json
import ssl
import urllib.parse
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import urllib3
from jaxtyping import Float, Int

from jaxad.errors import JaxadError
from jaxad.notes import Note

Labels = dict[str, str]

OUR_PREFIX = "jaxad_"
_PATH = "/api/v1/query_range"
# Prometheus refuses over 11,000 steps in a query. The samples are limited for our own memory.
_MOST_STEPS, _FEWEST_STEPS, _MOST_SAMPLES = 10_000, 16, 200_000
_TIMEOUT = urllib3.Timeout(connect=10, read=130)  # Prometheus gives a query two minutes.
_EXAMPLE = "such as http://localhost:9090"


class Unavailable(JaxadError):
    """The query failed, though nothing shows that it or the address is wrong."""


class Unreachable(Unavailable):
    """No server answered."""


class Readings(NamedTuple):
    """Every step of a range. Times are milliseconds since 1970, and no reading is NaN."""

    times: Int[np.ndarray, " time"]
    series: dict[str, Labels]  # by their selectors
    values: Float[np.ndarray, "time series"]
    notes: tuple[Note, ...] = ()


class Prometheus:
    """One query to one server.

    Args:
        url: the server's address, with any user and password.
        query: in PromQL.
        step: between rows, in milliseconds.
        token_file: holds a bearer token. It is read for each query, as tokens are rotated.
        ca_file: holds the certificates to trust, in place of the system's.
    """

    def __init__(
        self, url: str, query: str, step: int, token_file: str = "", ca_file: str = ""
    ) -> None:
        try:
            parts = urllib.parse.urlsplit(url if "://" in url else f"http://{url}")
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_valid = False
        # Part of a password may pass for the host or the path, so none of a bad URL is shown.
        if not is_valid or "@" in parts.path + parts.query + parts.fragment:
            raise JaxadError(
                f"--prometheus must be an http or https address, {_EXAMPLE};"
                " in a password, write / ? and # as %2F %3F and %23"
            )
        login, _, host = parts.netloc.rpartition("@")
        self.address, self.step = f"{parts.scheme}://{host}", step
        self._path = parts.path.rstrip("/").removesuffix(_PATH).removesuffix("/api/v1") + _PATH
        self._fields = dict(urllib.parse.parse_qsl(parts.query))
        user, _, password = map(urllib.parse.unquote, login.partition(":"))
        self._basic = login and base64.b64encode(f"{user}:{password}".encode()).decode()
        self._secrets = [login, password or user, self._basic, *self._fields.values()]
        self._secrets += [parts.password or "", parts.query]
        # A server may quote a parameter as it was sent, which need not be as it was typed.
        self._secrets += map(urllib.parse.quote_plus, self._fields.values())
        self._query, self._token_file = query, Path(token_file).expanduser() if token_file else None
        self._pool = urllib3.PoolManager(
            retries=False, timeout=_TIMEOUT, ssl_context=_trusting(ca_file)
        )
        self.steps_at_once = 256  # until a reply has shown how many series there are

    def range(self, first: int, last: int) -> Readings:
        """The readings from `first` on, up to `last` or for as many steps as one query may take."""
        times = np.arange(first, min(last + 1, first + self.steps_at_once * self.step), self.step)
        try:
            reply = self._get(start=first, end=int(times[-1]), step=self.step)
        except Unavailable as error:
            if not isinstance(error, Unreachable):  # It may have been too much at once.
                self.steps_at_once = max(_FEWEST_STEPS, self.steps_at_once // 2)
            raise
        try:
            readings = _readings(reply["data"]["result"], times, self.step)
        except (AttributeError, LookupError, TypeError, ValueError):
            raise JaxadError(
                f"the reply from {self.address} is no list of series with values;"
                " of a native histogram, query histogram_quantile()"
            ) from None
        fitting = max(_FEWEST_STEPS, _MOST_SAMPLES // max(1, len(readings.series)))
        self.steps_at_once = min(_MOST_STEPS, 2 * self.steps_at_once, fitting)
        warnings = map(self._cleaned, reply.get("warnings") or ())
        return readings._replace(notes=tuple(Note("Prometheus warned", detail=w) for w in warnings))

    def ranges(self, first: int, last: int) -> Iterator[Readings]:
        """The readings from `first` to `last`, in as many queries as that takes."""
        while first <= last:
            before = self.steps_at_once
            try:
                readings = self.range(first, last)
            except Unavailable:
                if self.steps_at_once == before:
                    raise
            else:
                yield readings
                first = int(readings.times[-1]) + self.step

    def _get(self, **milliseconds: int) -> dict[str, Any]:
        times = {name: f"{n / 1000:.3f}".removesuffix(".000") for name, n in milliseconds.items()}
        headers = {"Accept-Encoding": "gzip"}
        if token := self._token():
            headers["Authorization"] = f"Bearer {token}"
        elif self._basic:
            headers["Authorization"] = f"Basic {self._basic}"
        try:
            response = self._pool.request(
                "GET",
                self.address + self._path,
                fields=self._fields | times | {"query": self._query},
                headers=headers,
                redirect=False,
            )
        except urllib3.exceptions.ReadTimeoutError:
            raise Unavailable(f"{self.address} took too long to answer") from None
        except urllib3.exceptions.HTTPError as error:
            raise self._unreachable(error) from None
        try:
            reply = json.loads(response.data)
        except (ValueError, RecursionError):
            reply = None
        reply = reply if isinstance(reply, dict) else {}
        if response.status == 200 and reply.get("status") == "success":
            return reply
        raise self._refusal(response.status, reply)

    def _token(self) -> str:
        try:
            token = self._token_file.read_text("latin-1").strip() if self._token_file else ""
        except OSError as error:  # The token itself may have been given as the name.
            raise JaxadError(f"--token_file cannot be read: {error.strerror}") from None
        if self._token_file and not (token and token.isascii() and token.isprintable()):
            raise JaxadError("--token_file must hold one line, which is the token")
        if token not in self._secrets:
            self._secrets.append(token)
        return token

    def _refusal(self, status: int, reply: dict[str, Any]) -> JaxadError:
        answered = f"{self.address} answered {status}"
        cause = self._cleaned(reply.get("error", "")) if "errorType" in reply else ""
        if status in (401, 403):
            return JaxadError(
                f"{answered}, refusing access: check the URL's user and password, or --token_file="
            )
        if status >= 500 or status in (408, 429) or "too many samples" in cause:
            return Unavailable(f"{answered}{cause and f': {cause}'}")
        if cause:
            return JaxadError(f"Prometheus refused the query ({cause}): mend --query=")
        what = "a redirection" if 300 <= status < 400 else "which is no reply to a range query"
        return JaxadError(f"{answered}, {what}: give --prometheus= its base URL, {_EXAMPLE}")

    def _unreachable(self, error: urllib3.exceptions.HTTPError) -> Unreachable:
        inner = error.__cause__ or error.__context__ or error
        if isinstance(inner, ssl.SSLCertVerificationError):
            return Unreachable(
                f"cannot trust the certificate of {self.address} ({inner.verify_message}): give"
                " its authority as --ca_file=, and in --prometheus= a name that it is valid for"
            )
        cause = self._cleaned(getattr(inner, "strerror", None) or inner)
        return Unreachable(f"cannot reach {self.address} ({cause}): check --prometheus=")

    def _cleaned(self, text: object) -> str:
        """A server's words, which may quote the request."""
        text = str(text)
        for secret in sorted(filter(None, self._secrets), key=len, reverse=True):
            text = text.replace(secret, "***")
        return " ".join(text.split())[:300]


def _trusting(ca_file: str) -> ssl.SSLContext | None:
    """None leaves it to the system's certificates."""
    try:
        return ssl.create_default_context(cafile=Path(ca_file).expanduser()) if ca_file else None
    except OSError as error:
        cause = "it is not in PEM format" if isinstance(error, ssl.SSLError) else error.strerror
        raise JaxadError(f"--ca_file={ca_file} gives no certificate: {cause}") from None


def selector(labels: Labels) -> str:
    """A series as PromQL writes it, such as `up{job="node"}`."""
    return _selector(tuple(labels.items()))


@functools.lru_cache(2**15)
def _selector(labels: tuple[tuple[str, str], ...]) -> str:
    others = dict(sorted(labels))
    name = others.pop("__name__", "")
    inner = ",".join(
        f"{key}={json.dumps(text, ensure_ascii=False)}" for key, text in others.items()
    )
    return f"{name}{{{inner}}}" if inner or not name else name


def _readings(results: list[Any], times: Int[np.ndarray, " time"], step: int) -> Readings:
    # A wide query matches what we serve too, and every such series would breed more.
    results = [
        one for one in results if not one["metric"].get("__name__", "").startswith(OUR_PREFIX)
    ]
    keys = [selector(one["metric"]) for one in results]
    series = {key: one["metric"] for key, one in zip(keys, results, strict=True)}
    position = {key: column for column, key in enumerate(series)}
    counts = [len(one["values"]) for one in results]
    columns = np.repeat(np.array([position[key] for key in keys], int), counts)
    cells = chain.from_iterable(chain.from_iterable(one["values"] for one in results))
    seconds, found = np.fromiter(map(float, cells), float).reshape(sum(counts), 2).T
    rows = np.ceil((np.round(seconds * 1000) - times[0]) / step)
    kept = (rows >= 0) & (rows < len(times)) & np.isfinite(found)
    values = np.full((len(times), len(series)), np.nan)
    values[rows[kept].astype(int), columns[kept]] = found[kept]
    return Readings(times, series, values)
