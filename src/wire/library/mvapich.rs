//! The registration cache of MVAPICH's `ch3` InfiniBand channels, which is MVAPICH2's default.
//!
//! It hears of `munmap`, `sbrk` and `free`, but not of `madvise` or `MAP_FIXED`, with which we free
//! and divert pages. The card would go on using the old pages of an address that we use again.

use crate::error::{Result, ensure};

/// Refuses a library of this `version` whose cache is on.
pub(super) fn check_registration_cache(version: &str) -> Result<()> {
    let Some(switch) = cache_switch(version) else { return Ok(()) };
    ensure!(
        std::env::var_os(switch).is_some_and(|value| value == "0"),
        Unsupported,
        "this MVAPICH's registration cache does not notice when a buffer's pages are replaced, and would send stale bytes: set {switch}=0 on every rank"
    );
    Ok(())
}

/// The variable that turns the cache off, if the library has one. The other devices leave
/// registration to UCX, libfabric or PSM.
fn cache_switch(version: &str) -> Option<&'static str> {
    let device = version.lines().find(|line| line.contains(" Device"))?;
    let has_cache = device.contains("ch3:mrail") || device.contains("ch3:nemesis");
    match device.split(' ').next()? {
        "MVAPICH" if has_cache => Some("MVP_USE_LAZY_MEM_UNREGISTER"),
        name if has_cache && name.starts_with("MVAPICH2") => Some("MV2_USE_LAZY_MEM_UNREGISTER"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::cache_switch;

    #[test]
    fn only_the_channels_with_their_own_cache_have_a_switch() {
        for (name, device, switch) in [
            ("MVAPICH2", "ch3:mrail", Some("MV2_USE_LAZY_MEM_UNREGISTER")),
            ("MVAPICH2-GDR", "ch3:mrail", Some("MV2_USE_LAZY_MEM_UNREGISTER")),
            ("MVAPICH", "ch3:mrail", Some("MVP_USE_LAZY_MEM_UNREGISTER")),
            ("MVAPICH2", "ch3:psm", None),
            ("MVAPICH", "ch4:ucx ofi", None),
            ("MPICH", "ch3:nemesis", None),
        ] {
            let version =
                format!("{name} Version      :\t2.3.7\n{name} Device       :\t{device}\n");
            assert_eq!(cache_switch(&version), switch, "{version}");
        }
    }
}
