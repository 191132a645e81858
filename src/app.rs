//! The wiring: settings, the state folder, and a sidecar put together from the other modules.

mod environment;
mod running;
mod settings;
mod sidecar;
mod sources;
mod state;
mod trust;

pub use environment::{Environment, Exports};
pub use running::{Registration, Running};
pub use settings::{LogFormat, Settings, Usage};
pub use sidecar::{Launch, Sidecar, bind};
pub use sources::Sources;
pub use state::State;
