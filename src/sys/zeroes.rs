//! Tells whether fresh pages already hold copies of a value.

use nix::libc;

use super::limits::is_under_valgrind;

/// Whether every byte of `value` is zero. Padding counts, with whatever it happens to hold.
pub(crate) fn is_all_zeroes<T: Copy>(value: &T) -> bool {
    static ZEROES: [u8; 256] = [0; 256];
    // It would report a branch on padding.
    if is_under_valgrind() {
        return false;
    }
    // Rust may not read padding, so C does. The volatile read keeps the compiler from replacing
    // the call with loads of its own.
    let memcmp: unsafe extern "C" fn(_, _, _) -> _ = libc::memcmp;
    // SAFETY: it reads a local variable.
    let memcmp = unsafe { (&raw const memcmp).read_volatile() };
    (0..size_of::<T>()).step_by(ZEROES.len()).all(|offset| {
        let len = ZEROES.len().min(size_of::<T>() - offset);
        // SAFETY: both have `len` bytes there.
        unsafe {
            let bytes = std::ptr::from_ref(value).byte_add(offset);
            memcmp(bytes.cast(), ZEROES.as_ptr().cast(), len) == 0
        }
    })
}
