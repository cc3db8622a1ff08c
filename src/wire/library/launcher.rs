//! Launchers that crash or hang if a rank ends the job while another is in `MPI_Finalize`. They do
//! so for plain C too. Nothing here calls MPI.

use std::env;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

/// Whether the launcher can deadlock on `MPI_Abort`, yet ends the job for a rank that exits. Open
/// MPI 5's does.
pub(in crate::wire) fn mishandles_abort() -> bool {
    env::var_os("PRTE_LAUNCHED").is_some()
}

/// Under Open MPI 4's launcher, keeps this rank's connection to it open until the other ranks have
/// been killed.
///
/// A finalizing rank waits in a barrier of the launcher's PMIx server. If the server loses the last
/// rank that has not reached the barrier and, just afterwards, one that has, it crashes or hangs as
/// it shuts down. This rank never reaches the barrier, so it must be the last to be lost.
pub(in crate::wire) fn stay_connected() {
    /// The launcher takes up to two to kill the ranks.
    const SECONDS: &str = "5";
    let Some(connection) = env::var_os("OMPI_MCA_orte_launch").and_then(|_| connection()) else {
        return;
    };
    // The launcher kills each rank's process group, and waits for its output to be closed.
    let mut holder = Command::new("sleep");
    holder.arg(SECONDS).process_group(0).stdout(Stdio::null()).stderr(Stdio::null());
    // Without it, the job ends as a C program's does.
    let _ = holder.stdin(connection).spawn();
}

/// A copy of the socket that leads to the PMIx server.
fn connection() -> Option<OwnedFd> {
    let uri = env::var("PMIX_SERVER_URI2").ok()?;
    let server: SocketAddr = uri.rsplit_once("://")?.1.parse().ok()?;
    std::fs::read_dir("/proc/self/fd").ok()?.flatten().find_map(|entry| {
        entry.path().read_link().ok()?.to_str()?.starts_with("socket:").then_some(())?;
        let number = entry.file_name().to_str()?.parse().ok()?;
        // SAFETY: it is only duplicated. If another thread has just closed it, that fails, or gives
        // a descriptor that is not connected to the server.
        let copy = unsafe { BorrowedFd::borrow_raw(number) }.try_clone_to_owned().ok()?;
        let socket = TcpStream::from(copy);
        (socket.peer_addr().ok()? == server).then(|| socket.into())
    })
}
