#!/usr/bin/env python3
"""Noisy results: their error beside PipelineDP's, and their CPU beside an exact query's.

It needs `pip install pipeline-dp`, and builds the rest. All data is synthetic.
"""

import random
import resource
import subprocess
import tempfile
from pathlib import Path
from statistics import median

import pipeline_dp
from pipeline_dp import Metrics, aggregate_params

ROOT = Path(__file__).resolve().parents[2]
EPSILON, LOW, HIGH, ROWS = 1, 0, 60, 7
DEVICES, RELEASES = 50, 8000
FLEET, TURNS = 10_000, 5

COUNT = ("count", Metrics.COUNT, "COUNT(x)")
SUM = ("sum", Metrics.SUM, f"SUM(clamp(x, {LOW}, {HIGH}))")
MEAN = ("mean", Metrics.MEAN, f"AVG(clamp(x, {LOW}, {HIGH}))")
OWNERS = ("privacy_id_count", Metrics.PRIVACY_ID_COUNT, "DEVICES()")
Metric = tuple[str, aggregate_params.Metric, str]


def readings(devices: int) -> list[list[float]]:
    draw = random.Random(0)
    return [[round(draw.lognormvariate(2.2, 0.8), 3) for _ in range(ROWS)] for _ in range(devices)]


def ours(fleet: list[list[float]], metrics: list[Metric]) -> list[list[float]]:
    sql = f"SELECT {', '.join(column for _, _, column in metrics)} FROM readings"
    cargo = "cargo run --quiet --release --manifest-path bench/Cargo.toml --package noise --"
    command = [*cargo.split(), sql, str(1000 * EPSILON), str(ROWS), str(RELEASES)]
    lines = "\n".join(" ".join(map(str, device)) for device in fleet)
    printed = subprocess.check_output(command, input=lines, text=True, cwd=ROOT)
    return [[float(value) for value in line.split()] for line in printed.splitlines()]


def theirs(fleet: list[list[float]], metrics: list[Metric]) -> list[list[float]]:
    """Each release is a public partition with a copy of the fleet, so one run gives them all."""
    accountant = pipeline_dp.NaiveBudgetAccountant(total_epsilon=EPSILON, total_delta=0)
    has_values = SUM in metrics or MEAN in metrics
    terms = pipeline_dp.AggregateParams(
        metrics=[metric for _, metric, _ in metrics],
        noise_kind=pipeline_dp.NoiseKind.LAPLACE,
        max_partitions_contributed=1,
        max_contributions_per_partition=ROWS,
        min_value=LOW if has_values else None,
        max_value=HIGH if has_values else None,
    )
    rows = [
        (copy * len(fleet) + number, copy, value)
        for copy in range(RELEASES)
        for number, device in enumerate(fleet)
        for value in device
    ]
    parts = pipeline_dp.DataExtractors(
        privacy_id_extractor=lambda row: row[0],
        partition_extractor=lambda row: row[1],
        value_extractor=lambda row: row[2],
    )
    engine = pipeline_dp.DPEngine(accountant, pipeline_dp.LocalBackend())
    results = engine.aggregate(rows, terms, parts, public_partitions=list(range(RELEASES)))
    accountant.compute_budgets()
    return [[getattr(result, name) for name, _, _ in metrics] for _, result in results]


def compare_errors() -> None:
    fleet = readings(DEVICES)
    clamped = [min(max(value, LOW), HIGH) for device in fleet for value in device]
    total, count = sum(clamped), len(clamped)
    truth = {"count": count, "sum": total, "mean": total / count, "privacy_id_count": DEVICES}
    print(f"Median error over {RELEASES} releases at ε = {EPSILON}; the target is 1.1 times")
    for metrics in ([COUNT], [SUM], [MEAN], [COUNT, SUM, MEAN], [OWNERS]):
        both = ours(fleet, metrics), theirs(fleet, metrics)
        for place, (name, _, column) in enumerate(metrics):
            errors = [[abs(row[place] - truth[name]) for row in rows] for rows in both]
            mine, peer = map(median, errors)
            company = "alone" if len(metrics) == 1 else "of three"
            print(
                f"  {column:21} {company:9}{mine:9.3f} against {peer:9.3f}: {mine / peer:.2f}"
                f" times, and {sum(errors[0]) / sum(errors[1]):.2f} for the mean error"
            )


def cpu_seconds(command: list[str]) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def compare_cpu() -> None:
    subprocess.run("cargo build --quiet --release".split(), cwd=ROOT, check=True)
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as data:
        data.write("meter,band,x\n")
        for meter, device in enumerate(readings(FLEET)):
            data.writelines(f"{meter},{meter % 24},{value}\n" for value in device)
        data.flush()
        simulate = "cargo run --quiet --release -- simulate --device-column meter".split()
        print(f"CPU of `simulate` with {FLEET} devices; the target is 1.5 times")
        for group_by, groups in (("", []), (" GROUP BY band", ["--groups", "0..23"])):
            sql = f"SELECT COUNT(x), {MEAN[2]} FROM readings{group_by}"
            exact = [*simulate, "--data", data.name, "--query", sql]
            noisy = [*exact, "--epsilon", str(EPSILON), "--max-rows", str(ROWS), *groups]
            turns = [(cpu_seconds(noisy), cpu_seconds(exact)) for _ in range(TURNS)]
            mine, plain = (median(seconds) for seconds in zip(*turns, strict=True))
            print(f"  {sql}: {mine:.1f} s against {plain:.1f} s: {mine / plain:.2f} times")


if __name__ == "__main__":
    compare_errors()
    compare_cpu()
