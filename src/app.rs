//! The wiring: settings, the state folder, and servers put together from the other modules.

mod environment;
mod keeper;
mod ledger;
mod maker;
mod outlet;
mod plane;
mod running;
mod settings;
mod sidecar;
mod sources;
mod state;
mod status;
mod trust;
mod vetting;
mod way_out;

pub use environment::{Environment, Exports, reachable};
pub use plane::{Plane, PlaneSettings};
pub use running::{Registration, Running};
pub use settings::{LogFormat, Settings, Usage};
pub use sidecar::{Feeder, Launch};
pub use sources::Sources;
pub use state::State;
pub use status::Status;
pub use vetting::Files;
