//! The wiring: settings, the state folder, and servers put together from the other modules.

mod audit_log;
mod ca_bundle;
pub mod clear_keys;
#[cfg_attr(not(target_os = "linux"), path = "app/confined/unsupported.rs")]
mod confined;
mod control;
mod control_source;
mod egress;
mod environment;
mod exports;
mod file_trust;
mod google_account;
mod inherited;
mod inputs;
mod ledger;
mod provenance;
mod proxy_info;
mod reconcile;
mod running;
mod sandbox_settings;
mod settings;
mod sidecar;
mod sources;
mod state;
mod status;
mod system_cas;

pub use audit_log::AuditLog;
pub use confined::Confined;
pub use control::{ControlBuilder, ControlSettings, Purpose};
pub use control_source::ControlSource;
pub use environment::Environment;
pub use exports::{Exports, reachable};
pub use file_trust::PolicyFiles;
pub use inherited::InheritedNetwork;
pub use inputs::FileInputs;
pub use running::{Running, RunningEntry};
pub use sandbox_settings::SandboxSettings;
pub use settings::{LogFormat, Settings, Usage};
pub use sidecar::Launch;
pub use state::State;
pub use status::Status;
