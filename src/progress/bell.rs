//! Wakes the driver thread.

use std::sync::OnceLock;
use std::thread::Thread;

static DRIVER: OnceLock<Thread> = OnceLock::new();

pub(super) fn connect(driver: Thread) {
    DRIVER.get_or_init(|| driver);
}

/// Call it after making the demand visible: the park token keeps the wake-up from being lost.
pub(super) fn ring() {
    if let Some(driver) = DRIVER.get() {
        driver.unpark();
    }
}
