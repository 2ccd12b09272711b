"""Writes output files whole or not at all, and never over an input."""

import os
import secrets
import stat
import sys
from collections.abc import Iterable
from contextlib import suppress

from geojax.errors import InputError

AnyPath = str | os.PathLike[str]


def check_outputs(paths: Iterable[AnyPath | None], inputs: Iterable[AnyPath] = ()) -> None:
    """Refuse, before a long job, the paths that cannot be written after it. None and `-` are passed over."""
    sources = {_identity(source): os.fspath(source) for source in inputs}
    taken = set()
    for name in (os.fspath(path) for path in paths if path is not None and path != "-"):
        if not name or "\0" in name:
            raise InputError(f"{name!r} is not a name for an output file")
        if os.path.isdir(name) or name.endswith(("/", os.sep)):
            raise InputError(f"{name}: this is a folder; name a file in it")
        if _is_device(name):
            continue
        identity, folder = _identity(name), os.path.dirname(os.path.realpath(name))
        if identity in sources:
            raise InputError(f"{name}: this would overwrite the input {sources[identity]}; choose another name")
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
    try:
        if name == "-" and not hasattr(sys.stdout, "buffer"):  # a notebook's, or one that a script collects
            sys.stdout.write(data.decode(errors="backslashreplace"))
        elif (descriptor := _standard_stream(name)) is not None:
            sys.stdout.flush()
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(data)
        elif _is_device(name):
            with open(name, "wb") as stream:
                stream.write(data)
        else:
            _replace(os.path.realpath(name), data)
    except BrokenPipeError:
        raise  # the reader has left, as `head` does: not the user's mistake
    except OSError as error:
        raise InputError(f"{name}: the file cannot be written ({error.strerror or error})") from None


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


def _identity(path: AnyPath) -> object:
    """Equal for two names of one file, through symbolic and hard links."""
    try:
        status = os.stat(path)
    except ValueError:  # no file can have this name
        return path
    except OSError:
        return os.path.normcase(os.path.realpath(path))
    return status.st_dev, status.st_ino


def _is_device(name: str) -> bool:
    return os.path.exists(name) and not os.path.isfile(name)


def _standard_stream(name: str) -> int | None:
    """The descriptor of `-`, /dev/stdout and the like. Replacing the file behind one would lose what else it gets."""
    return {"-": 1, "/dev/stdout": 1, "/dev/fd/1": 1, "/dev/stderr": 2, "/dev/fd/2": 2}.get(name)
