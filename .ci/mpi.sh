# Sourced by the other scripts: installs what is missing, and selects an MPI.
#
# MPI is unset for the one on the PATH, or one of:
# openmpi mpich openmpi5 mpich5 intel intel-abi mvapich conda-openmpi conda-mpich.
# LAYER is unset for Open MPI's ob1, or one of its other point-to-point layers: ucx cm.
# Afterwards MPICC, MPIEXEC and CARGO_TARGET_DIR are set, and jobs stay on this machine.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cd "$root"
source "$root/.ci/install.sh"

has_libclang() {
    local folder folders
    [ -z "${LIBCLANG_PATH:-}" ] || return 0
    IFS=: read -ra folders <<<"${LD_LIBRARY_PATH:-}"
    for folder in /usr/lib/llvm-*/lib /usr/lib* "${folders[@]}"; do
        compgen -G "$folder/libclang.so*" >/dev/null && return
    done
    return 1
}

need_libclang() {
    local prefix=$root/target/tools/libclang
    if ! has_libclang && must_fetch "$prefix" libclang libclang-dev clang-devel clang clang-devel; then
        from_conda_forge "$prefix" 'libclang<23'
        export LIBCLANG_PATH=$prefix/lib
        # It comes without a compiler's own headers, such as stddef.h.
        export BINDGEN_EXTRA_CLANG_ARGS="-idirafter $(cc -print-file-name=include) ${BINDGEN_EXTRA_CLANG_ARGS:-}"
    fi
}

# memcheck needs the dynamic linker's symbols, which Debian keeps in another package.
use_libc_symbols() {
    local symbols=$root/target/tools/libc-symbols version libraries
    version=$(dpkg-query --show --showformat '${Version}' "libc6:$(dpkg --print-architecture)") &&
        from_apt "$symbols" "libc6-dbg=$version" || return 1
    # Outside /usr/lib/debug, valgrind looks for them only under a library's own path.
    libraries=$symbols$(dirname "$(realpath "$(cc -print-file-name=libc.so.6)")")
    mkdir -p "$libraries"
    ln -sf "$symbols"/usr/lib/debug/.build-id/*/*.debug "$libraries"
    export VALGRIND_OPTS="--extra-debuginfo-path=$symbols ${VALGRIND_OPTS:-}"
}

need_valgrind() {
    local prefix=$root/target/tools/valgrind
    if command -v valgrind >/dev/null || ! must_fetch "$prefix" valgrind valgrind valgrind valgrind valgrind; then
        return
    fi
    from_conda_forge "$prefix" valgrind
    export PATH=$PATH:$prefix/bin
    valgrind -q true &>/dev/null && return
    command -v dpkg >/dev/null && use_libc_symbols && valgrind -q true &>/dev/null && return
    echo "memcheck cannot start without the C library's symbols. Its test will run on valgrind's core alone." >&2
    export GUARDED_TEST_VALGRIND_TOOL=none
}

# An MPI's runtime can come with the wrapper, and without the headers.
can_compile_with() {
    "$1" -include mpi.h -E -x c /dev/null >/dev/null 2>&1
}

# Fedora and SUSE keep each MPI off the PATH.
find_mpicc() {
    can_compile_with mpicc && return
    for folder in /usr/lib64/openmpi/bin /usr/lib64/mpi/gcc/openmpi*/bin; do
        if [ -x "$folder/mpicc" ]; then
            export PATH="$folder:$PATH" LD_LIBRARY_PATH="$folder/../lib:$folder/../lib64:${LD_LIBRARY_PATH:-}"
            return
        fi
    done
    return 1
}

# Without the library path, a program would load the system's MPI and say nothing.
use_mpi_in() {
    export MPICC=$1/bin/mpicc MPIEXEC=$1/bin/mpiexec
    export PATH=$1/bin:$PATH LD_LIBRARY_PATH=$1/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
}

command -v cc >/dev/null || install_packages "A C compiler" build-essential gcc gcc gcc
need_libclang

openmpi_packages=("libopenmpi-dev openmpi-bin" openmpi-devel openmpi openmpi4-devel)
mpich_packages=("libmpich-dev mpich" mpich-devel mpich mpich-devel)
case "${MPI:-}" in
"")
    if [ -n "${MPICC:-}" ]; then
        command -v "$MPICC" >/dev/null || give_up "MPICC=$MPICC is no program. Unset it to have an MPI found or fetched."
    elif ! find_mpicc; then
        if must_fetch "$root/target/conda-mpich/install" MPI "${openmpi_packages[@]}"; then
            MPI=conda-mpich
        else
            find_mpicc
        fi
    fi
    ;;
openmpi)
    if ! can_compile_with mpicc.openmpi && must_fetch "$root/target/conda-openmpi/install" "Open MPI" "${openmpi_packages[@]}"; then
        MPI=conda-openmpi
    fi
    ;;
mpich)
    if ! can_compile_with mpicc.mpich && must_fetch "$root/target/conda-mpich/install" MPICH "${mpich_packages[@]}"; then
        MPI=conda-mpich
    fi
    ;;
esac

prefix=$root/target/${MPI:-}/install
case "${MPI:-}" in
"")
    export MPICC=${MPICC:-mpicc} MPIEXEC=${MPIEXEC:-mpiexec}
    ;;
openmpi | mpich) # Debian's, which install side by side
    export MPICC=mpicc.$MPI MPIEXEC=mpiexec.$MPI
    ;;
conda-openmpi | conda-mpich | mvapich)
    declare -A packages=([conda-openmpi]=openmpi=5 [conda-mpich]=mpich=5 [mvapich]=mvapich=4)
    from_conda_forge "$prefix" "${packages[$MPI]}"
    use_mpi_in "$prefix"
    export MPICH_CC=${MPICH_CC:-cc} OMPI_CC=${OMPI_CC:-cc} # The default is conda's compiler.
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
*)
    echo "MPI=$MPI is not one of: openmpi mpich openmpi5 mpich5 intel intel-abi mvapich conda-openmpi conda-mpich" >&2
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
