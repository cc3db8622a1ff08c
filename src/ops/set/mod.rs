//! Starting, testing and waiting for several operations.
//!
//! Each `test_` and `wait_` function borrows handles from any collection and reports positions in
//! its order. The handles stay where they are; `wait` on a complete one returns its result, or its
//! error, at once. A complete handle is reported again until it is taken out, which [`take_some`]
//! does for a collection of `Option`s. [`finish_all`] consumes a whole set.
//!
//! To mix kinds, convert to [`Either`](crate::kind::Either), or pass `&dyn Pending`.
//!
//! Testing, waiting and taking fail only if an operation is pending and this thread may not call MPI.
//!
//! # Examples
//! ```
//! # use guarded_mpi::{guarded_vec, mpi::traits::*};
//! # let universe = guarded_mpi::initialize()?;
//! # let world = universe.world();
//! # let me = world.this_process();
//! use guarded_mpi::{InFlight, kind::Either, set};
//!
//! let mut handles: Vec<InFlight<i32, Either>> = Vec::new();
//! for tag in 0..3 {
//!     handles.push(guarded_vec![0].irecv(&me, tag)?.into());
//!     handles.push(guarded_vec![10 * tag].isend(&me, tag)?.into());
//! }
//! let mut sum = 0;
//! while let Some(position) = set::wait_any(&handles)? {
//!     if let (buffer, Some(_status)) = handles.swap_remove(position).wait()? {
//!         sum += buffer[0];
//!     }
//! }
//! assert_eq!(sum, 30);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod finish;
mod poll;
mod start;
mod take;

pub use finish::{Waitable, finish_all};
pub use poll::{Pending, test_all, test_any, test_some, wait_all, wait_any, wait_some};
pub use start::{Startable, start_all};
pub use take::{take_some, try_take_some};
