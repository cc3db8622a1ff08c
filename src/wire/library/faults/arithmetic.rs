//! Predefined operators that get integers wrong. That depends on the version, the build and the
//! processor, so each is tried out before its first use.
//!
//! - MPICH 4.0 hands reductions to its datatype engine, which compares unsigned values as signed.
//!   MPICH picks other algorithms for a program's operator, so the engine is switched off instead.
//! - The vector code of Open MPI 4.1 saturates 8- and 16-bit sums, and 4.1.2 to 4.1.4 compare
//!   `MPI_UNSIGNED_LONG` as signed. Its algorithms ask only whether an operator commutes, so one of
//!   ours can stand in on just the ranks that need it.

use std::ffi::{c_int, c_void};
use std::num::Wrapping;
use std::ops::Add;
use std::ptr;
use std::sync::OnceLock;

use mpi::ffi::{self, MPI_Datatype, MPI_Op};

use crate::error::{Result, ensure};
use crate::wire::errors::checked;
use crate::wire::library::{library, open_mpi};
use crate::wire::session::Permit;

type Callback = unsafe extern "C" fn(*mut c_void, *mut c_void, *mut c_int, *mut MPI_Datatype);

const SUM: usize = 0;
const MINIMUM: usize = 1;
const MAXIMUM: usize = 2;
const NAMES: [&str; 3] = ["sum", "minimum", "maximum"];

/// A predefined integer datatype, and what is known of the library's arithmetic on it.
#[derive(Debug)]
pub(in crate::wire) struct Integers {
    datatype: MPI_Datatype,
    name: String,
    width: usize,
    /// What each operator should do.
    callbacks: [Callback; 3],
    /// What does that.
    trusted: [OnceLock<MPI_Op>; 3],
}

impl Integers {
    /// For the integer datatype of this name, of `width` bytes.
    pub(in crate::wire) fn new(datatype: MPI_Datatype, name: &str, width: usize) -> Option<Self> {
        let is_unsigned = name.contains("UNSIGNED") || name.contains("UINT");
        let callbacks = match (width, is_unsigned) {
            _ if name == "MPI_CHAR" => callbacks::<std::ffi::c_char>(),
            (1, true) => callbacks::<u8>(),
            (1, false) => callbacks::<i8>(),
            (2, true) => callbacks::<u16>(),
            (2, false) => callbacks::<i16>(),
            (4, true) => callbacks::<u32>(),
            (4, false) => callbacks::<i32>(),
            (8, true) => callbacks::<u64>(),
            (8, false) => callbacks::<i64>(),
            _ => return None,
        };
        Some(Self { datatype, name: name.into(), width, callbacks, trusted: Default::default() })
    }

    /// An operator that does to these integers what the predefined `op` should.
    #[inline]
    pub(in crate::wire) fn trusted(&self, permit: &Permit, op: MPI_Op) -> Result<MPI_Op> {
        // SAFETY: the constants are never written.
        let suspects = unsafe { [ffi::RSMPI_SUM, ffi::RSMPI_MIN, ffi::RSMPI_MAX] };
        let Some(which) = suspects.iter().position(|&suspect| suspect == op) else { return Ok(op) };
        if let Some(&trusted) = self.trusted[which].get() {
            return Ok(trusted);
        }
        let trusted = self.choose(permit, op, which)?;
        Ok(*self.trusted[which].get_or_init(|| trusted))
    }

    #[cold]
    fn choose(&self, permit: &Permit, mut op: MPI_Op, which: usize) -> Result<MPI_Op> {
        let callback = self.callbacks[which];
        if self.agrees(permit, op, callback)? {
            return Ok(op);
        }
        if open_mpi::is_loaded() {
            // SAFETY: the permit allows the call. The operator is only used with this datatype.
            checked(|| unsafe { ffi::MPI_Op_create(Some(callback), true.into(), &mut op) })?;
            return Ok(op);
        }
        switch_off_engine_reductions(permit);
        ensure!(
            self.agrees(permit, op, callback)?,
            Unsupported,
            "{} gets the {} of {} wrong; use an `Operator::commutative` on every rank",
            library().name,
            NAMES[which],
            self.name
        );
        Ok(op)
    }

    /// Whether `op` and `callback` give the same results. Of scrambled bits, many sums overflow and
    /// many pairs differ in their top bit.
    fn agrees(&self, _: &Permit, op: MPI_Op, callback: Callback) -> Result<bool> {
        // Several of the widest vectors, and a remainder.
        const WORDS: usize = 67;
        let scramble = |word: usize| (word as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let mut earlier: [u64; WORDS] = std::array::from_fn(scramble);
        let mut theirs: [u64; WORDS] = std::array::from_fn(|word| scramble(word * word + 1));
        let mut ours = theirs;
        let mut count = (size_of_val(&earlier) / self.width) as c_int;
        let (earlier, mut datatype) = (earlier.as_mut_ptr().cast(), self.datatype);
        // SAFETY: the permit allows the call, and each array holds `count` of these integers.
        unsafe {
            let later = theirs.as_mut_ptr().cast();
            checked(|| ffi::MPI_Reduce_local(earlier, later, count, datatype, op))?;
            callback(earlier, ours.as_mut_ptr().cast(), &mut count, &mut datatype);
        }
        Ok(theirs == ours)
    }
}

/// Has MPICH reduce with its own loops from now on. Any other library lacks the setting.
fn switch_off_engine_reductions(_: &Permit) {
    const SUCCESS: c_int = ffi::MPI_SUCCESS as c_int;
    let (setting, off): (_, c_int) = (c"MPIR_CVAR_ENABLE_YAKSA_REDUCTION", 0);
    let (mut level, mut index, mut count, mut handle) = (0, 0, 0, ptr::null_mut());
    // SAFETY: the permit allows the calls, and the setting is one `int`. The tool interface is left
    // open, because closing it frees MPICH's table of settings.
    unsafe {
        if ffi::MPI_T_init_thread(ffi::RSMPI_THREAD_MULTIPLE, &mut level) == SUCCESS
            && ffi::MPI_T_cvar_get_index(setting.as_ptr(), &mut index) == SUCCESS
            && ffi::MPI_T_cvar_handle_alloc(index, ptr::null_mut(), &mut handle, &mut count)
                == SUCCESS
        {
            ffi::MPI_T_cvar_write(handle, (&raw const off).cast());
            ffi::MPI_T_cvar_handle_free(&mut handle);
        }
    }
}

fn callbacks<T: Copy + Ord>() -> [Callback; 3]
where
    Wrapping<T>: Add<Output = Wrapping<T>>,
{
    [combine::<T, SUM>, combine::<T, MINIMUM>, combine::<T, MAXIMUM>]
}

/// # Safety
/// `earlier` and `later` must each be `count` integers `T`, which need not be aligned.
unsafe extern "C" fn combine<T: Copy + Ord, const WHICH: usize>(
    earlier: *mut c_void,
    later: *mut c_void,
    count: *mut c_int,
    _: *mut MPI_Datatype,
) where
    Wrapping<T>: Add<Output = Wrapping<T>>,
{
    let (earlier, later) = (earlier.cast::<T>(), later.cast::<T>());
    // SAFETY: the caller's promise.
    unsafe {
        for index in 0..*count as usize {
            let (a, b) = (earlier.add(index).read_unaligned(), later.add(index).read_unaligned());
            later.add(index).write_unaligned(match WHICH {
                SUM => (Wrapping(a) + Wrapping(b)).0,
                MINIMUM => a.min(b),
                _ => a.max(b),
            });
        }
    }
}
