"""Writes output files whole or not at all, and never over an input."""

import errno
import os
import secrets
import signal
import stat
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from geojax.errors import InputError

AnyPath = str | os.PathLike[str]


class InputName(str):
    """A file's name as the user gave it, which remembers what was read by it, wherever the working folder is later.

    It travels from the network into every result in place of the plain name.
    """

    paths: tuple[str, ...] = ()  # absolute
    stamps: tuple[object, ...] = ()  # tell the same files after they, or their folder, were renamed


def input_name(name: str, *others: str) -> InputName:
    """The name of a file that is read now. `others` are guarded along with it."""
    remembered = InputName(name)
    with suppress(OSError, ValueError):  # the name in a stored result may be anything
        remembered.paths = tuple(os.path.realpath(path) for path in (name, *others))
    remembered.stamps = tuple(filter(None, map(_stamp, remembered.paths)))
    return remembered


def check_outputs(paths: Iterable[AnyPath | None], inputs: Iterable[AnyPath] = ()) -> None:
    """Refuse, before a long job, the paths that cannot be written after it. None and `-` are passed over."""
    sources: dict[object, str] = {}
    for source in inputs:
        own = source if isinstance(source, InputName) else input_name(os.fspath(source))
        sources |= {_identity(path): path for path in own.paths} | dict.fromkeys(own.stamps, own)
        sources |= {_identity(path): own for path in own.paths[:1]}
    taken = set()
    for name in (os.fspath(path) for path in paths if path is not None and path != "-"):
        if not name or "\0" in name:
            raise InputError(f"{name!r} is not a name for an output file")
        if os.path.isdir(name) or name.endswith(("/", os.sep)):
            raise InputError(f"{name}: this is a folder; name a file in it")
        if _is_device(name):
            continue
        identity, folder = _identity(name), os.path.dirname(os.path.realpath(name))
        if overwritten := sources.get(identity) or sources.get(_stamp(name)):
            raise InputError(f"{name}: this would overwrite the input {overwritten}; choose another name")
        if identity in taken:
            raise InputError(f"{name}: two outputs would go to this one file; give each its own")
        if not os.path.isdir(folder):
            raise InputError(f"{name}: there is no folder {os.path.dirname(name) or folder}; create it first")
        if _standard_stream(name) is None and not all(
            os.access(entry, os.W_OK) for entry in (folder, name) if os.path.exists(entry)
        ):
            raise InputError(f"{name}: there is no permission to write here; choose another place")
        taken.add(identity)


def write_whole(path: AnyPath, content: str | bytes, *, inputs: Iterable[AnyPath] = ()) -> None:
    """Write a file, with text as UTF-8. If that fails, an earlier file of this name is left as it was."""
    name = os.fspath(path)
    check_outputs([name], inputs)
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    with writing_to(name):
        if name == "-" and not hasattr(sys.stdout, "buffer"):  # a notebook's, or one that a script collects
            sys.stdout.write(data.decode(errors="backslashreplace"))
        elif (descriptor := _standard_stream(name)) is not None:
            if sys.stdout:
                sys.stdout.flush()
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(data)
        elif _is_device(name):
            with open(name, "wb") as stream:
                stream.write(data)
        else:
            _replace(os.path.realpath(name), data)


def is_stream(name: str) -> bool:
    """Whether this is a pipe, a terminal or the like, whose reader may stall or leave, and no file on a disk."""
    return _standard_stream(name) is not None or _is_device(name)


@contextmanager
def writing_to(name: str) -> Iterator[None]:
    """Turn a failure to write into an error that names the output. A closed pipe stays a BrokenPipeError."""
    if name == "-" and sys.stdout is None:
        raise InputError("standard output is closed; send it to a file, or to /dev/null")
    try:
        yield
    except BrokenPipeError:
        raise  # the reader has left, as `head` does: not the user's mistake
    except OSError as error:
        cause = error.strerror or str(error)
        if os.name == "nt" and error.errno == errno.EINVAL and is_stream(name):  # Windows' word for a closed pipe
            raise BrokenPipeError(errno.EPIPE, cause) from None
        if isinstance(error, PermissionError):  # Windows replaces no file that is open, as in a spreadsheet
            cause += "; if another program has it open, close it there"
        subject = "standard output" if name == "-" else f"{name}: the file"
        raise InputError(f"{subject} cannot be written ({cause})") from None


@contextmanager
def ending_as_on_ctrl_c() -> Iterator[None]:
    """In here, SIGTERM and its like raise KeyboardInterrupt, and end the process only when the block is left.

    Elsewhere they end it at once: Python's handlers would wait for compiled code. A program's own handlers stay.
    """
    received: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 1:  # `timeout` sends two, and the second must not cut the cleaning up short
            raise KeyboardInterrupt

    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    may_handle = threading.current_thread() is threading.main_thread()
    numbers = [number for number in known if may_handle and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in numbers:
            signal.signal(number, interrupt)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


@ending_as_on_ctrl_c()
def _replace(target: str, data: bytes) -> None:
    draft = os.path.join(os.path.dirname(target), f".geojax-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as stream:
            with suppress(OSError):
                os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode))
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            os.unlink(draft)


def _identity(path: str) -> object:
    """Equal for two names of one file, through symbolic and hard links."""
    if stamp := _stamp(path):
        return stamp[:2]
    path = os.path.normcase(os.path.realpath(path))
    return path.casefold() if sys.platform == "darwin" else path


def _stamp(path: str) -> tuple[int, ...] | None:
    """The file's device and number, and its size and date, since a deleted file's number is used again."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    # Some network drives on Windows give every file the number 0.
    return (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns) if status.st_ino else None


def _is_device(name: str) -> bool:
    return os.path.exists(name) and not os.path.isfile(name)


def _standard_stream(name: str) -> int | None:
    """The descriptor of `-`, /dev/stdout and the like. Replacing the file behind one would lose what else it gets."""
    return {"-": 1, "/dev/stdout": 1, "/dev/fd/1": 1, "/dev/stderr": 2, "/dev/fd/2": 2}.get(name)
