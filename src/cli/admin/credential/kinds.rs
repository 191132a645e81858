//! The flags for a credential whose value is never sent.

use serde_json::{Value, json};

use crate::app::Usage;
use crate::cli::admin::with_given;
use crate::cli::keyword;
use crate::policy::KeyKind;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Keys that sign")]
pub struct KindFlags {
    /// The value is an AWS secret access key, a GitHub App's private key, or a Google key file
    #[arg(long, value_parser = keyword::<KeyKind>())]
    kind: Option<KeyKind>,
    /// AWS: the key's id
    #[arg(long, value_name = "ID", requires = "kind")]
    access_key_id: Option<String>,
    /// AWS: a role to assume with the agent's SVID, in place of a key
    #[arg(long, value_name = "ARN", requires = "kind")]
    role_arn: Option<String>,
    /// AWS: where to assume it
    #[arg(long, requires = "role_arn")]
    region: Option<String>,
    /// AWS: that SVID's audience [default: sts.amazonaws.com]
    #[arg(long, requires = "role_arn")]
    audience: Option<String>,
    /// AWS: a service to sign for, such as s3
    #[arg(
        long,
        value_name = "NAME",
        value_delimiter = ',',
        requires = "kind",
        required_if_eq("kind", "aws")
    )]
    aws_service: Option<Vec<String>>,
    /// GitHub: the app's id
    #[arg(
        long,
        value_name = "ID",
        requires = "kind",
        required_if_eq("kind", "github_app")
    )]
    app_id: Option<String>,
    /// GitHub: the installation's id
    #[arg(
        long,
        value_name = "ID",
        requires = "kind",
        required_if_eq("kind", "github_app")
    )]
    installation_id: Option<String>,
    /// GitHub: a repository that the tokens reach [default: all of the installation's]
    #[arg(long, value_name = "NAME", value_delimiter = ',', requires = "kind")]
    repository: Option<Vec<String>>,
    /// GitHub: a permission, such as contents=read [default: all of the installation's]
    #[arg(
        long,
        value_name = "NAME=LEVEL",
        value_delimiter = ',',
        requires = "kind"
    )]
    permission: Option<Vec<String>>,
    /// GitHub: an Enterprise server's API
    #[arg(long, value_name = "URL", requires = "kind")]
    api_url: Option<String>,
    /// Google: an OAuth scope [default: cloud-platform]
    #[arg(long, value_delimiter = ',', requires = "kind")]
    scope: Option<Vec<String>>,
    /// Google: the user to act as, with domain-wide delegation
    #[arg(long, value_name = "EMAIL", requires = "kind")]
    subject: Option<String>,
}

impl KindFlags {
    pub fn is_role(&self) -> bool {
        self.role_arn.is_some()
    }

    pub fn has_several_lines(&self) -> bool {
        self.kind.is_some_and(|kind| kind != KeyKind::Aws)
    }

    /// The fields for the API, which reports a flag of another kind.
    pub fn fields(&self) -> Result<Value, Usage> {
        let permissions = self.permission.as_ref().map(|all| {
            let pairs = all.iter().map(|pair| pair.split_once('='));
            let pairs = pairs.collect::<Option<std::collections::BTreeMap<_, _>>>();
            pairs.ok_or_else(|| {
                Usage("write --permission as NAME=LEVEL, as in contents=read".into())
            })
        });
        let given =
            |fields| Some(with_given(json!({}), fields)).filter(|given| *given != json!({}));
        Ok(json!({
            "kind": self.kind,
            "aws": given(json!({
                "access_key_id": self.access_key_id,
                "role_arn": self.role_arn,
                "region": self.region,
                "audience": self.audience,
                "services": self.aws_service,
            })),
            "github_app": given(json!({
                "app_id": self.app_id,
                "installation_id": self.installation_id,
                "repositories": self.repository,
                "permissions": permissions.transpose()?,
                "api_url": self.api_url,
            })),
            "google": given(json!({ "scopes": self.scope, "subject": self.subject })),
        }))
    }
}
