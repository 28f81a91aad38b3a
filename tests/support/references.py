"""Reading the files in tests/reference."""

import csv
import json

import numpy as np

from support import ROOT


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / name).read_text())


def expression(text):
    return lambda x: eval(text, {**vars(np), "x": x})


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def paper_errors(problem, diagonal, coarse_n, layers):
    """The errors for one of the paper's experiments, by an independent implementation."""
    case = dict(problem=problem, diagonal=diagonal, coarse_n=str(coarse_n), layers=str(layers))
    rows = table(ROOT / "tests" / "reference" / "paper.csv")
    (row,) = (row for row in rows if case.items() <= row.items())
    return {key: float(value) for key, value in row.items() if key not in case}
