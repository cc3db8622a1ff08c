//! What the process holds between rounds.

use crate::support::*;

/// Pools and threads reach their peak by chance, so a little may come after the warm-up. The
/// allowance does not grow with the run, as a leak does. A large process may grow by a quarter.
const ALLOWANCE: Footprint = Footprint { mappings: 48, descriptors: 2, resident: 12 << 20 };

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Footprint {
    mappings: usize,
    descriptors: usize,
    resident: usize,
}

impl Footprint {
    /// No operation may be pending.
    pub(super) fn at_rest() -> Self {
        let seen = counters();
        let held = [seen.operations_in_flight, seen.bytes_in_flight, seen.staging_bytes];
        assert_eq!(held, [0; 3], "{seen:?}");
        Self {
            mappings: std::fs::read_to_string("/proc/self/maps").unwrap().lines().count(),
            descriptors: std::fs::read_dir("/proc/self/fd").unwrap().count(),
            resident: memory("VmRSS"),
        }
    }

    pub(super) fn max(self, other: Self) -> Self {
        Self {
            mappings: self.mappings.max(other.mappings),
            descriptors: self.descriptors.max(other.descriptors),
            resident: self.resident.max(other.resident),
        }
    }

    pub(super) fn assert_near(self, warm: Self) {
        assert!(
            self.mappings <= warm.mappings + ALLOWANCE.mappings
                && self.descriptors <= warm.descriptors + ALLOWANCE.descriptors
                && self.resident <= warm.resident + ALLOWANCE.resident.max(warm.resident / 4),
            "the process has grown from {warm:?} to {self:?}"
        );
    }
}
