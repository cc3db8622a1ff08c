//! Which of MPI's own reductions are defined for which datatypes. Some libraries do not check.

use std::ffi::{CStr, c_int};

use mpi::ffi::{self, MPI_Datatype, MPI_Op};

use super::errors::checked;
use super::library::faults::Integers;
use super::session::Permit;
use crate::error::{Result, ensure};

/// A predefined datatype, of which an element is one or several.
#[derive(Debug)]
pub(crate) struct Scalar {
    pub(crate) datatype: MPI_Datatype,
    pub(crate) per_element: usize,
    class: Class,
    integers: Option<Integers>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Class {
    Integer,
    Real,
    Complex,
    Logical,
    Byte,
}

impl Class {
    /// `mpi-sys` exports few of the datatypes, but each knows its name.
    fn of(name: &str) -> Option<Self> {
        let has = |words: &[&str]| words.iter().any(|word| name.contains(word));
        let is_pair = name.starts_with("MPI_2")
            || (name.ends_with("_INT") && !has(&["MPI_INT", "LONG_LONG"]));
        match name {
            _ if is_pair || has(&["PACKED", "WCHAR", "CHARACTER"]) => None,
            _ if has(&["COMPLEX"]) => Some(Self::Complex),
            _ if has(&["BOOL", "LOGICAL"]) => Some(Self::Logical),
            _ if has(&["FLOAT", "DOUBLE", "REAL"]) => Some(Self::Real),
            "MPI_BYTE" => Some(Self::Byte),
            _ => Some(Self::Integer),
        }
    }
}

impl Scalar {
    /// `None` unless `datatype` is predefined, or only repeats one that is.
    ///
    /// # Safety
    /// This thread must be allowed to call MPI, and `datatype` must be live.
    pub(super) unsafe fn within(datatype: MPI_Datatype) -> Result<Option<Self>> {
        // SAFETY: the caller's promise. The arrays are as long as the envelope says, and a
        // derived type from `get_contents` is the caller's to free.
        unsafe {
            match envelope(datatype)? {
                [0, 0, 0] => Self::named(datatype),
                // A duplicate, or a contiguous type.
                [integers @ (0 | 1), 0, 1] => {
                    let (mut times, mut inner) = (1, datatype);
                    checked(|| {
                        let none = &mut 0;
                        ffi::MPI_Type_get_contents(
                            datatype, integers, 0, 1, &mut times, none, &mut inner,
                        )
                    })?;
                    let scalar = Self::within(inner)?;
                    if envelope(inner)? != [0; 3] {
                        checked(|| ffi::MPI_Type_free(&mut inner))?;
                    }
                    Ok(scalar.map(|it| Self { per_element: it.per_element * times as usize, ..it }))
                }
                _ => Ok(None),
            }
        }
    }

    /// # Safety
    /// As for `within`.
    unsafe fn named(datatype: MPI_Datatype) -> Result<Option<Self>> {
        let (mut name, mut len) = ([0u8; ffi::MPI_MAX_OBJECT_NAME as usize + 1], 0);
        // SAFETY: the caller's promise, and `name` has room for the longest.
        checked(|| unsafe {
            ffi::MPI_Type_get_name(datatype, name.as_mut_ptr().cast(), &mut len)
        })?;
        let name = CStr::from_bytes_until_nul(&name).unwrap_or_default().to_string_lossy();
        let Some(class) = Class::of(&name) else { return Ok(None) };
        let mut width = 0;
        // SAFETY: the caller's promise.
        checked(|| unsafe { ffi::MPI_Type_size(datatype, &mut width) })?;
        let integers = match class {
            Class::Integer => Integers::new(datatype, &name, width as usize),
            _ => None,
        };
        Ok(Some(Self { datatype, per_element: 1, class, integers }))
    }

    /// The predefined `op`, or where the library gets that wrong, one that stands in for it.
    #[inline]
    pub(crate) fn trusted(&self, permit: &Permit, op: MPI_Op) -> Result<MPI_Op> {
        self.integers.as_ref().map_or(Ok(op), |integers| integers.trusted(permit, op))
    }

    /// `scalar`, if MPI defines `op` for it. `element` names the type.
    #[inline]
    pub(super) fn check<'a>(
        scalar: Option<&'a Self>,
        op: MPI_Op,
        element: &str,
    ) -> Result<&'a Self> {
        use Class::{Byte, Complex, Integer, Logical, Real};
        // SAFETY: the constants are never written.
        let (name, classes): (&str, &[Class]) = unsafe {
            match op {
                _ if op == ffi::RSMPI_SUM || op == ffi::RSMPI_PROD => {
                    ("a sum or a product", &[Integer, Real, Complex])
                }
                _ if op == ffi::RSMPI_MAX || op == ffi::RSMPI_MIN => {
                    ("a minimum or a maximum", &[Integer, Real])
                }
                _ if [ffi::RSMPI_LAND, ffi::RSMPI_LOR, ffi::RSMPI_LXOR].contains(&op) => {
                    ("a logical reduction", &[Integer, Logical])
                }
                _ => ("a bitwise reduction", &[Integer, Byte]),
            }
        };
        let scalar = scalar.filter(|scalar| classes.contains(&scalar.class));
        ensure!(scalar.is_some(), Mpi, "MPI does not define {name} for elements of type {element}");
        Ok(scalar.expect("it was just checked"))
    }
}

/// How many integers, addresses and datatypes it took to make `datatype`: none if it is predefined.
///
/// # Safety
/// This thread must be allowed to call MPI, and `datatype` must be live.
pub(crate) unsafe fn envelope(datatype: MPI_Datatype) -> Result<[c_int; 3]> {
    let [mut integers, mut addresses, mut datatypes, mut combiner] = [0; 4];
    // SAFETY: the caller's promise.
    checked(|| unsafe {
        ffi::MPI_Type_get_envelope(
            datatype,
            &mut integers,
            &mut addresses,
            &mut datatypes,
            &mut combiner,
        )
    })?;
    Ok([integers, addresses, datatypes])
}
