import functools
from pathlib import Path

import pytest

from geojax.formats.models import load_models


@pytest.fixture(scope="session")
def gallery():
    return Path(__file__).resolve().parents[2] / "models"


@pytest.fixture(scope="session")
def model(gallery):
    """Loads a file of the gallery by its name, once."""
    return functools.cache(lambda name: load_models(gallery / f"{name}.py"))
