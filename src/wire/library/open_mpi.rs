//! What Open MPI does not tell through MPI, read from its exported symbols.
//!
//! The layouts are those of Open MPI 4 and 5. Each object is checked against its class first, and
//! whatever is not as expected gives the careful answer.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::{self, NonNull};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicI32, Ordering};

use mpi::ffi::MPI_Comm;
use nix::libc;

use crate::sys::symbol;

/// Where `mca_base_component_t` keeps its name.
const NAME_OFFSET: usize = 84;

/// `opal_object_t`, in a build without debugging.
#[repr(C)]
struct Object {
    class: *const Class,
    references: AtomicI32,
}

/// `opal_class_t`.
#[repr(C)]
struct Class {
    _name_parent_constructor_and_destructor: [usize; 4],
    _epoch_and_depth: [c_int; 2],
    _constructors: usize,
    /// Ends with a null.
    destructors: *const Option<unsafe extern "C" fn(*mut Object)>,
    size: usize,
}

/// `opal_list_item_t`.
#[repr(C)]
struct Item {
    _object: Object,
    next: *const Item,
}

/// `opal_list_t`.
#[repr(C)]
struct List {
    object: Object,
    sentinel: Item,
}

/// The layer that carries point-to-point messages.
pub(super) enum Layer {
    /// `ob1`, or one that may wrap it.
    Ob1 {
        copies_in_kernel: bool,
        registers_memory: bool,
    },
    Ucx,
    Cm,
}

pub(super) fn is_loaded() -> bool {
    symbol(c"ompi_mpi_comm_world").is_some()
}

/// # Safety
/// `component` must be an `mca_base_component_t`.
unsafe fn name_of(component: *const c_void) -> String {
    // SAFETY: the record has over 200 bytes, which do not change after `MPI_Init`. In another
    // layout the name would just not match.
    let bytes = unsafe { component.byte_add(NAME_OFFSET).cast::<[u8; 16]>().read() };
    CStr::from_bytes_until_nul(&bytes).unwrap_or_default().to_string_lossy().into_owned()
}

pub(super) fn layer() -> Layer {
    let component = symbol(c"mca_pml_base_selected_component");
    // SAFETY: that is the symbol's type.
    let name = component.map(|component| unsafe { name_of(component.as_ptr()) });
    match name.as_deref() {
        Some("ucx") => return Layer::Ucx,
        Some("cm") => return Layer::Cm,
        _ => {}
    }
    let Some(transports) = transports().filter(|_| name.as_deref() == Some("ob1")) else {
        return Layer::Ob1 { copies_in_kernel: false, registers_memory: true };
    };
    let is_shared_memory = |name: &String| name == "vader" || name == "sm";
    let is_plain = |name: &String| is_shared_memory(name) || name == "self" || name == "tcp";
    let single_copy =
        if transports.iter().any(is_shared_memory) { single_copy() } else { SingleCopy::None };
    Layer::Ob1 {
        copies_in_kernel: single_copy == SingleCopy::Kernel && is_job_on_one_host(),
        registers_memory: single_copy == SingleCopy::Other || !transports.iter().all(is_plain),
    }
}

/// The names of the transports that `ob1` has started.
fn transports() -> Option<Vec<String>> {
    let list = symbol(c"mca_btl_base_modules_initialized")?.cast::<List>().as_ptr();
    let list_class = symbol(c"opal_list_t_class")?.cast::<Class>();
    let item_class = symbol(c"opal_list_item_t_class")?.cast::<Class>();
    // SAFETY: the list is followed only if it has the expected layout, and it does not change
    // after `MPI_Init`. Each item is followed by a pointer to its component.
    unsafe {
        ptr::eq((*list).object.class, list_class.as_ptr()).then_some(())?;
        let sentinel = &raw const (*list).sentinel;
        let items = std::iter::successors(Some((*sentinel).next), |item| Some((**item).next));
        let name = |item: *const Item| {
            name_of(item.byte_add(item_class.as_ref().size).cast::<*const c_void>().read())
        };
        Some(items.take_while(|item| *item != sentinel).map(name).collect())
    }
}

/// How shared memory moves a large message in one copy.
#[derive(PartialEq)]
enum SingleCopy {
    /// With `process_vm_readv`.
    Kernel,
    None,
    /// With XPMEM or KNEM, which register memory.
    Other,
}

fn single_copy() -> SingleCopy {
    const CMA: c_int = 1;
    const NONE_OR_EMULATED: [c_int; 2] = [3, 4];
    // Open MPI 5 has a module for it, whose first word lists features that the kernel's lacks.
    if let Some(module) = symbol(c"mca_smsc") {
        // SAFETY: the symbol is a pointer to that module, or null, set during `MPI_Init`.
        return match unsafe { module.cast::<*const u64>().read().as_ref() } {
            None => SingleCopy::None,
            Some(0) if variable(c"smsc_cma_priority").is_some() => SingleCopy::Kernel,
            Some(_) => SingleCopy::Other,
        };
    }
    match variable(c"btl_vader_single_copy_mechanism") {
        Some(CMA) => SingleCopy::Kernel,
        Some(code) if NONE_OR_EMULATED.contains(&code) => SingleCopy::None,
        _ => SingleCopy::Other,
    }
}

/// The value of an integer setting. MPI's tool interface would load every component to tell.
pub(super) fn variable(name: &CStr) -> Option<c_int> {
    type Find = unsafe extern "C" fn(*const c_char, *mut c_int) -> c_int;
    type Get = unsafe extern "C" fn(c_int, *mut *const c_int, *mut c_void, *mut c_void) -> c_int;
    let (find, get) = (symbol(c"mca_base_var_find_by_name")?, symbol(c"mca_base_var_get_value")?);
    let (mut index, mut value) = (0, ptr::null());
    // SAFETY: these are the functions' signatures, and they only read. The value is an `int`.
    unsafe {
        let find = std::mem::transmute::<NonNull<c_void>, Find>(find);
        let get = std::mem::transmute::<NonNull<c_void>, Get>(get);
        let is_found = find(name.as_ptr(), &mut index) == 0
            && get(index, &mut value, ptr::null_mut(), ptr::null_mut()) == 0;
        value.as_ref().filter(|_| is_found).copied()
    }
}

fn is_job_on_one_host() -> bool {
    let [local, all] = ["OMPI_COMM_WORLD_LOCAL_SIZE", "OMPI_COMM_WORLD_SIZE"].map(std::env::var_os);
    local.is_some() && local == all
}

pub(super) fn has_finalize_returned() -> Option<bool> {
    const FINALIZE_COMPLETED: i32 = 5;
    let state = symbol(c"ompi_mpi_state")?.cast::<AtomicI32>();
    // SAFETY: the symbol is an atomic 32-bit integer.
    Some(unsafe { state.as_ref() }.load(Ordering::Relaxed) >= FINALIZE_COMPLETED)
}

/// One of Open MPI's own references to a communicator.
///
/// Its collectives and its `ucx` layer take none, and no MPI call takes one on every layer.
#[derive(Debug)]
pub(in crate::wire) struct Retained(NonNull<Object>);

impl Retained {
    /// `None` if this is not an Open MPI whose objects are as expected.
    ///
    /// # Safety
    /// This thread must be allowed to call MPI, and `comm` must be live.
    pub(in crate::wire) unsafe fn new(comm: MPI_Comm) -> Option<Self> {
        static CLASS: LazyLock<Option<usize>> =
            LazyLock::new(|| symbol(c"ompi_communicator_t_class").map(|class| class.addr().get()));
        let class = CLASS.filter(|_| size_of::<MPI_Comm>() == size_of::<*mut Object>())?;
        // SAFETY: in Open MPI a handle points to the communicator, which starts with an object.
        unsafe {
            let object = NonNull::new(ptr::from_ref(&comm).cast::<*mut Object>().read())?;
            (object.as_ref().class.addr() == class).then_some(())?;
            object.as_ref().references.fetch_add(1, Ordering::Relaxed);
            Some(Self(object))
        }
    }

    /// Ends the communicator if this is its last reference, as Open MPI's own release does.
    ///
    /// # Safety
    /// This thread must be allowed to call MPI.
    pub(in crate::wire) unsafe fn release(self) {
        let object = self.0.as_ptr();
        // SAFETY: the reference kept the object alive, and after the last one no one else has it.
        // It came from `malloc`, since only a predefined communicator does not, and those keep a
        // reference of their own.
        unsafe {
            if (*object).references.fetch_sub(1, Ordering::AcqRel) > 1 {
                return;
            }
            let mut next = (*(*object).class).destructors;
            while let Some(destructor) = *next {
                destructor(object);
                next = next.add(1);
            }
            libc::free(object.cast());
        }
    }
}
