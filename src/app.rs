//! The wiring: settings, the state folder, and servers put together from the other modules.

mod ca_bundle;
mod control;
mod egress;
mod environment;
mod file_trust;
mod ledger;
mod proxy_info;
mod reconcile;
mod running;
mod settings;
mod sidecar;
mod sources;
mod state;
mod status;

pub use control::{ControlBuilder, ControlSettings};
pub use environment::{Environment, Exports, reachable};
pub use file_trust::PolicyFiles;
pub use running::{Running, RunningEntry};
pub use settings::{LogFormat, Settings, Usage};
pub use sidecar::{ControlSource, Launch};
pub use sources::Sources;
pub use state::State;
pub use status::Status;
