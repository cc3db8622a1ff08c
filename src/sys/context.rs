//! The registers of a faulting thread: the only code that depends on the processor.

use nix::libc::ucontext_t;

#[cfg(target_arch = "x86_64")]
mod arch {
    use nix::libc::{REG_EFL, REG_ERR, REG_RDI, REG_RIP, REG_RSP, ucontext_t};

    const WRITE_FAULT: i64 = 1 << 1;
    const DIRECTION_FLAG: i64 = 1 << 10;

    pub(super) fn is_write(context: &ucontext_t) -> Option<bool> {
        Some(context.uc_mcontext.gregs[REG_ERR as usize] & WRITE_FAULT != 0)
    }

    /// Realigns the stack, keeps it walkable, and calls the function in `rdi`.
    #[unsafe(naked)]
    extern "C" fn trampoline() -> ! {
        std::arch::naked_asm!(
            ".cfi_startproc",
            "push rbp",
            ".cfi_def_cfa_offset 16",
            ".cfi_offset rbp, -16",
            "mov rbp, rsp",
            ".cfi_def_cfa_register rbp",
            "and rsp, -16",
            "call rdi",
            "ud2",
            ".cfi_endproc",
        )
    }

    pub(super) unsafe fn continue_in(
        context: &mut ucontext_t,
        function: extern "C" fn() -> !,
    ) -> bool {
        let registers = &mut context.uc_mcontext.gregs;
        registers[REG_RSP as usize] -= 8;
        let return_address =
            std::ptr::with_exposed_provenance_mut::<i64>(registers[REG_RSP as usize] as usize);
        // SAFETY: the word is in the red zone of a frame that never resumes. Unwinders look one
        // byte before a return address, hence the `+ 1`.
        unsafe { return_address.write_unaligned(registers[REG_RIP as usize] + 1) };
        registers[REG_RDI as usize] = function as usize as i64;
        registers[REG_RIP as usize] = trampoline as *const () as usize as i64;
        registers[REG_EFL as usize] &= !DIRECTION_FLAG;
        true
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod arch {
    use nix::libc::ucontext_t;

    pub(super) fn is_write(_: &ucontext_t) -> Option<bool> {
        None
    }

    pub(super) unsafe fn continue_in(_: &mut ucontext_t, _: extern "C" fn() -> !) -> bool {
        false
    }
}

/// Whether the access was a write, where the processor says.
pub(super) fn is_write(context: &ucontext_t) -> Option<bool> {
    arch::is_write(context)
}

/// Makes the thread leave the handler for `function`, as if the faulting instruction had called
/// it, so that `function` can take a backtrace. Returns `false` where that is not supported.
///
/// # Safety
/// `context` must be the one that the kernel gave to the running handler.
pub(super) unsafe fn continue_in(context: &mut ucontext_t, function: extern "C" fn() -> !) -> bool {
    // SAFETY: the caller's promise.
    unsafe { arch::continue_in(context, function) }
}
