# Sourced in the guest with ucx, cm or mpich as its argument: makes jobs use rxe0 and nothing else.

export OMPI_MCA_btl=self OMPI_MCA_osc=^ucx
# The guest has no graphics card to look for.
export HWLOC_COMPONENTS=-gl,-opencl

# GID 1 is the device's IPv4 address. UCX hangs on software RoCE if it checks the GID of a datagram.
export UCX_TLS=rc_verbs,ud_verbs,self UCX_NET_DEVICES=rxe0:1 UCX_IB_GID_INDEX=1
export UCX_UD_VERBS_ETH_DGID_CHECK=n UCX_WARN_UNUSED_ENV_VARS=n
# On so slow a device UCX may choose to copy, and then it never registers our pages.
export UCX_RNDV_THRESH=16k UCX_RNDV_SCHEME=get_zcopy

# libfabric does not start with its default queue sizes, and hangs or crashes on the messages that
# it splits. Plain C programs fail in the same way.
export FI_PROVIDER='verbs;ofi_rxm' FI_UNIVERSE_SIZE=4 FI_OFI_RXM_SAR_LIMIT=16384
export FI_OFI_RXM_MSG_RX_SIZE=32 FI_OFI_RXM_MSG_TX_SIZE=32

case $1 in
ucx)
    export MPIEXEC=mpiexec.openmpi OMPI_MCA_pml=ucx OMPI_MCA_pml_ucx_tls=any OMPI_MCA_pml_ucx_devices=any
    ;;
cm)
    export MPIEXEC=mpiexec.openmpi OMPI_MCA_pml=cm OMPI_MCA_mtl=ofi OMPI_MCA_mtl_ofi_provider_include=$FI_PROVIDER
    ;;
mpich) # Debian's is built on UCX. NOLOCAL keeps it off any shared memory of its own.
    export MPIEXEC=mpiexec.mpich MPIR_CVAR_NOLOCAL=1
    ;;
esac
