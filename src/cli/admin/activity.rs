//! `credlane activity`.

use std::process::ExitCode;
use std::time::Duration;

use super::Api;
use crate::clock::Timestamp;
use crate::text::Slug;

#[derive(clap::Args)]
pub struct Activity {
    /// Only within this org
    #[arg(long, value_name = "ID", conflicts_with = "workspace")]
    org: Option<Slug>,
    /// Only within this workspace; --agent narrows it to one agent
    #[arg(long, value_name = "ID")]
    workspace: Option<Slug>,
    /// Only the use of this credential, by its id or its name
    #[arg(
        long,
        visible_alias = "credential-id",
        value_name = "NAME",
        conflicts_with = "other"
    )]
    credential: Option<Slug>,
    /// Only this far back, such as 24h [default: 30d]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, conflicts_with = "sidecars")]
    since: Option<Duration>,
    /// List the latest refusals instead, each with its fix
    #[arg(long, group = "other")]
    refusals: bool,
    /// List the connected sidecars instead
    #[arg(long, group = "other")]
    sidecars: bool,
}

impl Activity {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        let mut query = form_urlencoded::Serializer::new(String::new());
        for (key, id) in [
            ("org_id", &self.org),
            ("workspace_id", &self.workspace),
            ("agent_id", &api.named_agent),
        ] {
            query.extend_pairs(id.as_deref().map(|id| (key, id)));
        }
        query.extend_pairs(
            self.since
                .map(|ago| ("since", Timestamp::now().before(ago).to_string())),
        );
        // A sidecar chooses the names of its file's credentials, so an id is never taken for one.
        let name = self
            .credential
            .as_deref()
            .filter(|name| !name.starts_with("cred_"));
        let key = if name.is_some() { "q" } else { "credential_id" };
        query.extend_pairs(self.credential.as_deref().map(|wanted| (key, wanted)));
        let query = query.finish();
        if self.refusals {
            let columns = [
                "last_at", "agent_id", "count", "code", "host", "path", "detail",
            ];
            return api
                .list(&format!("/v1/activity/refusals?{query}"), &columns)
                .await;
        }
        if self.sidecars {
            let columns = [
                "agent_id",
                "workspace_id",
                "name",
                "version",
                "connected_at",
            ];
            return api.list(&format!("/v1/sidecars?{query}"), &columns).await;
        }
        let mut uses = api.all(&format!("/v1/activity?{query}")).await?;
        if let Some((name, items)) = name.zip(uses["items"].as_array_mut()) {
            items.retain(|item| item["credential"] == name);
        }
        api.show(
            &uses,
            &[
                "agent_id",
                "credential",
                "user",
                "host",
                "decision",
                "count",
                "last_at",
                "credential_id",
            ],
        )
    }
}
