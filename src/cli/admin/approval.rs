//! `credlane approval` and `credlane webhook`.

use std::process::ExitCode;

use serde_json::{Value, json};

use super::{Api, Where, read_secret, text};
use crate::cli::{keyword, output};
use crate::protocol::ApprovalStatus;
use crate::text::Slug;

#[derive(clap::Subcommand)]
pub enum Approval {
    /// List the requests that wait; with --agent, only that agent's
    List {
        /// List those with this status instead
        #[arg(long, value_parser = keyword::<ApprovalStatus>(), default_value = "pending")]
        status: ApprovalStatus,
        /// List them all
        #[arg(long, conflicts_with = "status")]
        all: bool,
    },
    /// Show who asks, for whom, and with what arguments
    Show {
        /// As `list` shows it
        id: Slug,
    },
    /// Let that very request through once, or open that host for an hour
    Approve {
        /// As `list` shows it
        id: Slug,
    },
    /// Refuse it, or take back an approval that has not been used
    Deny {
        /// As `list` shows it
        id: Slug,
    },
}

#[derive(clap::Subcommand)]
pub enum Webhook {
    /// Announce held requests at the URL on standard input, and print its signing key
    Add(Where),
    /// List webhooks
    List,
    /// Remove a webhook
    Remove {
        /// As `list` shows it
        id: Slug,
    },
}

impl Approval {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        const COLUMNS: [&str; 7] = [
            "id",
            "status",
            "agent_id",
            "user",
            "call",
            "method",
            "destination",
        ];
        let (id, decision) = match self {
            Self::List { status, all } => {
                let status = (!all).then(|| format!("status={status}"));
                let agent = api
                    .named_agent
                    .as_ref()
                    .map(|agent| format!("agent_id={agent}"));
                let query = Vec::from_iter(status.into_iter().chain(agent)).join("&");
                return api.list(&format!("/v1/approvals?{query}"), &COLUMNS).await;
            }
            Self::Show { id } => return show(api, &api.get(&format!("/v1/approvals/{id}")).await?),
            Self::Approve { id } => (id, "approve"),
            Self::Deny { id } => (id, "deny"),
        };
        api.create(
            &format!("/v1/approvals/{id}"),
            json!({ "decision": decision }),
            &COLUMNS,
        )
        .await
    }
}

fn show(api: &Api, approval: &Value) -> anyhow::Result<ExitCode> {
    if api.json {
        return output::json(approval);
    }
    let labels = [
        ("Status", "status"),
        ("Agent", "agent_id"),
        ("Acts for", "user"),
        ("At the issuer", "user_issuer"),
        ("Call", "call"),
        ("Method", "method"),
        ("Goes to", "destination"),
        ("Path", "target"),
        ("Credential", "credential"),
        ("Held by", "asked_by"),
        ("Asked", "created_at"),
        ("Answered by", "decided_by"),
        ("Sent", "used_at"),
        ("Expires", "expires_at"),
        ("Arguments", "arguments"),
        ("Body", "body"),
        ("Headers", "headers"),
    ];
    let mut rows = Vec::new();
    for (mut label, key) in labels {
        // The agent's lines stay in their column, so none can pass for one of ours.
        for line in approval[key].as_str().unwrap_or_default().lines() {
            rows.push([std::mem::take(&mut label), line]);
        }
    }
    if approval["is_cut"] == true {
        rows.push([
            "Warning",
            "some of it is too long to show or is not plain text, and an approval covers that too",
        ]);
    }
    output::table(rows)
}

impl Webhook {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        match self {
            Self::Add(at) => {
                let (scope, id) = at.scope(api).await?;
                let url = read_secret("The webhook's URL")?;
                let body = json!({ "scope": scope, "scope_id": id, "url": url.expose() });
                let webhook = api.post("/v1/webhooks", body).await?;
                output::note("This key signs each notice, and is shown only now:");
                api.say(&webhook, text(&webhook["secret"]))
            }
            Self::List => {
                api.list("/v1/webhooks", &["id", "scope", "scope_id", "origin"])
                    .await
            }
            Self::Remove { id } => api.delete(&format!("/v1/webhooks/{id}"), "Removed.").await,
        }
    }
}
