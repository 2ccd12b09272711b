"""A progress line on standard error, shown only on a terminal and only once a job has become slow."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 1.5
_listeners: list[Callable[[str], None]] = []


def announce(step: str) -> None:
    """Say what is being done now. Nothing is shown outside `showing_progress`."""
    for listener in _listeners:
        listener(step)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the announced steps, with the time spent, on one line that is wiped at the end."""
    if _listeners or not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    from tqdm import tqdm

    with tqdm(bar_format="[{elapsed}] {desc}", delay=_DELAY_SECONDS, leave=False, mininterval=0, miniters=0) as bar:

        def show(step: str) -> None:
            bar.set_description_str(step, refresh=False)
            bar.update(0)

        _listeners.append(show)
        try:
            yield
        finally:
            _listeners.remove(show)
