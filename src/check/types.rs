//! What the check knows of a datatype: its signature, and how to take a sample of a message.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_int};
use std::sync::Mutex;
use std::{ptr, slice};

use mpi::ffi::{self, MPI_Datatype};
use smallvec::SmallVec;

use super::judge::signature::{Sequence, Signature};
use super::judge::{digest, digest_bytes};
use super::post::or_die;
use crate::error::Result;
use crate::guard::Rows;
use crate::sys::lock;
use crate::wire::{Layout, Permit, checked, envelope};

/// A sample is this many bytes from each end of a message.
const SAMPLE: usize = 64;
/// MPI packs only whole elements.
const LONGEST_PACKED: usize = 1 << 20;

#[derive(Debug, Clone, Copy)]
pub(super) struct Type {
    datatype: MPI_Datatype,
    pub(super) signature: Signature,
    /// The bytes of an element in a message, and from one element to the next in memory.
    pub(super) packed: usize,
    extent: isize,
    /// The elements are ours, and are the message as they lie.
    is_verbatim: bool,
}

// SAFETY: MPI's handles name objects of the process, and each use of one takes a permit.
unsafe impl Send for Type {}

impl Type {
    pub(super) fn of(permit: &Permit, layout: &'static Layout) -> Self {
        static KNOWN: Mutex<BTreeMap<usize, Type>> = Mutex::new(BTreeMap::new());
        let key = ptr::from_ref(layout).addr();
        if let Some(known) = lock(&KNOWN).get(&key) {
            return *known;
        }
        // SAFETY: a layout's datatype is live until finalize.
        let learnt = or_die(unsafe { Self::of_raw(permit, layout.datatype()) });
        *lock(&KNOWN).entry(key).or_insert(Self { is_verbatim: layout.is_numbers(), ..learnt })
    }

    /// # Safety
    /// `datatype` must be live for as long as the result is used.
    pub(super) unsafe fn of_raw(_: &Permit, datatype: MPI_Datatype) -> Result<Self> {
        let (mut start, mut extent) = (0, 0);
        // SAFETY: the caller's promise, and the permit allows the calls.
        unsafe {
            checked(|| ffi::MPI_Type_get_extent(datatype, &mut start, &mut extent))?;
            Ok(Self {
                datatype,
                signature: sequence(datatype)?.map_or(Signature::ANY, Sequence::signature),
                packed: size(datatype)?,
                extent: extent as _,
                is_verbatim: false,
            })
        }
    }

    /// MPI's name for a predefined datatype.
    pub(super) fn name(&self, _: &Permit) -> Option<String> {
        // SAFETY: the permit allows the calls, and the datatype is live.
        unsafe { (envelope(self.datatype).ok()? == [0; 3]).then(|| name(self.datatype).ok())? }
    }

    /// As `sample`, where with `rows`, the elements are the first `count` of that sub-block.
    ///
    /// # Safety
    /// They must be readable, from the first row on at `address`.
    pub(super) unsafe fn sample_within(
        &self,
        permit: &Permit,
        rows: Option<&Rows>,
        address: *const u8,
        count: usize,
    ) -> Option<u32> {
        // SAFETY: the caller's promise.
        let Some(rows) = rows else { return unsafe { self.sample(permit, address, count) } };
        let (size, first) = (self.extent as usize, rows.first());
        let (in_row, sampled) = (first.len() / size, SAMPLE.div_ceil(self.packed).min(count));
        // A message of just the two ends has the same sample.
        let mut ends = Vec::<u8>::with_capacity(2 * sampled * size);
        let taken = (0..sampled).chain(sampled.max(count - sampled)..count);
        // SAFETY: the caller's promise, and `ends` has room for what is taken.
        unsafe {
            for (position, index) in taken.enumerate() {
                let offset = rows.get(index / in_row)?.start - first.start + index % in_row * size;
                let target = ends.as_mut_ptr().add(position * size);
                address.add(offset).copy_to_nonoverlapping(target, size);
            }
            self.sample(permit, ends.as_ptr(), count.min(2 * sampled))
        }
    }

    /// A hash of both ends of the message. `None` if an element is too long to pack for that.
    ///
    /// # Safety
    /// `address` must be `count` readable elements.
    pub(super) unsafe fn sample(
        &self,
        _: &Permit,
        address: *const u8,
        count: usize,
    ) -> Option<u32> {
        let len = (count * self.packed).min(SAMPLE);
        if len == 0 {
            return Some(0);
        }
        if self.is_verbatim {
            // SAFETY: the caller's promise, and numbers have no padding.
            let message = unsafe { slice::from_raw_parts(address, count * self.packed) };
            let (first, last) = (&message[..len], &message[message.len() - len..]);
            return Some(digest([digest_bytes(first), digest_bytes(last)]) as u32);
        }
        let elements = len.div_ceil(self.packed);
        let room = Some(elements * self.packed).filter(|room| *room <= LONGEST_PACKED)? as c_int;
        let mut packed = SmallVec::<[u8; 2 * SAMPLE]>::from_elem(0, room as usize);
        let mut hash = |first: usize, start: usize| {
            let source = address.wrapping_offset(first as isize * self.extent).cast();
            let (target, count) = (packed.as_mut_ptr().cast(), elements as c_int);
            // SAFETY: the caller's promise, the permit allows the call, and there is room.
            let pack = || unsafe {
                ffi::MPI_Pack(
                    source,
                    count,
                    self.datatype,
                    target,
                    room,
                    &mut 0,
                    ffi::RSMPI_COMM_SELF,
                )
            };
            checked(pack).ok().map(|()| digest_bytes(&packed[start..start + len]))
        };
        Some(digest([hash(0, 0)?, hash(count - elements, room as usize - len)?]) as u32)
    }
}

/// `None` if it holds bytes with no type, or numbers that are not known here.
///
/// # Safety
/// This thread must be allowed to call MPI, and `datatype` must be live.
unsafe fn sequence(datatype: MPI_Datatype) -> Result<Option<Sequence>> {
    // SAFETY: the caller's promise. The arrays are as long as the envelope says, and a derived type
    // from `get_contents` is the caller's to free.
    unsafe {
        let lens @ [integers, addresses, datatypes] = envelope(datatype)?;
        let bytes = size(datatype)?;
        if datatypes == 0 {
            let class = if lens == [0; 3] { class(&name(datatype)?) } else { None };
            return Ok(class.map(|class| Sequence::number(class, bytes)));
        }
        let (mut counts, mut offsets) = (vec![0; integers as usize], vec![0; addresses as usize]);
        let mut parts = vec![datatype; datatypes as usize];
        checked(|| {
            let (counts, offsets, parts) =
                (counts.as_mut_ptr(), offsets.as_mut_ptr(), parts.as_mut_ptr());
            ffi::MPI_Type_get_contents(
                datatype, integers, addresses, datatypes, counts, offsets, parts,
            )
        })?;
        let mut whole = Some(Sequence::EMPTY);
        for (index, part) in parts.iter_mut().enumerate() {
            // Only a struct has several, and their lengths follow their number.
            let times = match datatypes {
                1 => bytes.checked_div(size(*part)?).unwrap_or(0) as u64,
                _ => counts[1 + index] as u64,
            };
            let repeated = sequence(*part)?.map(|part| part.repeated(times));
            whole = whole.zip(repeated).map(|(whole, part)| whole.then(part));
            if envelope(*part)?[2] > 0 {
                checked(|| ffi::MPI_Type_free(part))?;
            }
        }
        Ok(whole)
    }
}

/// C's names and Fortran's for one kind of number come to the same. A `bool` travels as a `u8`.
fn class(name: &str) -> Option<u8> {
    let has = |words: &[&str]| words.iter().any(|word| name.contains(word));
    let is_pair =
        name.starts_with("MPI_2") || name.ends_with("_INT") && !has(&["MPI_INT", "LONG_LONG"]);
    match name {
        _ if is_pair || has(&["MPI_CHAR", "WCHAR"]) => None,
        _ if has(&["COMPLEX"]) => Some(b'c'),
        _ if has(&["FLOAT", "DOUBLE", "REAL"]) => Some(b'f'),
        _ if has(&["UINT", "UNSIGNED", "BOOL"]) => Some(b'u'),
        _ if has(&["INT", "LONG", "SHORT", "SIGNED"]) => Some(b'i'),
        _ => None,
    }
}

/// # Safety
/// As for `sequence`.
unsafe fn size(datatype: MPI_Datatype) -> Result<usize> {
    let mut size = 0;
    // SAFETY: the caller's promise.
    checked(|| unsafe { ffi::MPI_Type_size_x(datatype, &mut size) }).map(|()| size as usize)
}

/// # Safety
/// As for `sequence`.
unsafe fn name(datatype: MPI_Datatype) -> Result<String> {
    let mut name = [0u8; ffi::MPI_MAX_OBJECT_NAME as usize + 1];
    // SAFETY: the caller's promise, and `name` has room for the longest.
    checked(|| unsafe { ffi::MPI_Type_get_name(datatype, name.as_mut_ptr().cast(), &mut 0) })?;
    Ok(CStr::from_bytes_until_nul(&name).unwrap_or_default().to_string_lossy().into_owned())
}
