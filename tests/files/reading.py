"""Reading a file together with its warnings."""

import warnings
from pathlib import Path

import design_based as db
from eblup.files.opening import open_table
from eblup.files.reading import read_table

DATA = Path(__file__).parent / "data"


def noted(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", db.EstimationWarning)
        return read_table(path, **options), " ".join(str(item.message) for item in caught)


def column(path, name, kind, **options):
    file = open_table(Path(path), name, **options)
    return file.read({name: kind})[name].tolist(), " ".join(file.notes)
