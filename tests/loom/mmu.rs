//! Two pages of two bytes, with a user view and a wire view, in which loom can see a data race.
//!
//! The values are behind a lock that loom does not know of, so it orders nothing. Each use of a
//! byte is told to a loom cell, which fails the model unless conflicting uses are ordered.

use std::sync::{Mutex, MutexGuard};

use loom::cell::UnsafeCell;

use crate::guard::{Memory, Protection, Refused, Span, View};
use crate::sync::{self, AtomicUsize, Ordering};

pub(crate) const PAGE: usize = 2;
pub(crate) const LEN: usize = 2 * PAGE;

pub(crate) struct Mmu {
    /// Every step changes it, so that loom tries the steps in each order.
    clock: AtomicUsize,
    /// Orders raw accesses and changes of the page table, as the kernel does. Nothing else takes it.
    kernel: sync::Mutex<()>,
    bytes: Mutex<[Byte; LEN]>,
}

struct Byte {
    wire: u8,
    /// The user view's own copy, once the page has been written after a divert.
    private: Option<u8>,
    is_diverted: bool,
    protection: Protection,
    wire_uses: UnsafeCell<()>,
    user_uses: UnsafeCell<()>,
}

impl Byte {
    fn read_wire(&self) -> u8 {
        self.wire_uses.with(|_| self.wire)
    }

    fn write_wire(&mut self, value: u8) {
        self.wire_uses.with_mut(|_| self.wire = value);
    }

    fn read_user(&self) -> u8 {
        self.user_uses.with(|_| self.private.unwrap_or_else(|| self.read_wire()))
    }

    fn allows(&self, is_write: bool) -> bool {
        self.protection == Protection::Open || self.protection == Protection::ReadOnly && !is_write
    }
}

fn write_user(bytes: &mut [Byte; LEN], at: usize, value: u8) {
    bytes[at].user_uses.with_mut(|_| ());
    if !bytes[at].is_diverted {
        return bytes[at].write_wire(value);
    }
    // The kernel copies the page as it is, even if MPI is writing a part of it.
    for byte in &mut bytes[at / PAGE * PAGE..][..PAGE] {
        byte.private.get_or_insert(byte.wire);
    }
    bytes[at].private = Some(value);
}

impl Mmu {
    pub(crate) fn zeroed() -> Self {
        let byte = |_| Byte {
            wire: 0,
            private: None,
            is_diverted: false,
            protection: Protection::Open,
            wire_uses: UnsafeCell::new(()),
            user_uses: UnsafeCell::new(()),
        };
        Self {
            clock: AtomicUsize::new(0),
            kernel: sync::Mutex::new(()),
            bytes: Mutex::new(std::array::from_fn(byte)),
        }
    }

    /// Lets loom switch threads, and orders nothing.
    fn step(&self) -> MutexGuard<'_, [Byte; LEN]> {
        self.clock.fetch_add(1, Ordering::Relaxed);
        self.bytes.lock().unwrap()
    }

    /// Reads the user view, after writing `value` if there is one. `None` is a fault.
    pub(crate) fn raw_access(&self, at: usize, value: Option<u8>) -> Option<u8> {
        let _kernel = sync::lock(&self.kernel);
        let mut bytes = self.step();
        bytes[at].allows(value.is_some()).then(|| {
            value.inspect(|value| write_user(&mut bytes, at, *value));
            bytes[at].read_user()
        })
    }

    /// A read that must take no fault.
    pub(crate) fn read(&self, view: View, at: usize) -> u8 {
        let byte = &self.step()[at];
        if view == View::Wire {
            return byte.read_wire();
        }
        assert!(byte.allows(false), "a read that was let through took a fault");
        byte.read_user()
    }

    /// A write that must take no fault.
    pub(crate) fn write(&self, view: View, at: usize, value: u8) {
        let mut bytes = self.step();
        match view {
            View::Wire => return bytes[at].write_wire(value),
            View::User => assert!(bytes[at].allows(true), "a write that was let through faulted"),
            View::Closed => assert!(bytes[at].is_diverted && !bytes[at].allows(false)),
        }
        write_user(&mut bytes, at, value);
    }

    /// What MPI reads.
    pub(crate) fn message(&self, span: Span) -> Vec<u8> {
        self.step()[span].iter().map(Byte::read_wire).collect()
    }

    /// The user view, which must be open.
    pub(crate) fn contents(&self) -> [u8; LEN] {
        let bytes = self.step();
        assert!(bytes.iter().all(|byte| byte.allows(true)), "a page was left protected");
        bytes.each_ref().map(Byte::read_user)
    }

    fn remap(&self, pages: Span, is_diverted: bool, protection: Protection) {
        let _kernel = sync::lock(&self.kernel);
        for byte in &mut self.step()[pages] {
            assert_ne!(byte.is_diverted, is_diverted);
            (byte.private, byte.is_diverted, byte.protection) = (None, is_diverted, protection);
        }
    }
}

impl Memory for Mmu {
    fn page_size(&self) -> usize {
        PAGE
    }

    fn serves_faults(&self) -> bool {
        true
    }

    fn protect(&self, pages: Span, protection: Protection) -> Result<(), Refused> {
        self.restore(pages, protection);
        Ok(())
    }

    fn restore(&self, pages: Span, protection: Protection) {
        assert!(pages.start.is_multiple_of(PAGE) && pages.end.is_multiple_of(PAGE));
        let _kernel = sync::lock(&self.kernel);
        self.step()[pages].iter_mut().for_each(|byte| byte.protection = protection);
    }

    fn divert(&self, pages: Span) -> Result<(), Refused> {
        self.remap(pages, true, Protection::Open);
        Ok(())
    }

    fn rejoin(&self, pages: Span) -> Result<(), Refused> {
        self.remap(pages, false, Protection::ReadOnly);
        Ok(())
    }

    fn written(&self, pages: Span) -> Vec<Span> {
        let bytes = self.step();
        let starts = pages.step_by(PAGE).filter(|start| bytes[*start].private.is_some());
        starts.map(|start| start..start + PAGE).collect()
    }

    fn copy_to(&self, view: View, bytes: Span) {
        let source = if view == View::Wire { View::User } else { View::Wire };
        bytes.for_each(|at| self.write(view, at, self.read(source, at)));
    }

    fn views_agree(&self, bytes: Span) -> bool {
        self.step()[bytes].iter().all(|byte| byte.read_user() == byte.read_wire())
    }

    fn has_mappings_to_spare(&self) -> bool {
        true
    }

    fn account_mappings(&self, _: usize, _: usize) {}
}
