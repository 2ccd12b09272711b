"""Runs a user's Python file of observation types and estimators, for `--models`."""

import os
import sys
import traceback
import types
import zlib

from geojax.errors import GeojaxError, InputError, located, place
from geojax.formats.text import file_bytes


def load_models(path: str | os.PathLike[str]) -> types.ModuleType:
    """Run the file as a module, so that tables can name its observation types. It may import its neighbours."""
    name, source = os.fspath(path), file_bytes(path)
    full_path = os.path.abspath(name)
    # Not the file's own name, which may be that of an installed module.
    module = types.ModuleType(f"_models_{zlib.crc32(os.fsencode(full_path)):08x}")
    module.__file__ = full_path
    sys.modules[module.__name__] = module  # dataclasses and pickle look a class's module up there
    if os.path.dirname(full_path) not in sys.path:
        sys.path.append(os.path.dirname(full_path))
    try:
        exec(compile(source, full_path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[module.__name__]
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == full_path]
        if isinstance(error, SyntaxError) and not lines:
            lines, cause = [error.lineno], f"this is not valid Python: {error.msg}"
        else:
            cause = str(error) if isinstance(error, GeojaxError) else f"{type(error).__name__}: {error}"
        raise InputError(located(place(name, lines[-1] if lines else None), cause)) from error
    return module
