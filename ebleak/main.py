"""The MPI driver: `srun python -m ebleak.main CONFIG --out DIR` is `ebleak run`."""

import sys

from ebleak.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
