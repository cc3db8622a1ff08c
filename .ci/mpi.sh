# Sourced by the other scripts: installs what is missing, and selects an MPI.
#
# MPI is unset for the one on the PATH, or one of: openmpi mpich openmpi5 mpich5 intel intel-abi mvapich.
# LAYER is unset for Open MPI's ob1, or one of its other point-to-point layers: ucx cm.
# Afterwards MPICC, MPIEXEC and CARGO_TARGET_DIR are set, and jobs stay on this machine.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cd "$root"

# install WHAT APT-PACKAGES DNF-PACKAGES PACMAN-PACKAGES ZYPPER-PACKAGES
install_packages() {
    local command
    if command -v apt-get >/dev/null; then
        command="apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $2"
    elif command -v dnf >/dev/null; then
        command="dnf install -y $3"
    elif command -v pacman >/dev/null; then
        command="pacman -S --needed --noconfirm $4"
    elif command -v zypper >/dev/null; then
        command="zypper --non-interactive install $5"
    else
        echo "$1 is missing. Install it (on Debian: $2) and try again." >&2
        exit 1
    fi
    if [ "$(id -u)" = 0 ]; then
        echo "$1 is missing. Installing it with: $command" >&2
        sh -c "$command" >&2
    elif sudo -n true 2>/dev/null; then
        echo "$1 is missing. Installing it with: sudo sh -c '$command'" >&2
        sudo sh -c "$command" >&2
    else
        echo "$1 is missing. Install it, and try again:" >&2
        echo "  sudo sh -c '$command'" >&2
        exit 1
    fi
}

has_libclang() {
    [ -n "${LIBCLANG_PATH:-}" ] ||
        compgen -G '/usr/lib/llvm-*/lib/libclang.so*' >/dev/null ||
        compgen -G '/usr/lib*/libclang.so*' >/dev/null
}

# Fedora and SUSE keep each MPI off the PATH.
find_mpicc() {
    command -v "${MPICC:-mpicc}" >/dev/null && return
    for folder in /usr/lib64/openmpi/bin /usr/lib64/mpi/gcc/openmpi*/bin; do
        if [ -x "$folder/mpicc" ]; then
            export PATH="$folder:$PATH" LD_LIBRARY_PATH="$folder/../lib:$folder/../lib64:${LD_LIBRARY_PATH:-}"
            return
        fi
    done
    return 1
}

install_openmpi() {
    install_packages "Open MPI" "libopenmpi-dev openmpi-bin" openmpi-devel openmpi openmpi4-devel
}

# from_pypi PREFIX REQUIREMENT...: installs wheels in PREFIX, unless they are there. It needs no root.
from_pypi() {
    local prefix=$1
    shift
    is_installed "$prefix" "$@" && return
    python3 -c 'import ensurepip' 2>/dev/null || install_packages "Python's venv" python3-venv python3 python python3
    echo "Installing $* from PyPI into $prefix" >&2
    python3 -m venv --clear "$prefix"
    "$prefix/bin/pip" install --quiet "$@" >&2
    note_installed "$prefix" "$@"
}

# from_conda_forge PREFIX PACKAGE...: the same for conda-forge's packages. Without a conda on the
# PATH, it fetches rattler, which is the conda project's installer as a wheel.
from_conda_forge() {
    local prefix=$1 conda
    shift
    is_installed "$prefix" "$@" && return
    echo "Installing $* from conda-forge into $prefix" >&2
    rm -rf "$prefix"
    if conda=$(command -v micromamba || command -v mamba || command -v conda); then
        "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "$@" >&2
    else
        from_pypi "$root/target/rattler" 'py-rattler>=0.28,<0.29'
        "$root/target/rattler/bin/python" "$root/.ci/conda-forge.py" "$prefix" "$@" >&2
    fi
    note_installed "$prefix" "$@"
}

# The note is written last, so an installation that was cut short is made again. It names the
# prefix, because an installation does not work once it has been moved.
note_installed() {
    echo "$*" >"$1/.installed"
}

is_installed() {
    [ "$(cat "$1/.installed" 2>/dev/null)" = "$*" ]
}

# Without the library path, a program would load the system's MPI and say nothing.
use_mpi_in() {
    export MPICC=$1/bin/mpicc MPIEXEC=$1/bin/mpiexec
    export PATH=$1/bin:$PATH LD_LIBRARY_PATH=$1/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
}

command -v cc >/dev/null || install_packages "A C compiler" build-essential gcc gcc gcc
has_libclang || install_packages libclang libclang-dev clang-devel clang clang-devel

prefix=$root/target/${MPI:-}/install
case "${MPI:-}" in
"")
    find_mpicc || { install_openmpi && find_mpicc; }
    export MPICC=${MPICC:-mpicc} MPIEXEC=${MPIEXEC:-mpiexec}
    ;;
openmpi | mpich) # Debian's, which install side by side
    export MPICC=mpicc.$MPI MPIEXEC=mpiexec.$MPI
    if ! command -v "$MPICC" >/dev/null || ! "$MPICC" -include mpi.h -E -x c /dev/null >/dev/null 2>&1; then
        if [ "$MPI" = openmpi ]; then
            install_openmpi
        else
            install_packages MPICH "libmpich-dev mpich" mpich-devel mpich mpich-devel
        fi
    fi
    ;;
openmpi5 | mpich5)
    from_pypi "$prefix" "${MPI%5}>=5,<6"
    use_mpi_in "$prefix"
    ;;
intel | intel-abi) # The second is built for MPI 5's standard ABI.
    prefix=$root/target/intel/install
    from_pypi "$prefix" 'impi_rt==2021.18.*' 'impi_devel==2021.18.*'
    use_mpi_in "$prefix"
    export I_MPI_ROOT=$prefix
    if [ "$MPI" = intel-abi ]; then
        # rsmpi takes MPICC as one word, and does not pass its definitions on to bindgen.
        export MPICC=$root/.ci/mpicc-abi BINDGEN_EXTRA_CLANG_ARGS="-DMPI_ABI ${BINDGEN_EXTRA_CLANG_ARGS:-}"
    fi
    ;;
mvapich)
    from_conda_forge "$prefix" 'mvapich=4'
    use_mpi_in "$prefix"
    export MPICH_CC=${MPICH_CC:-cc} # The default is conda's compiler.
    ;;
*)
    echo "MPI=$MPI is not one of: openmpi mpich openmpi5 mpich5 intel intel-abi mvapich" >&2
    exit 1
    ;;
esac

# mpi-sys does not rebuild when MPICC changes, so each MPI has a target folder of its own.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target}${MPI:+/$MPI}

is_hydra() {
    $MPIEXEC --version 2>&1 | grep -E 'HYDRA|Intel' >/dev/null
}

# Open MPI is given only the one layer, so a job fails rather than fall back to another.
case "${LAYER:-}" in
"" | ob1) ;;
ucx) # Over shared memory. Unless told `any`, Open MPI uses UCX only with a Mellanox card.
    export OMPI_MCA_pml=ucx OMPI_MCA_pml_ucx_tls=any OMPI_MCA_pml_ucx_devices=any UCX_TLS=sm,self
    ;;
cm) # On libfabric, over loopback TCP.
    export OMPI_MCA_pml=cm OMPI_MCA_mtl=ofi OMPI_MCA_mtl_ofi_provider_include='tcp;ofi_rxm'
    export FI_PROVIDER='tcp;ofi_rxm' FI_TCP_IFACE=lo
    # Without these, libfabric 1.17 hangs after a truncated message, and a matched probe of one
    # that it has split fails or hangs. Plain C programs do too.
    export FI_OFI_RXM_ENABLE_DYN_RBUF=0 FI_OFI_RXM_SAR_LIMIT=16384
    ;;
*)
    echo "LAYER=$LAYER is not one of: ob1 ucx cm" >&2
    exit 1
    ;;
esac
if [ -n "${LAYER:-}" ] && is_hydra; then
    echo "LAYER=$LAYER is a layer of Open MPI, and $MPIEXEC is not Open MPI's. Use MPI=openmpi." >&2
    exit 1
fi

while IFS='=' read -r name value; do
    [ -n "${!name+set}" ] || export "$name=$value"
done < <(grep -v '^#' "$root/tests/local-mpi.env")

# launch RANKS PROGRAM [ARGUMENTS]
launch() {
    if is_hydra; then
        $MPIEXEC -hosts 127.0.0.1 -n "$@"
    else
        $MPIEXEC -n "$@"
    fi
}
