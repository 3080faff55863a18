"""What each solver needs, and the choice among them. Nothing heavy is imported here."""

from ebleak.errors import EbleakError

# Peak memory in units of one dense n x n matrix, the covariances included, fastest first.
ONE_RANK = {"paired": 3.0, "tridiagonal": 4.8, "lapack": 10.0}
DISTRIBUTED = {"scalapack": 8.0, "elpa": 8.0, "krylovschur": 9.0}
# PETSc and LAPACK count a dense block's entries in 32 bits.
INDEX_LIMIT = 2**31 - 1


def solver_memory_gb(name: str, size: int) -> float:
    """Return the memory that a solver needs on all its ranks together, for maps of this size."""
    return (ONE_RANK | DISTRIBUTED)[name] * 8 * size**2 / 1e9


def _obstacle(name: str, size: int, paired: bool, memory_gb: float, ranks: int, nodes: int) -> str:
    if name == "paired" and not paired:
        return "needs an observation matrix that treats Q and U alike"
    spread = name in DISTRIBUTED
    need = solver_memory_gb(name, size) / (nodes if spread else 1)
    if need > memory_gb:
        return f"needs {need:.3g} GB on a node, where {memory_gb:.3g} GB are free for it"
    # Divide and conquer has a workspace of its order squared; Krylov-Schur keeps several such.
    entries = {"paired": size**2 // 4, "lapack": 2 * size**2, "krylovschur": 4 * size**2}.get(
        name, size**2 // (ranks if spread else 1)
    )
    if entries + 8 * size > INDEX_LIMIT:
        return "would overflow its 32-bit indices"
    return ""


def choose_solver(
    asked: str, size: int, *, paired: bool, memory_gb: float, ranks: int = 1, nodes: int = 1
) -> str:
    """Return the solver asked for, or for "auto" the fastest that fits `memory_gb` per node."""
    names = [asked]
    if asked == "auto":
        names = [*(["paired"] if paired else []), "tridiagonal", "scalapack"]
    obstacles = [_obstacle(name, size, paired, memory_gb, ranks, nodes) for name in names]
    if "" in obstacles:
        return names[obstacles.index("")]
    raise EbleakError(
        f"matrix purification of {size} map values is out of reach: the solver "
        f'"{names[0]}" {obstacles[0]}. Lower Nside, shrink the patch, use more memory or nodes, '
        "choose another solver, or use the resolvent or a template instead."
    )


def dense_solve_gb(size: int) -> float:
    """Return what a dense linear solve needs on all its ranks together."""
    return 2.1 * 8 * size**2 / 1e9  # The matrix is held twice while it is transposed.


def choose_linear(
    asked: str, size: int, *, iterative_gb: float, memory_gb: float, subject: str
) -> str:
    """Return "dense" or "iterative": the one asked for, or for "auto" the first that fits."""
    needs = {"dense": dense_solve_gb(size), "iterative": iterative_gb}
    for name in needs if asked == "auto" else (asked,):
        if needs[name] <= memory_gb and (name == "iterative" or size**2 <= INDEX_LIMIT):
            return name
    cure = "Solve it iteratively" if name == "dense" else "Use fewer coarse modes, or more memory"
    raise EbleakError(
        f"the {name} {subject} of {size} map values is out of reach: it needs {needs[name]:.3g} "
        f"GB, where {memory_gb:.3g} GB are free for it, and dense blocks have 32-bit indices. "
        f"{cure}."
    )
