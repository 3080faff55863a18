# shellcheck shell=bash
# The environment of the Perlmutter scripts. Written from NERSC's conventions, and not run there.
module load PrgEnv-gnu cpu python cray-fftw
export EBLEAK_VENV=${EBLEAK_VENV:-$SCRATCH/ebleak-venv}
export PATH="$EBLEAK_VENV/bin:$PATH"
export MPI4PY_RC_RECV_MPROBE=False FI_CXI_OPTIMIZED_MRS=false HDF5_USE_FILE_LOCKING=FALSE
# With either set, OpenMP pins the main thread, and ducc0 and OpenBLAS then see one core.
unset OMP_PLACES OMP_PROC_BIND
export NUMBA_CACHE_DIR=$SCRATCH/ebleak-cache MPLCONFIGDIR=$SCRATCH/ebleak-cache
