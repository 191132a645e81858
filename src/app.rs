//! The wiring: settings, the state folder, and servers put together from the other modules.

mod builder;
mod control;
mod egress;
mod environment;
mod ledger;
mod proxy_info;
mod reconciler;
mod running;
mod settings;
mod sidecar;
mod sources;
mod state;
mod status;
mod trust;
mod vetting;

pub use control::{ControlBuilder, ControlSettings};
pub use environment::{Environment, Exports, reachable};
pub use running::{Running, RunningEntry};
pub use settings::{LogFormat, Settings, Usage};
pub use sidecar::{ControlSource, Launch};
pub use sources::Sources;
pub use state::State;
pub use status::Status;
pub use vetting::Files;
