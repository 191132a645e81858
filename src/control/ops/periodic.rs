//! Background jobs that use the database at an interval.

use std::sync::Arc;
use std::time::Duration;

use crate::control::state::Control;

/// Runs `job` until the control plane stops, but not while the database is away. Of a run of
/// failures, only the first is logged.
pub fn start<F>(control: &Arc<Control>, interval: Duration, job: fn(Arc<Control>) -> F)
where
    F: Future<Output = anyhow::Result<()>> + Send + 'static,
{
    let control = Arc::downgrade(control);
    tokio::spawn(async move {
        let mut has_failed = false;
        loop {
            tokio::time::sleep(interval).await;
            let Some(control) = control
                .upgrade()
                .filter(|control| !control.stopping.is_cancelled())
            else {
                return;
            };
            if !control.store.watch.is_connected() {
                continue;
            }
            let outcome = job(control).await;
            if let Err(error) = &outcome
                && !has_failed
            {
                tracing::warn!("{error:#}");
            }
            has_failed = outcome.is_err();
        }
    });
}
