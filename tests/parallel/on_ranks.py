"""Run under mpirun by test_ranks.py."""

import os
import sys

from mpi4py import MPI

from ebleak.errors import EbleakError
from ebleak.parallel.cores import limit_threads
from ebleak.parallel.failure import whole_job


def algebra(comm):
    import numpy as np

    from ebleak.parallel import blocks
    from ebleak.solvers import cholesky

    blocks.MESSAGE_BYTES, cholesky.PANEL = 64, 3  # Every transfer now takes many messages.
    rng = np.random.default_rng(0)
    for rows, columns in [(2, 7), (11, 4), (20, 20)]:
        whole = rng.standard_normal((rows, columns))
        local = whole[blocks.share(rows, comm)]
        assert np.array_equal(blocks.transpose(local, comm), whole.T[blocks.share(columns, comm)])
        assert np.array_equal(blocks.gather(local, comm), whole[: 0 if comm.rank else rows])
        assert np.allclose(blocks.total(whole, comm), comm.size * whole)
        summed = blocks.apply_summed(lambda maps: (comm.rank + 1) * maps, local, comm)
        assert np.allclose(summed, 6 * local)

    matrix = whole @ whole.T + np.eye(20)
    upper, factor = np.linalg.cholesky(matrix).T, matrix[blocks.share(20, comm)]
    cholesky.factorise(factor, comm)
    for transposed in (False, True):
        vectors = whole[: 2 * comm.rank].copy()
        cholesky.divide(vectors, factor, comm, transposed=transposed)
        assert np.allclose(vectors @ (upper.T if transposed else upper), whole[: 2 * comm.rank])
    print("checked")


def main(task, comm):
    limit_threads(comm)
    if task == "algebra":
        algebra(comm)
    elif task == "threads":
        import numpy  # noqa: F401
        from threadpoolctl import threadpool_info

        print(
            f"{max(pool['num_threads'] for pool in threadpool_info())} {os.cpu_count()}\n", end=""
        )
    elif comm.rank == 1:
        raise ZeroDivisionError if task == "bug" else EbleakError("a cause and a cure")
    comm.Barrier()


if __name__ == "__main__":
    with whole_job(MPI.COMM_WORLD):
        main(sys.argv[1], MPI.COMM_WORLD)
