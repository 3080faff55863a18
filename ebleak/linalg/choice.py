"""What each solver needs, and the choice among them. Nothing heavy is imported until it must be."""

from itertools import count
from typing import TYPE_CHECKING

from ebleak.errors import EbleakError
from ebleak.linalg import stack
from ebleak.linalg.layout import (
    EIGENSOLVER_BLOCK,
    INDEX_LIMIT,
    REDISTRIBUTION_LIMIT,
    block_side,
    factor_parts,
    largest_part,
)

if TYPE_CHECKING:
    from ebleak.parallel.resources import Resources

# Peak memory in units of one dense n x n matrix, the covariances included.
ONE_RANK = {"paired": 3.0, "tridiagonal": 4.8, "lapack": 10.0}
DISTRIBUTED = {"scalapack": 8.0, "elpa": 10.0, "krylovschur": 6.0}
# What Cannon's products add to ELPA's, and what each rank holds whole of a Krylov solve.
CANNON_MATRICES, KRYLOV_MATRICES = 4.0, 3.0
# Core-seconds per cubed map value, on the dry run's reference machine.
COST = {
    "paired": 3.2e-10,
    "tridiagonal": 5e-10,
    "lapack": 1.5e-9,
    "scalapack": 6e-9,
    "elpa": 6.5e-10,
    "krylovschur": 1e-8,
}
# Half of LAPACK's time goes to matrix-vector products, which a node's memory limits. So a solver
# on one rank is taken to gain nothing from more threads than this.
USEFUL_THREADS = 16
# SLEPc's Krylov workspace fails at about 12,500 eigenpairs, and half of the spectrum is asked for.
LARGEST_KRYLOV = 23168


def solver_memory_gb(name: str, size: int, ranks: int) -> float:
    """Return the GB that an eigensolver needs on all `ranks` together, for `size` map values."""
    matrices = (ONE_RANK | DISTRIBUTED)[name]
    if name == "elpa" and stack.installed().cannon:
        matrices += CANNON_MATRICES
    elif name == "krylovschur":
        matrices += KRYLOV_MATRICES * ranks
    return matrices * 8 * size**2 / 1e9


def solver_seconds(name: str, size: int, job: "Resources") -> float:
    """Return a solver's predicted time. One on rank 0 gathers the matrices, and borrows cores."""
    cores = job.ranks * job.threads
    if name in DISTRIBUTED:
        return 1 + 1e-7 * size**2 / job.ranks + COST[name] * size**3 / cores
    return 1 + 1e-7 * size**2 + COST[name] * size**3 / min(cores / job.nodes, USEFUL_THREADS)


def _is_redistributable(size: int, ranks: int) -> bool:
    """Say whether SLEPc can take its eigenvectors out of ScaLAPACK's blocks, all at once."""
    block = block_side(size, ranks, EIGENSOLVER_BLOCK)
    return largest_part((size, size), block, ranks) <= REDISTRIBUTION_LIMIT


def _more_than_free(need_gb: float, job: "Resources") -> str:
    return f"{need_gb:.3g} GB on a node, where {job.free_gb:.3g} GB are free for it"


def _obstacle(name: str, size: int, job: "Resources", *, paired: bool) -> str:
    """Return why a solver that is installed cannot serve, or "" if it can."""
    if name == "paired" and not paired:
        return "needs an observation matrix that treats Q and U alike"
    need = solver_memory_gb(name, size, job.ranks) / (job.nodes if name in DISTRIBUTED else 1)
    if need > job.free_gb:
        return f"needs {_more_than_free(need, job)}"
    if name in ("elpa", "scalapack"):
        if _is_redistributable(size, job.ranks):
            return ""
        ranks = next(ranks for ranks in count(job.ranks) if _is_redistributable(size, ranks))
        return f"needs {ranks} ranks, since ScaLAPACK can move under 2 GB of a matrix on each"
    # Divide and conquer has a workspace of its order squared.
    entries = size**2 // (4 if name == "paired" else 1) + 8 * size
    if entries > INDEX_LIMIT or (name == "krylovschur" and size > LARGEST_KRYLOV):
        return "would overflow its 32-bit indices"
    return ""


def _is_built(name: str) -> bool:
    return name not in DISTRIBUTED or name in stack.installed().solvers


def _out_of_reach(size: int, name: str, obstacle: str) -> EbleakError:
    return EbleakError(
        f"matrix purification of {size} map values is out of reach: the solver "
        f'"{name}" {obstacle}. Lower Nside, shrink the patch, use more ranks or memory, '
        "choose another solver, or use the resolvent or a template instead."
    )


def choose_solver(asked: str, size: int, job: "Resources", *, paired: bool) -> str:
    """Choose the eigensolver of matrix purification, or refuse if none fits.

    Parameters
    ----------
    asked
        A name in `ONE_RANK` or `DISTRIBUTED`, or "auto" for the fastest on these ranks that fits,
        or "slepc" for the fastest that this SLEPc can run on all ranks.
    size
        The order of the pencil: twice the pixels of the patch.
    job
        The ranks, nodes and free memory.
    paired
        Whether R treats Q and U alike, so that the pencil is a complex one of half the order.
    """
    # Where none of SLEPc's solvers could fit, it is not started to ask which it has.
    least_gb = min(DISTRIBUTED.values()) * 8 * size**2 / 1e9 / job.nodes
    slepc_may_fit, names = least_gb <= job.free_gb, [asked]
    if asked == "auto":
        names = ["paired", "tridiagonal"] if paired else ["tridiagonal"]
        if slepc_may_fit:
            names += ["elpa", "scalapack"]
        names.sort(key=lambda name: solver_seconds(name, size, job))
    elif asked == "slepc":
        if not slepc_may_fit:
            raise _out_of_reach(size, asked, f"needs at least {_more_than_free(least_gb, job)}")
        # If that one does not fit, the next would take ten times as long. The user must ask for it.
        names = [stack.installed().solvers[0]]
    elif not _is_built(asked):
        raise EbleakError(
            f'this SLEPc was built without the solver "{asked}". Set matrix.solver = "slepc", '
            f'which takes "{stack.installed().solvers[0]}" here, or "auto"; or build SLEPc as '
            "docs/install.md says."
        )
    obstacles = {}
    for name in filter(_is_built, names):
        obstacles[name] = _obstacle(name, size, job, paired=paired)
        if not obstacles[name]:
            return name
    name = next(iter(obstacles))
    raise _out_of_reach(size, name, obstacles[name])


def dense_solve_gb(size: int) -> float:
    """Return the GB that a dense linear system of order `size` needs, on all ranks together."""
    return 2.1 * 8 * size**2 / 1e9  # The matrix is held twice while it is transposed.


def dense_solve_seconds(size: int, ranks: int, threads: int) -> float:
    """Return the seconds to factorise a matrix of order `size`, and to store the factor."""
    arithmetic = (1 + factor_parts(size) ** -2) * size**3
    return (2e-7 * size**2 + 1.75e-11 * arithmetic / threads) / ranks


def _factorises_on_one_rank(size: int, job: "Resources") -> bool:
    """Say whether a matrix too large for one rank or node must go there, for lack of ScaLAPACK."""
    if job.nodes == 1 and (job.ranks == 1 or size**2 <= INDEX_LIMIT):
        return False
    from ebleak.linalg import scalapack

    return not scalapack.is_available()


def choose_linear(
    asked: str, size: int, job: "Resources", *, iterative_gb: float, subject: str
) -> str:
    """Choose how a symmetric, positive definite system is solved.

    Parameters
    ----------
    asked
        "dense", "iterative", or "auto" for the first of those that fits.
    size
        The order of the system: twice the pixels of the patch.
    job
        The ranks, nodes and free memory.
    iterative_gb
        What the iterative solve needs on all ranks together.
    subject
        The system's name, for the error that is raised if it does not fit.

    Returns
    -------
    "dense" or "iterative".
    """
    nodes, ranks = (1, 1) if _factorises_on_one_rank(size, job) else (job.nodes, job.ranks)
    part = largest_part((size, size), block_side(size, ranks), ranks)
    needs = {"dense": dense_solve_gb(size) / nodes, "iterative": iterative_gb / job.nodes}
    for name in needs if asked == "auto" else (asked,):
        countable = name == "iterative" or part <= INDEX_LIMIT
        if needs[name] <= job.free_gb and countable:
            return name
    cure = "Solve it iteratively" if name == "dense" else "Use fewer coarse modes, or more memory"
    raise EbleakError(
        f"the {name} {subject} of {size} map values is out of reach: it needs {needs[name]:.3g} "
        f"GB on a node, where {job.free_gb:.3g} GB are free for it, and dense blocks have 32-bit "
        f"indices. {cure}."
    )
