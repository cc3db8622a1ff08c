# Sourced by the other scripts: installs what is missing, and selects an MPI.
#
# MPI is unset for the one on the PATH, or one of: openmpi mpich openmpi5 mpich5.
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

command -v cc >/dev/null || install_packages "A C compiler" build-essential gcc gcc gcc
has_libclang || install_packages libclang libclang-dev clang-devel clang clang-devel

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
openmpi5 | mpich5) # PyPI's wheels
    prefix=$root/target/$MPI/install
    if [ ! -x "$prefix/bin/mpiexec" ]; then
        python3 -c 'import ensurepip' 2>/dev/null || install_packages "Python's venv" python3-venv python3 python python3
        echo "Installing ${MPI%5} 5 from PyPI into $prefix" >&2
        python3 -m venv "$prefix"
        "$prefix/bin/pip" install --quiet "${MPI%5}>=5,<6"
    fi
    export MPICC=$prefix/bin/mpicc MPIEXEC=$prefix/bin/mpiexec
    export PATH=$prefix/bin:$PATH LD_LIBRARY_PATH=$prefix/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
    ;;
*)
    echo "MPI=$MPI is not one of: openmpi mpich openmpi5 mpich5" >&2
    exit 1
    ;;
esac

# mpi-sys does not rebuild when MPICC changes, so each MPI has a target folder of its own.
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target}${MPI:+/$MPI}

is_hydra() {
    $MPIEXEC --version 2>&1 | grep HYDRA >/dev/null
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
    echo "LAYER=$LAYER is a layer of Open MPI, and $MPIEXEC is MPICH's. Use MPI=openmpi." >&2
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
