"""The small model behind the stored tables. It must never change: they are frozen."""

import csv
import pathlib

import jaxrisk as risk

STORED = pathlib.Path(__file__).parent / "stored"
DESIGN, RESULTS = STORED / "design-v1.csv", STORED / "results-v1.csv"
NAMES = "=closes, in time", "coincée"


def temperature(x):
    return 1700 * x["power"] + 3 * x["delay"]


def plant(load=None, capacity=2200.0, longest=90.0, chances=(0.9, 0.1), names=NAMES):
    load, capacity = load or risk.Recorded("pct"), risk.Normal(capacity, 150)
    inputs = [
        risk.Joint({"power": risk.Normal(1.0, 0.05), "delay": risk.Uniform(0, 60)}),
        risk.Joint({"power": risk.Normal(1.1, 0.05), "delay": risk.Uniform(0, longest)}),
    ]
    scenarios = [risk.Scenario(load, capacity, own) for own in inputs]
    return risk.Stratified(dict(zip(names, scenarios, strict=True)), list(chances))


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def save(path, rows, encoding="utf-8", **dialect):
    with open(path, "w", newline="", encoding=encoding, errors="replace") as file:
        csv.writer(file, **dialect).writerows(rows)
    return path
