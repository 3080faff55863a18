"""Run under mpirun by test_eigenmodes.py: FOLDER REGULARISER SOLVERS."""

import sys

from mpi4py import MPI

from ebleak.parallel.cores import limit_threads


def main(folder, regulariser, solvers):
    comm = MPI.COMM_WORLD
    limit_threads(comm)
    import numpy as np

    from ebleak.parallel.blocks import share
    from ebleak.separation.eigenmodes import Covariances, find_modes

    whole = np.load(f"{folder}/e.npy")
    for solver in solvers.split(","):
        rows = Covariances(whole[share(len(whole), comm, unit=2)])
        modes = find_modes(rows, comm, solver=solver, regulariser=float(regulariser))
        if comm.rank == 0:
            values = modes.eigenvalues[: modes.kept]
            np.savez(f"{folder}/{solver}.npz", values=values, vectors=modes.vectors)


if __name__ == "__main__":
    main(*sys.argv[1:])
