#!/bin/bash
# Build ebleak's environment on a Perlmutter login node:   bash jobs/perlmutter_setup.sh ACCOUNT
# Run it in the checkout. It has not been run on Perlmutter.
set -euo pipefail
account=${1:?usage: bash jobs/perlmutter_setup.sh ACCOUNT}
# shellcheck source=jobs/perlmutter_env.sh
source jobs/perlmutter_env.sh

# conda supplies NaMaster with its C libraries. All that uses MPI is built against Cray MPICH.
conda create --yes --prefix "$EBLEAK_VENV" --channel conda-forge python=3.12 pip namaster patchelf
MPICC="cc -shared" python -m pip install --no-cache-dir --no-binary=mpi4py mpi4py
# Cray's compiler wrappers link LibSci, which holds BLAS, LAPACK and ScaLAPACK.
# The builds of PETSc and SLEPc take them from these variables, and refuse --with-cc.
export MPICC=cc MPICXX=CC MPIFORT=ftn
PETSC_CONFIGURE_OPTIONS="--with-scalapack=1 --with-debugging=0" python -m pip install petsc petsc4py
SLEPC_CONFIGURE_OPTIONS="--download-elpa" python -m pip install slepc slepc4py
python -m pip install .

srun --account="$account" --constraint=cpu --qos=debug --nodes=1 --ntasks=2 --time=00:10:00 \
    python -m ebleak.main configs/demo.toml --out "$SCRATCH/ebleak/demo"
