"""HTTP transfers. urllib3 tries again, with growing pauses, after a timeout or if the server is busy."""

from functools import cache
from os import getpid

import requests
from requests.adapters import HTTPAdapter, Retry

from scd_dl.errors import ScdError, require

_ATTEMPTS = 5
_TIMEOUTS_S = (3.05, 30)  # To connect, and between bytes.
_BUSY = (408, 429, 500, 502, 503, 504)


class NotFound(ScdError):
    """The server has no such file."""


@cache
def _session(process: int) -> requests.Session:
    """Connections are kept for reuse, but a forked worker may not share its parent's."""
    # The first retry comes at once, so a machine that is offline does not wait.
    retry = Retry(
        _ATTEMPTS,
        connect=1,
        backoff_factor=1,
        status_forcelist=_BUSY,
        raise_on_status=False,
        retry_after_max=60,
    )
    session = requests.Session()
    session.mount("http://", adapter := HTTPAdapter(max_retries=retry))
    session.mount("https://", adapter)
    return session


def fetch(url: str, start: int, size: int) -> tuple[bytes, bool]:
    """Return `size` bytes of a file from `start` on, or fewer at its end; and False.

    A server that does not serve parts of files gives the whole one, and True.
    """
    headers = {"Accept-Encoding": "identity", "Range": f"bytes={start}-{start + size - 1}"}
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            response = _session(getpid()).get(url, headers=headers, timeout=_TIMEOUTS_S)
            break
        except requests.RequestException as error:
            # urllib3 leaves to us a connection that drops midway.
            if attempt == _ATTEMPTS or not isinstance(error, requests.exceptions.ChunkedEncodingError):
                remedy = "Run again to resume, or use the `simulated` cohort, which needs no download"
                raise ScdError(f"{url}: cannot be downloaded ({type(error).__name__}). {remedy}") from None
    status, sent = response.status_code, response.headers.get("Content-Range", "")
    answer = f"{url}: the server answered {status} {response.reason}"
    if status in (403, 404):  # An object store forbids what it lacks.
        raise NotFound(answer)
    require(status in (200, 206, 416), answer)
    end = start + len(response.content)
    as_asked = sent.startswith(f"bytes {start}-") and (end == start + size or sent.endswith(f"/{end}"))
    require(status != 206 or as_asked, f"{url}: the server sent another part than the one asked for")
    return b"" if status == 416 else response.content, status == 200
