"""Reading the files in tests/reference."""

import csv
import json

import numpy as np

from support import ROOT


def reference(name):
    """The cases in a JSON file."""
    return json.loads((ROOT / "tests" / "reference" / name).read_text())


def expression(text):
    """A function of x, from a NumPy expression in such a case."""
    return lambda x: eval(text, {**vars(np), "x": x})


def table(path):
    """The rows of a CSV file, as dictionaries."""
    with path.open() as file:
        return list(csv.DictReader(file))


def paper_errors(problem, diagonal, coarse_n, layers):
    """The errors for one of the paper's experiments, by an independent implementation."""
    case = dict(problem=problem, diagonal=diagonal, coarse_n=str(coarse_n), layers=str(layers))
    rows = table(ROOT / "tests" / "reference" / "paper.csv")
    (row,) = (row for row in rows if case.items() <= row.items())
    return {key: float(value) for key, value in row.items() if key not in case}
