//! An AWS credential's settings, and which calls it signs.

mod hosts;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::LazyLock;

use percent_encoding::percent_decode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Mistake, ensure, is_name};
use crate::policy::parameters;
use crate::refusal::{Code, Refusal};
use crate::text::{Invalid, fits_wildcard};

/// The value is the secret access key, unless there is a `role_arn`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Aws {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_key_id: Option<String>,
    /// A role that each sidecar assumes with its agent's SVID.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role_arn: Option<String>,
    /// Signing names such as `s3`, or `*`. A call that hands out keys has to be named too, as in
    /// `ecr:GetAuthorizationToken`.
    pub services: Vec<String>,
    /// Where the role is assumed. By default, at the global endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    /// That SVID's audience. By default, `sts.amazonaws.com`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audience: Option<String>,
    /// The services that `*` leaves out.
    #[serde(skip)]
    pub withheld_services: &'static [&'static str],
}

/// The parts of a request that can name its action.
pub struct AwsCall<'a> {
    pub service: &'a str,
    pub host: &'a str,
    /// Whether an operator named the host, and did not just cover it with a wildcard.
    pub is_host_named: bool,
    pub path: &'a str,
    pub query: &'a str,
    /// The values of `X-Amz-Target`.
    pub targets: Vec<&'a str>,
    /// None if it was not read, or is compressed.
    pub body: Option<&'a [u8]>,
}

/// The calls of one service that hand out keys.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum KeyCalls {
    AllBut(Vec<String>),
    /// Each action, and the text in a request that shows it.
    These(BTreeMap<String, String>),
    /// The same, where only the URL can show it.
    InUrl(BTreeMap<String, String>),
}

static KEY_CALLS: LazyLock<BTreeMap<String, KeyCalls>> = LazyLock::new(|| {
    serde_saphyr::from_str(include_str!("aws.yaml")).expect("the built-in list is valid")
});

impl Aws {
    pub(super) fn check(&self) -> Result<(), Mistake> {
        let is_entry = |entry: &String| match entry.split_once(':') {
            Some((service, action)) => is_name(service, "-.") && is_name(action, "*"),
            None => entry == "*" || is_name(entry, "-."),
        };
        ensure(
            "services",
            (1..=500).contains(&self.services.len()) && self.services.iter().all(is_entry),
            "list the services that it may sign for, as in [s3, bedrock]",
        )?;
        let is_id = |id: &String| is_name(id, "-_.");
        ensure(
            "access_key_id",
            self.access_key_id.as_ref().is_none_or(is_id),
            "give an access key's id",
        )?;
        let Some(role) = &self.role_arn else {
            let unused = "this is for assuming a role; add the role, or remove this";
            ensure("region", self.region.is_none(), unused)?;
            return ensure("audience", self.audience.is_none(), unused);
        };
        ensure(
            "access_key_id",
            self.access_key_id.is_none(),
            "give this or a role, not both",
        )?;
        check_role_arn(role).map_err(|reason| ("role_arn", reason))?;
        let region = self.region.as_deref().map_or(Ok(()), check_region);
        region.map_err(|reason| ("region", reason))?;
        let is_audience = |audience: &String| is_name(audience, "-_.:/");
        ensure(
            "audience",
            self.audience.as_ref().is_none_or(is_audience),
            "give the audience that IAM expects",
        )
    }

    /// Whether [`Self::check_call`] needs the body.
    pub fn reads_body_of(service: &str) -> bool {
        matches!(
            key_calls(service),
            Some(KeyCalls::AllBut(_) | KeyCalls::These(_))
        )
    }

    pub fn check_service(&self, service: &str) -> Result<(), Refusal> {
        let is_withheld = self
            .withheld_services
            .iter()
            .any(|name| name.eq_ignore_ascii_case(service));
        let lists = |entry: &String| match entry.split(':').next().unwrap_or_default() {
            "*" => !is_withheld,
            listed => listed.eq_ignore_ascii_case(service),
        };
        if self.services.iter().any(lists) {
            return Ok(());
        }
        Err(Code::DestinationDenied.because(format!(
            "This credential does not sign for the AWS service `{service}`. An operator can add \
             that to its `services`."
        )))
    }

    /// Refuses a call that would give the agent keys of its own, unless the operator named it.
    pub fn check_call(&self, call: &AwsCall<'_>) -> Result<(), Refusal> {
        let service = call.service;
        self.check_service(service)?;
        hosts::check(service, call.host, call.is_host_named)?;
        let entries = self
            .services
            .iter()
            .filter_map(|entry| entry.split_once(':'));
        let own = entries.filter(|(listed, _)| listed.eq_ignore_ascii_case(service));
        let named = Vec::from_iter(own.map(|(_, action)| action));
        let is_named = |action: &str| named.iter().any(|pattern| fits_wildcard(pattern, action));
        let refused = match key_calls(service) {
            None => None,
            Some(KeyCalls::AllBut(harmless)) => {
                let is_allowed = |action: &&String| {
                    is_named(action)
                        || harmless
                            .iter()
                            .any(|pattern| fits_wildcard(pattern, action))
                };
                let actions = call.actions().unwrap_or_else(|| vec!["*".to_owned()]);
                actions.iter().find(|action| !is_allowed(action)).cloned()
            }
            Some(calls @ (KeyCalls::These(signs) | KeyCalls::InUrl(signs))) => {
                let text = call.text(matches!(calls, KeyCalls::These(_)));
                let shows = |sign: &str| text.as_ref().is_none_or(|text| fits_wildcard(sign, text));
                let found = signs
                    .iter()
                    .find(|(action, sign)| shows(sign) && !is_named(action));
                found.map(|(action, _)| action.clone())
            }
        };
        refused.map_or(Ok(()), |action| {
            let action = if is_name(&action, "") { &action } else { "*" };
            Err(Code::DestinationDenied.because(format!(
                "This AWS call could hand out keys, so it is not signed. An operator can add \
                 `{service}:{action}` to the credential's `services`."
            )))
        })
    }
}

/// An honest call names one.
const MAX_ACTIONS: usize = 100;

impl AwsCall<'_> {
    /// Every action that a server could take this query-protocol call for. None if that is unsure.
    fn actions(&self) -> Option<Vec<String>> {
        let body = str::from_utf8(self.body?).ok()?;
        let is_form = body
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"{<\"".contains(&byte));
        let fields = parameters(self.query).chain(parameters(body));
        let named = fields.filter(|(name, _)| {
            ["action", "operation"]
                .iter()
                .any(|key| name.trim().eq_ignore_ascii_case(key))
        });
        let actions = Vec::from_iter(
            named
                .map(|(_, action)| action.into_owned())
                .take(MAX_ACTIONS + 1),
        );
        let is_plain = is_form && self.path == "/" && self.targets.is_empty();
        (is_plain && (1..=MAX_ACTIONS).contains(&actions.len())).then_some(actions)
    }

    /// The URL, and perhaps the target and the body, decoded and in lower case. Each parameter's name
    /// is also there as `?name?`. None if a body that is wanted cannot be read.
    fn text(&self, with_body: bool) -> Option<String> {
        let decoded = |bytes: &[u8]| percent_decode(bytes).decode_utf8_lossy().into_owned();
        let mut text = decoded(self.path.as_bytes()).replace('?', "&");
        for (name, value) in parameters(self.query) {
            text += &format!("?{name}?&{}&", value.replace('?', "&"));
        }
        if with_body {
            text.extend(self.targets.iter().copied());
        }
        let mut text = text.to_lowercase();
        if with_body {
            let start = text.len();
            push_lowercase(&mut text, &Cow::from(percent_decode(self.body?)));
            let body = &text[start..];
            // In the JSON protocol the target alone names the action, and the body is data.
            let is_data = !self.targets.is_empty()
                && body.starts_with('{')
                && !["\"operation\"", "action=", "operation="]
                    .iter()
                    .any(|key| body.contains(key));
            if is_data {
                text.truncate(start);
            }
        }
        Some(text)
    }
}

/// A body may be 16 MiB, so it is copied once, and what is not UTF-8 takes no more room than it did.
fn push_lowercase(text: &mut String, bytes: &[u8]) {
    text.reserve(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.extend(chunk.valid().chars().flat_map(char::to_lowercase));
        text.extend(chunk.invalid().first().map(|_| '\0'));
    }
}

fn key_calls(service: &str) -> Option<&'static KeyCalls> {
    KEY_CALLS.get(&service.to_ascii_lowercase())
}

pub fn check_role_arn(arn: &str) -> Result<(), Invalid> {
    let is_valid = fits_wildcard("arn:*:iam:*:role/*", arn) && is_name(arn, ":/+=,.@_-");
    is_valid
        .then_some(())
        .ok_or("write an ARN such as arn:aws:iam::123456789012:role/agents".into())
}

pub fn check_region(region: &str) -> Result<(), Invalid> {
    // `sts.s3.amazonaws.com` would be the host of somebody's bucket.
    let is_buckets = region.to_ascii_lowercase().starts_with("s3");
    let is_valid = is_name(region, "-") && region.len() <= 40 && !is_buckets;
    is_valid
        .then_some(())
        .ok_or("write a region such as eu-west-1".into())
}
