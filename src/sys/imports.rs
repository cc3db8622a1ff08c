//! Redirects the calls that the program and its libraries make to a function of another library.
//!
//! Such a call goes through a word that the loader has filled in. Changing that word costs nothing
//! until it is done, and needs no rebuild.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::{ptr, slice};

use nix::libc::{self, Elf64_Sym, PT_DYNAMIC, dl_phdr_info};
use region::Protection;

const DT_PLTRELSZ: u64 = 2;
const DT_STRTAB: u64 = 5;
const DT_SYMTAB: u64 = 6;
const DT_RELA: u64 = 7;
const DT_RELASZ: u64 = 8;
const DT_JMPREL: u64 = 23;

/// The name of a function, and the address of the one that is to be called instead.
pub(crate) type Redirection = (&'static CStr, usize);

/// `Elf64_Rela`.
#[repr(C)]
struct Relocation {
    offset: u64,
    symbol_and_kind: u64,
    addend: i64,
}

/// Applies to the objects that are loaded now, but for those that define the function themselves.
///
/// # Safety
/// Each replacement must have the signature of its function, and keep that function's contract.
pub(crate) unsafe fn redirect(mut redirections: &[Redirection]) {
    unsafe extern "C" fn visit(object: *mut dl_phdr_info, _: usize, data: *mut c_void) -> c_int {
        // SAFETY: the loader describes a loaded object, and `data` is the argument below.
        unsafe { redirect_in(&*object, *data.cast::<&[Redirection]>()) };
        0
    }
    // SAFETY: the callback has that signature, and the caller's promise.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut redirections).cast()) };
}

/// # Safety
/// As for `redirect`, and `object` must be loaded.
unsafe fn redirect_in(object: &dl_phdr_info, redirections: &[Redirection]) -> Option<()> {
    let base = object.dlpi_addr as usize;
    // SAFETY: these are the tables of a loaded object, as ELF lays them out. The dynamic section
    // ends with a tag of 0, and a relocation that names a function is of an aligned word.
    unsafe {
        let headers = slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into());
        let dynamic = headers.iter().find(|header| header.p_type == PT_DYNAMIC)?;
        let dynamic = ptr::with_exposed_provenance::<[u64; 2]>(base + dynamic.p_vaddr as usize);
        let value = |wanted: u64| {
            let entries = (0..).map(|index| *dynamic.add(index)).take_while(|[tag, _]| *tag != 0);
            entries.filter(|[tag, _]| *tag == wanted).map(|[_, value]| value as usize).next()
        };
        // Some loaders add the base to these, and some do not.
        let table = |tag: u64| {
            let address = value(tag).map(|value| if value < base { base + value } else { value });
            address.map(ptr::with_exposed_provenance::<c_char>)
        };
        let (names, symbols) = (table(DT_STRTAB)?, table(DT_SYMTAB)?.cast::<Elf64_Sym>());
        for (start, bytes) in [(DT_RELA, DT_RELASZ), (DT_JMPREL, DT_PLTRELSZ)] {
            let Some((start, bytes)) = table(start).zip(value(bytes)) else { continue };
            let count = bytes / size_of::<Relocation>();
            for relocation in slice::from_raw_parts(start.cast::<Relocation>(), count) {
                let symbol = &*symbols.add((relocation.symbol_and_kind >> 32) as usize);
                // One with a value is defined here, or has a stub here that stands for its address.
                if symbol.st_value != 0 || symbol.st_name == 0 || relocation.addend != 0 {
                    continue;
                }
                let name = CStr::from_ptr(names.add(symbol.st_name as usize));
                if let Some((_, target)) = redirections.iter().find(|(known, _)| *known == name) {
                    store(base + relocation.offset as usize, *target);
                }
            }
        }
    }
    Some(())
}

/// Writes a word that the loader may have made read-only.
///
/// # Safety
/// It must be one through which a function is called, and `target` a replacement for that.
unsafe fn store(address: usize, target: usize) {
    let word = ptr::with_exposed_provenance_mut::<usize>(address);
    // SAFETY: the caller's promise. The page holds no code, and gets its protection back.
    unsafe {
        let opened = region::protect_with_handle(word, size_of::<usize>(), Protection::READ_WRITE);
        if let Ok(_until_written) = opened {
            word.write_volatile(target);
        }
    }
}

/// The name of the function that starts at `address`, in a library that stays loaded.
pub(crate) fn symbol_at(address: usize) -> Option<&'static CStr> {
    // SAFETY: the record is plain pointers, and the address is only looked up. A name that is
    // found is a C string of that library.
    unsafe {
        let mut found: libc::Dl_info = std::mem::zeroed();
        let is_known = libc::dladdr(ptr::without_provenance(address), &mut found) != 0;
        (is_known && found.dli_saddr.addr() == address && !found.dli_sname.is_null())
            .then(|| CStr::from_ptr(found.dli_sname))
    }
}
