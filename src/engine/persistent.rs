//! Persistent requests.
//!
//! A request is bound to one address, but whether a start is protected or staged is only known
//! then, when the communicator may be gone. So a channel makes a request for each up front.

use std::sync::{Arc, Mutex};

use mpi::Tag;
use mpi::ffi::{self, MPI_Request};
use mpi::traits::{AsRaw, Communicator};

use super::errors::checked;
use super::handle::Handle;
use super::label::{Call, Label, Peers};
use super::part::{Input, Output, Part, Role};
use super::point_to_point::Message;
use super::runtime::Runtime;
use super::staging::Staging;
use crate::error::{Result, ensure};
use crate::sync::lock;
use crate::{Element, Receivable};

/// A channel can be dropped on any thread, so its requests are freed later.
static DROPPED: Mutex<Vec<Request>> = Mutex::new(Vec::new());

#[derive(Clone, Copy)]
struct Request(MPI_Request);

// SAFETY: a request names an object of the process, and is only used where MPI may be called.
unsafe impl Send for Request {}

pub(crate) struct Channel {
    peers: Peers,
    /// The address and length of the elements in the wire view.
    bound_to: (usize, usize),
    /// Not touched, and so not resident, unless a start is staged.
    _staging: Staging,
    staging_address: usize,
    state: Mutex<State>,
}

struct State {
    /// For the wire view, then for the staging memory.
    requests: [Request; 2],
    /// Which of them has been started.
    active: Option<usize>,
}

fn binding(part: &Part<'_>) -> (usize, usize) {
    (
        part.region.map_or(0, |region| region.block().wire(part.bytes.start).expose_provenance()),
        part.len,
    )
}

impl Channel {
    pub(crate) fn for_sending<T: Element>(
        input: Input<'_, T>,
        message: Message<'_, impl Communicator>,
        tag: Tag,
    ) -> Result<Arc<Self>> {
        Self::new::<T>(&input.0, message, tag, false)
    }

    pub(crate) fn for_receiving<T: Receivable>(
        output: Output<'_, T>,
        message: Message<'_, impl Communicator>,
        tag: Tag,
    ) -> Result<Arc<Self>> {
        Self::new::<T>(&output.0, message, tag, true)
    }

    fn new<T: Element>(
        part: &Part<'_>,
        message: Message<'_, impl Communicator>,
        tag: Tag,
        receives: bool,
    ) -> Result<Arc<Self>> {
        let runtime = Runtime::enter()?;
        let count = part.len / size_of::<T>();
        let peers = runtime.check_messages(std::slice::from_ref(&message), count, tag, receives)?;
        let mut staging = Staging::dedicated(part.len)?;
        let bound_to = binding(part);
        let addresses = [std::ptr::with_exposed_provenance_mut(bound_to.0), staging.address()];
        let (datatype, comm, rank) =
            (T::equivalent_datatype(), message.comm.as_raw(), message.rank);
        let raw_datatype = datatype.as_raw();
        // SAFETY: `with_mpi` allows the calls. The requests touch no memory until `start`, which
        // holds a lease on the address.
        let requests = runtime.with_mpi(|table| unsafe {
            free_dropped();
            let mut requests = [Request(ffi::RSMPI_REQUEST_NULL); 2];
            let layout = table.transport.datatypes.layout::<T>(raw_datatype)?;
            for (address, Request(request)) in addresses.into_iter().zip(&mut requests) {
                let address = address.cast();
                match receives {
                    true => table.transport.fences.describe(
                        layout,
                        address,
                        count,
                        |count, datatype| {
                            checked(|| {
                                ffi::MPI_Recv_init(
                                    address, count, datatype, rank, tag, comm, request,
                                )
                            })
                        },
                    ),
                    false => layout.describe(count, |count, datatype| {
                        checked(|| {
                            ffi::MPI_Send_init(address, count, datatype, rank, tag, comm, request)
                        })
                    }),
                }?;
            }
            Ok(requests)
        })?;
        Ok(Arc::new(Self {
            peers,
            bound_to,
            _staging: staging,
            staging_address: addresses[1].expose_provenance(),
            state: Mutex::new(State { requests, active: None }),
        }))
    }

    pub(crate) fn start_send<T: Element>(
        self: &Arc<Self>,
        call: Call,
        input: Input<'_, T>,
    ) -> Result<Handle> {
        assert!(matches!(self.peers, Peers::To(..)) && self.bound_to == binding(&input.0));
        self.start::<T>(call, input.0)
    }

    pub(crate) fn start_receive<T: Receivable>(
        self: &Arc<Self>,
        call: Call,
        output: Output<'_, T>,
    ) -> Result<Handle> {
        assert!(matches!(self.peers, Peers::From(..)) && self.bound_to == binding(&output.0));
        self.start::<T>(call, output.0.with_role(Role::Receive))
    }

    fn start<T: Element>(self: &Arc<Self>, call: Call, mut part: Part<'_>) -> Result<Handle> {
        let runtime = Runtime::enter()?;
        if lock(&self.state).active.is_some() {
            runtime.with_mpi(|table| {
                table.sweep(|pending| {
                    pending
                        .operation
                        .channel
                        .as_ref()
                        .is_some_and(|channel| Arc::ptr_eq(channel, self))
                });
                Ok(())
            })?;
        }
        lock(&self.state).check_startable()?;
        part.staging = Some(std::ptr::with_exposed_provenance_mut(self.staging_address));
        let (label, receives) = (Label { call, peers: self.peers }, part.role.writes());
        let (input, output) = if receives { (None, Some(&part)) } else { (Some(&part), None) };
        runtime.launch::<T>(label, input, output, |launch| {
            let index = usize::from(launch.operation.is_staged());
            launch.operation.receives = receives.then_some(launch.layout);
            launch.operation.channel = Some(Arc::clone(self));
            let mut state = lock(&self.state);
            // SAFETY: `Launch` allows the call. The request is inactive, and is bound to the
            // leased address: the channel's staging memory, or else the wire view.
            launch.request(part.len / size_of::<T>(), |request| unsafe {
                *request = state.requests[index].0;
                ffi::MPI_Start(request)
            })?;
            state.active = Some(index);
            Ok(())
        })
    }

    /// MPI may have replaced the request, or freed it after an error.
    pub(super) fn put_back(&self, request: MPI_Request) {
        let state = &mut *lock(&self.state);
        if let Some(index) = state.active {
            state.requests[index] = Request(request);
        }
    }

    pub(super) fn finish(&self) {
        lock(&self.state).active = None;
    }
}

impl State {
    fn check_startable(&self) -> Result<()> {
        // A wait on the wrong thread hands the channel back early.
        ensure!(self.active.is_none(), Overlap, "the persistent request is still in flight");
        // SAFETY: the constant is never written.
        let null = unsafe { ffi::RSMPI_REQUEST_NULL };
        ensure!(
            self.requests.iter().all(|request| request.0 != null),
            Mpi,
            "MPI freed the persistent request when it failed"
        );
        Ok(())
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        if !crate::sys::is_forked_child() {
            lock(&DROPPED).extend(lock(&self.state).requests);
        }
    }
}

/// # Safety
/// This thread must be allowed to call MPI.
pub(super) unsafe fn free_dropped() {
    let dropped = std::mem::take(&mut *lock(&DROPPED));
    for Request(mut request) in dropped {
        // SAFETY: the request is inactive, since a pending operation keeps its channel alive.
        unsafe {
            if request != ffi::RSMPI_REQUEST_NULL {
                let _ = checked(|| ffi::MPI_Request_free(&mut request));
            }
        }
    }
}
