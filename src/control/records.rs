//! Every stored type, and when it ends. The operations on them are in the layers above.
//!
//! A type's JSON is part of the stored format: a later version may only add fields with defaults.

mod approval;
mod bundle_history;
mod credential;
mod delegation;
mod flow;
mod installed_tool;
mod oauth_client;
mod refresh_lease;
mod routing;
mod scope;
mod scope_read;
mod scope_records;
mod secrets;
mod session;
mod signing_key;
mod site;
mod sso;
mod token;
mod tool;
mod tool_policy;
mod trust;
mod user_connection;
mod value;

pub use self::approval::{APPROVAL_LIFE, Approval, DENIAL_LIFE, Decided, HostApproval, Webhook};
pub use self::bundle_history::BundleHistory;
pub use self::credential::{CredentialKind, StoredCredential};
pub use self::delegation::{ApprovalRequest, Grant, REQUEST_LIFE, Revocation, Terms, User};
pub use self::flow::{Connecting, FLOW_LIFE, Flow, FlowStatus, Purpose};
pub use self::installed_tool::{InstalledTool, OwnClient};
pub use self::oauth_client::{ClientOptions, ClientUse, Dedicated, OauthClient, RegisteredClient};
pub use self::refresh_lease::{RefreshLease, SAVE_TIMEOUT};
pub use self::routing::ScopeRouting;
pub use self::scope::{Agent, AgentAlias, DeletedAgent, Level, Org, Workspace};
pub use self::scope_read::{ScopeRead, Wanted};
pub use self::scope_records::ScopeRecords;
pub use self::secrets::{HoldsValue, Renewal, Secrets};
pub use self::session::Session;
pub use self::signing_key::{Signed, SigningKey};
pub use self::site::{CALLBACK, Site};
pub use self::sso::{Mapping, RoleChoice, SSO_CALLBACK, Sso, Standing};
pub use self::token::Token;
pub use self::tool::{Tool, built_in};
pub use self::tool_policy::{InstalledUrl, ToolPolicy};
pub use self::trust::{ThirdParty, TrustedIssuer};
pub use self::user_connection::UserConnection;
pub use self::value::{AuthStatus, ValueState};
