//! What the guard says, once each, when it cannot do what `SAFETY.md` promises. A fallback that
//! costs only speed says nothing.

use crate::report::Caveat;

pub(super) static HANDLER_REPLACED: Caveat = Caveat::new(
    "another library has replaced the SIGSEGV handler, so messages are copied. Call guarded_mpi::reinstall_fault_handler() after it has loaded. \
     Until then, receives do not hold raw accesses, and a Shared view is not sent as of one moment.",
);

pub(super) static RECEIVE_WITH_ONE_VIEW: Caveat = Caveat::new(
    "a receive does not hold raw accesses, because its buffer could not be mapped twice: memfd_create is refused, or ulimit -f, -n or -v is too low. \
     Wait for such a receive before using a pointer into it. Safe code is still guarded.",
);

pub(super) static RECEIVE_NOT_CLOSED: Caveat = Caveat::new(
    "a receive does not hold raw accesses, because its pages could not be protected: GUARDED_MPI_MAPPING_BUDGET is spent, or the kernel refused. \
     Wait for such a receive before using a pointer into it. Safe code is still guarded.",
);

pub(super) static WRITERS_NOT_FROZEN: Caveat = Caveat::new(
    "a Shared view was not sent as of one moment, because the kernel refused to protect its pages: see vm.max_map_count. Each element is whole.",
);

pub(super) static ACCESS_NOT_DIVERTED: Caveat = Caveat::new(
    "an access waits for an operation instead of getting its own pages, because the kernel refused them: see ulimit -d and -v, vm.overcommit_memory and vm.max_map_count. \
     Ranks that wait for each other in this way stay blocked.",
);

pub(super) static SEND_NOT_WATCHED: Caveat = Caveat::new(
    "a send could not be protected and was copied, so the abort policy does not report writes to it. The message is intact.",
);
