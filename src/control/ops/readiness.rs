//! A control plane is ready while a revocation would be taken and delivered.
//!
//! The store's watch knows both: it reads the change log itself, and the write check reports to it.

use std::sync::Arc;
use std::time::Duration;

use super::periodic;
use crate::control::state::Control;
use crate::refusal::{Code, Result};

pub fn start_checking(control: &Arc<Control>) {
    control.store.shorten_deadline();
    periodic::start(control, Duration::from_secs(1), |control| async move {
        control.store.check_writes().await;
        Ok(())
    });
}

/// For a remote sidecar's feed. A heartbeat lets the sidecar use its keys for another `ttl`, which
/// must not go on while nobody can take them back.
pub fn require(control: &Control) -> Result<()> {
    if control.store.watch.is_ready() {
        return Ok(());
    }
    Err(Code::StoreUnavailable
        .because("This control plane could not take a revocation just now. Its log says why."))
}
