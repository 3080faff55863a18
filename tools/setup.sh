#!/usr/bin/env bash
# Install ebleak and all that it needs into a virtual environment, on Debian.
# Usage: tools/setup.sh [VENV]     (default .venv). Each step is skipped when it is done already.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
venv=$(realpath -m "${1:-$root/.venv}")
python=$venv/bin/python
pymaster_version=3.0.1
packages=(
    python3-petsc4py python3-slepc4py python3-mpi4py python3-venv python3-dev
    openmpi-bin libopenmpi-dev libscalapack-openmpi-dev libopenblas-dev
    build-essential gfortran autoconf automake libtool
    libgsl-dev libfftw3-dev libcfitsio-dev libchealpix-dev
    libelpa-dev libpetsc-real-dev patchelf
)

fail() {
    echo "setup: $*" >&2
    exit 1
}

install_system_packages() {
    command -v dpkg-query >/dev/null ||
        fail "this script needs Debian's apt. On other systems follow docs/install.md."
    local missing=() sudo=() package
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "setup: about to install these system packages: ${missing[*]}"
    if ((EUID != 0)); then
        command -v sudo >/dev/null ||
            fail "sudo is not installed. Have root install the packages above, then run this again."
        sudo=(sudo)
    fi
    "${sudo[@]}" apt-get update
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y --no-install-recommends "${missing[@]}"
}

# Debian's petsc4py and slepc4py live outside Python's path, and are found through PETSC_DIR
# and SLEPC_DIR. Naming their folders in the environment spares users both variables.
link_petsc() {
    local site folder name
    site=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    for name in petsc slepc; do
        folder=$(compgen -G "/usr/lib/${name}dir/${name}3.*/*-real/lib/python3/dist-packages" |
            sort -V | tail -n 1) || fail "Debian's python3-${name}4py is not where it should be."
        echo "$folder"
    done >"$site/ebleak-petsc.pth"
}

# The system's petsc4py only loads with the major version of numpy that it was built against.
hold_numpy() {
    local major
    major=$(/usr/bin/python3 -I -c 'import numpy; print(numpy.__version__.split(".")[0])')
    echo "numpy<$((major + 1))" >"$venv/constraints.txt"
}

# pymaster has no wheel, and its build downloads chealpix unless it finds one in _deps.
# Debian's static chealpix is not position-independent, so the shared one stands in for it.
install_pymaster() {
    "$python" -m pip show --quiet pymaster 2>/dev/null && return 0
    echo "setup: building NaMaster (about a minute)"
    local build=$venv/build
    rm -rf "$build"
    "$python" -m pip download --quiet --no-deps --no-binary pymaster --dest "$build" \
        "pymaster==$pymaster_version"
    tar -xzf "$build"/pymaster-*.tar.gz -C "$build" --strip-components 1
    mkdir -p "$build/_deps/lib"
    ln -s "$(gcc -print-file-name=libchealpix.so)" "$build/_deps/lib/libchealpix.a"
    "$python" -m pip install --quiet --constraint "$venv/constraints.txt" "$build"
    rm -rf "$build"
}

# Debian's SLEPc lacks ELPA, so the same version is built again, against Debian's PETSc. The
# environment gets its own copy of Debian's slepc4py, which is pointed at the new library.
install_slepc_with_elpa() (
    set -e
    site=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    system=$(grep slepcdir "$site/ebleak-petsc.pth")
    petsc=$(grep petscdir "$site/ebleak-petsc.pth")
    version=$(PYTHONPATH=$system "$python" -c 'import slepc4py; print(slepc4py.__version__)')
    prefix=$venv/slepc-$version
    rm -rf "$site/slepc4py"
    if [[ ! -e $prefix/built ]]; then
        echo "setup: building SLEPc $version with ELPA (about two minutes)"
        build=$(mktemp -d)
        trap 'rm -rf "$build"' EXIT
        export PETSC_DIR=${petsc%/lib/python3/*} SLEPC_DIR=$build CPATH=/usr/include/elpa
        unset PETSC_ARCH MAKEFLAGS
        cd "$build"
        {
            "$python" -m pip download --no-deps --no-build-isolation --no-binary slepc \
                "slepc==$version"
            tar -xzf slepc-*.tar.gz --strip-components 1
            sed -i 's/^clean::/clean:/' makefile # It clashes with the rules of Debian's PETSc.
            "$python" configure --prefix="$prefix" --with-elpa --with-elpa-lib=-lelpa
            make MAKE_NP="$(nproc)"
            make install
        } >"$venv/slepc-build.log" 2>&1
        touch "$prefix/built"
    fi
    cp -rL "$system/slepc4py" "$prefix/"
    module=$(compgen -G "$prefix/slepc4py/lib/SLEPc*.so")
    patchelf --replace-needed "$(patchelf --print-needed "$module" | grep slepc)" \
        "$prefix/lib/libslepc.so" "$module"
    mv "$prefix/slepc4py" "$site/"
)

install_system_packages "${packages[@]}"
# SLEPc's build needs a script from a package whose name holds PETSc's version.
petsc_version=$(dpkg-query -W -f '${Version}' libpetsc-real-dev | cut -d . -f 1,2)
install_system_packages "libpetsc$petsc_version-dev-examples"

stamp=$({ echo "$root"; /usr/bin/python3 -V; cat "$0" "$root/setup.cfg"; } | sha256sum)
if [[ -x $python && $(cat "$venv/ebleak-setup" 2>/dev/null) == "$stamp" ]]; then
    echo "setup: $venv is up to date"
    exit 0
fi

echo "setup: installing Python packages into $venv"
# The python3 first on PATH may be another build, which cannot see Debian's petsc4py.
/usr/bin/python3 -m venv --system-site-packages "$venv"
link_petsc
hold_numpy
install_pymaster
"$python" -m pip install --quiet --constraint "$venv/constraints.txt" --editable "${root}[dev]"
# In a condition the function would run on past an error, so its status is read afterwards.
set +e
install_slepc_with_elpa
built=$?
set -e
if ((built != 0)); then
    echo "setup: warning: SLEPc could not be built with ELPA; $venv/slepc-build.log says why." \
        'Every matrix.solver but "elpa" works. Delete the environment to try again.' >&2
fi
"$python" -c 'import slepc4py.SLEPc, pymaster' || fail "the installed libraries do not load."
echo "$stamp" >"$venv/ebleak-setup"
echo "setup: done"
