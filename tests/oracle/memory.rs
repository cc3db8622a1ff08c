//! Pages of four bytes that refuse at random, and check each call against the terms of `Memory`.

use std::cell::{RefCell, RefMut};

use fastrand::Rng;

use crate::guard::{Memory, Protection, Refused, Span, View};

pub(crate) const PAGE: usize = 4;

/// The numbers of the pages that hold any of `bytes`.
pub(crate) fn numbers(bytes: &Span) -> Span {
    if bytes.is_empty() { 0..0 } else { bytes.start / PAGE..bytes.end.div_ceil(PAGE) }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Page {
    pub(crate) protection: Protection,
    /// The number of the divert that mapped it, or 0.
    pub(crate) divert: usize,
    private: Option<[u8; PAGE]>,
}

impl Page {
    pub(crate) fn is_diverted(self) -> bool {
        self.divert > 0
    }

    pub(crate) fn allows(self, is_write: bool) -> bool {
        self.protection == Protection::Open || self.protection == Protection::ReadOnly && !is_write
    }
}

pub(crate) struct Kernel {
    pub(crate) wire: Vec<u8>,
    pub(crate) pages: Vec<Page>,
    pub(crate) serves_faults: bool,
    pub(crate) has_mappings_to_spare: bool,
    /// Out of a hundred calls.
    pub(crate) refusal_rate: u8,
    pub(crate) has_refused: bool,
    pub(crate) diverts: usize,
    /// How often a page has changed its protection.
    pub(crate) changes: usize,
    /// What the guard says that it may need.
    pub(crate) mappings: usize,
    rng: Rng,
}

impl Kernel {
    /// What the user view holds, even if it is closed.
    pub(crate) fn peek(&self, at: usize) -> u8 {
        self.pages[at / PAGE].private.map_or(self.wire[at], |page| page[at % PAGE])
    }

    pub(crate) fn read(&self, view: View, at: usize) -> u8 {
        if view == View::Wire {
            return self.wire[at];
        }
        assert!(self.pages[at / PAGE].allows(false), "reading byte {at} took a fault");
        self.peek(at)
    }

    pub(crate) fn write(&mut self, view: View, at: usize, value: u8) {
        let page = &mut self.pages[at / PAGE];
        match view {
            View::User => assert!(page.allows(true), "writing byte {at} took a fault"),
            View::Closed => assert!(page.is_diverted() && !page.allows(false)),
            View::Wire => {}
        }
        if view == View::Wire || !page.is_diverted() {
            self.wire[at] = value;
        } else {
            let shared = std::array::from_fn(|offset| self.wire[at / PAGE * PAGE + offset]);
            page.private.get_or_insert(shared)[at % PAGE] = value;
        }
    }

    fn consent(&mut self) -> Result<(), Refused> {
        let refuses = self.rng.u8(..100) < self.refusal_rate;
        self.has_refused |= refuses;
        if refuses { Err(Refused) } else { Ok(()) }
    }

    fn whole(&mut self, pages: &Span) -> &mut [Page] {
        assert!(pages.start.is_multiple_of(PAGE) && pages.end.is_multiple_of(PAGE));
        &mut self.pages[numbers(pages)]
    }

    fn set(&mut self, pages: &Span, protection: Protection) {
        let serves_faults = self.serves_faults;
        let mut changes = 0;
        for page in self.whole(pages) {
            let before = std::mem::replace(&mut page.protection, protection);
            assert!(
                serves_faults || protection as u8 <= before as u8,
                "no one would serve a fault"
            );
            changes += usize::from(before != protection);
        }
        self.changes += changes;
    }

    fn assert_diverted(&self, bytes: &Span) {
        assert!(self.pages[numbers(bytes)].iter().all(|page| page.is_diverted()));
    }
}

pub(crate) struct Simulated(RefCell<Kernel>);

impl Simulated {
    /// Zeroes.
    pub(crate) fn new(len: usize, rng: Rng) -> Self {
        Self(RefCell::new(Kernel {
            wire: vec![0; len],
            pages: vec![
                Page { protection: Protection::Open, divert: 0, private: None };
                len / PAGE
            ],
            serves_faults: true,
            has_mappings_to_spare: true,
            refusal_rate: 0,
            has_refused: false,
            diverts: 0,
            changes: 0,
            mappings: 0,
            rng,
        }))
    }

    pub(crate) fn kernel(&self) -> RefMut<'_, Kernel> {
        self.0.borrow_mut()
    }
}

/// As if the file were made of memfds of three pages.
pub(crate) fn seam_after(offset: usize) -> usize {
    (offset + 1).next_multiple_of(3 * PAGE)
}

impl Memory for Simulated {
    fn page_size(&self) -> usize {
        PAGE
    }

    fn serves_faults(&self) -> bool {
        self.kernel().serves_faults
    }

    /// As with `mprotect`, a refusal may come after some pages have lost an access.
    fn protect(&self, pages: Span, protection: Protection) -> Result<(), Refused> {
        let mut kernel = self.kernel();
        let consent = kernel.consent();
        if consent.is_ok() {
            kernel.set(&pages, protection);
        } else if protection != Protection::Open && pages.len() > PAGE {
            kernel.set(&(pages.start..pages.start + PAGE), protection);
        }
        consent
    }

    fn restore(&self, pages: Span, protection: Protection) {
        self.kernel().set(&pages, protection);
    }

    fn seam_after(&self, offset: usize) -> usize {
        seam_after(offset)
    }

    fn divert(&self, pages: Span) -> Result<(), Refused> {
        assert!(pages.end <= seam_after(pages.start), "diverted across a seam");
        let mut kernel = self.kernel();
        kernel.consent()?;
        kernel.set(&pages, Protection::Open);
        kernel.diverts += 1;
        let divert = kernel.diverts;
        for page in kernel.whole(&pages) {
            assert_eq!(std::mem::replace(&mut page.divert, divert), 0, "diverted twice");
        }
        Ok(())
    }

    fn rejoin(&self, pages: Span) -> Result<(), Refused> {
        assert!(pages.end <= seam_after(pages.start), "rejoined across a seam");
        let mut kernel = self.kernel();
        kernel.consent()?;
        for page in kernel.whole(&pages) {
            assert!(page.is_diverted() && page.protection == Protection::ReadOnly);
            (page.divert, page.private) = (0, None);
        }
        Ok(())
    }

    fn written(&self, pages: Span) -> Vec<Span> {
        let mut kernel = self.kernel();
        kernel.assert_diverted(&pages);
        if kernel.rng.u8(..4) == 0 {
            return vec![pages];
        }
        let written = numbers(&pages).filter(|number| kernel.pages[*number].private.is_some());
        written.map(|number| number * PAGE..(number + 1) * PAGE).collect()
    }

    fn copy_to(&self, view: View, bytes: Span) {
        let mut kernel = self.kernel();
        kernel.assert_diverted(&bytes);
        for at in bytes {
            let value = kernel.read(if view == View::Wire { View::User } else { View::Wire }, at);
            kernel.write(view, at, value);
        }
    }

    fn views_agree(&self, mut bytes: Span) -> bool {
        let kernel = self.kernel();
        kernel.assert_diverted(&bytes);
        bytes.all(|at| kernel.read(View::User, at) == kernel.wire[at])
    }

    fn has_mappings_to_spare(&self) -> bool {
        self.kernel().has_mappings_to_spare
    }

    fn account_mappings(&self, before: usize, after: usize) {
        assert_eq!(std::mem::replace(&mut self.kernel().mappings, after), before);
    }
}
