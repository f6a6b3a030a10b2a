"""A progress bar for long jobs. It appears only on a terminal, after a second, and leaves nothing behind."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scd_dl.records import Source

DELAY_S, REDRAW_S = 1.0, 0.1
_LAYOUT = "{l_bar}{bar}| {n:.0f} of {total:.0f} min of recording [{elapsed}<{remaining}]"


class Progress:
    """Follows a job through its recordings.

    Args:
        count: How many recordings it has.
    """

    def __init__(self, count: int) -> None:
        self._count, self._began = count, time.monotonic()

    @contextmanager
    def through(self, source: "Source", number: int) -> Iterator[Callable[[float], None] | None]:
        """Yield a function to call with the time reached in a recording, or None away from a terminal."""
        if not sys.stderr.isatty():
            yield None
            return
        from tqdm import tqdm

        label = "".join(filter(str.isprintable, Path(source.name).name))[:30]
        label += f" ({number} of {self._count})" if self._count > 1 else ""
        with tqdm(
            desc=label,
            total=source.duration_s / 60,
            bar_format=_LAYOUT,
            leave=False,
            delay=max(0, self._began + DELAY_S - time.monotonic()),
            mininterval=REDRAW_S,
            miniters=0,
        ) as bar:

            def reached(time_s: float) -> None:
                if time_s / 60 < bar.n:  # A model with no encoder scores first, and labels beats afterwards.
                    bar.set_description(f"{label}, beats", refresh=False)
                    bar.reset()
                bar.update(min(time_s / 60, bar.total) - bar.n)

            yield reached
