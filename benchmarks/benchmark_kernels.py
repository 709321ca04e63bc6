"""Time the compiled kernels against their peers and against this machine's limits."""

import os
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

# A cached kernel has no code to inspect.
CACHE = tempfile.TemporaryDirectory()
os.environ["NUMBA_CACHE_DIR"] = CACHE.name

import numba  # noqa: E402
import numpy as np  # noqa: E402

from benchmarks.captures.large import Size, simulate_large  # noqa: E402
from roba_colmap.io.database import read_database  # noqa: E402
from roba_colmap.io.simulated import write_database  # noqa: E402
from roba_colmap.io.source import Source  # noqa: E402
from roba_colmap.kernels import eigenvalue, matches  # noqa: E402
from roba_colmap.optim.normal_equations import multiply  # noqa: E402
from roba_colmap.pipeline.view_graph_step import view_graph_of  # noqa: E402
from roba_colmap.rotations.estimate import Estimate  # noqa: E402
from roba_colmap.rotations.initialization import relative_poses  # noqa: E402
from roba_colmap.rotations.paper.moments import Moments  # noqa: E402
from roba_colmap.rotations.refinement import fit_baselines  # noqa: E402
from roba_colmap.support.threads import run, threads  # noqa: E402


@numba.njit(nogil=True)
def compute_only(start: int, stop: int, out: np.ndarray) -> None:
    for i in range(start, stop):
        x = float(i)
        for _ in range(200_000):
            x = 0.999 * x + 1.0
        out[i] = x


@numba.njit(nogil=True, fastmath=True)
def read_only(start: int, stop: int, data: np.ndarray, out: np.ndarray) -> None:
    for i in range(start, stop):
        total = 0.0
        for j in range(data.shape[1]):
            total += data[i, j]
        out[i] = total


def best_seconds(jobs: dict[str, Callable[[], object]]) -> dict[str, np.ndarray]:
    """On one thread and on two. The jobs take turns, so that a busy moment hurts all alike."""
    best = {name: np.full(2, np.inf) for name in jobs}
    for _ in range(8):
        for name, job in jobs.items():
            for count in (1, 2):
                with threads(count):
                    run(compute_only, 2, np.empty(2), work=10**9)  # Starts the threads.
                    start = time.perf_counter()
                    job()
                    best[name][count - 1] = min(best[name][count - 1], time.perf_counter() - start)
    return best


def print_vector_share(module: ModuleType, names: list[str]) -> None:
    for name in names:
        routine = getattr(module, name)
        code = routine.inspect_llvm(routine.signatures[0])
        code = re.search(r"^define .*?^}", code, re.MULTILINE | re.DOTALL)[0]
        arithmetic = re.findall(r"= f(?:mul|add|sub|div) [a-z ]*(<\d+ x )?double", code)
        print(f"  {name}: {sum(map(bool, arithmetic))} of {len(arithmetic)}")


def main() -> None:
    simulated = simulate_large(Size(1500, 300_000))
    path = Path(CACHE.name, "database.db")
    write_database(path, simulated)
    graph = view_graph_of(Source.of(*read_database(path, 15), path))
    rotations = simulated.cam_from_world
    num_pairs = len(graph.pairs)
    estimate = fit_baselines(Estimate.start(graph, rotations))
    moments = Moments(graph)
    few = graph.select(np.arange(0, num_pairs, 100))
    four = np.stack([rotations] * 4)
    x = np.ones(estimate.parameters.num_columns)
    data = np.ones((128, 2**19))
    out = np.empty(128)

    # Each kernel's job, its number of pairs, and the bytes that it must read and write for one.
    match_bytes = graph.total_matches / num_pairs * (8 + 24)
    kernels = {
        "Four edge costs, as published": (
            lambda: moments.edge_costs(four, square_root=True, both_cameras=False),
            num_pairs,
            328,
        ),
        "Cost and exact gradient": (
            lambda: moments.linearize(rotations, with_hessians=False),
            num_pairs,
            328,
        ),
        "The same with its Hessian": (lambda: moments.linearize(rotations), num_pairs, 400),
        "Moments": (lambda: Moments(graph), num_pairs, match_bytes + 312),
        "Weights and normal equations": (
            lambda: estimate.pairs.linearize(estimate.parameters),
            num_pairs,
            match_bytes + 260,
        ),
        "Relative pose": (lambda: relative_poses(few), len(few.pairs), match_bytes),
        "Product with the normal matrix": (
            lambda: multiply(estimate.hessian_blocks, x),
            num_pairs,
            88,
        ),
    }
    seconds = best_seconds(
        {
            **{name: job for name, (job, _, _) in kernels.items()},
            "compute": lambda: run(compute_only, len(out), out, work=10**9),
            "read": lambda: run(read_only, len(out), data, out, work=10**9),
        }
    )
    bandwidth = data.nbytes / seconds["read"][0]
    print(
        "| Kernel | ns a pair, one core | Two threads over one | Share of the bandwidth |\n"
        "|---|---|---|---|"
    )
    for name, (_, count, size) in kernels.items():
        one, two = seconds[name]
        print(
            f"| {name} | {1e9 * one / count:.0f} | {two / one:.2f} | "
            f"{size * count / one / bandwidth:.1%} |"
        )
    print(f"\nOne core reads {bandwidth / 1e9:.1f} GB/s.", end=" ")
    print(f"A compute-only loop takes {np.divide(*seconds['compute'][::-1]):.2f} on two threads.")
    speedup = seconds["Four edge costs, as published"][0] / seconds["Cost and exact gradient"][0]
    print(f"Cost and exact gradient take 1/{speedup:.1f} of four edge costs.")
    print("\nArithmetic instructions that work on vectors, in the generated code:")
    print_vector_share(eigenvalue, ["_differentiate", "_gauss_newton"])
    print_vector_share(
        matches, ["evaluate", "linearize", "weigh", "share_above", "accumulate_gram"]
    )


if __name__ == "__main__":
    main()
