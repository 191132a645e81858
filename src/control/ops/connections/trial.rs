//! Tries a key at its tool before it is stored.

use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::store::Via;
use crate::control::auth::principal::Principal;
use crate::control::oauth::mcp;
use crate::control::ops::tools::voucher_for;
use crate::control::records::{Connecting, ScopeRecords};
use crate::control::state::Control;
use crate::oauth::Challenge;
use crate::policy::{Credential, InjectAs, RequestLine};
use crate::refusal::{Refusal, Result};
use crate::secret::Secret;

impl Connecting {
    /// Fails if the server refuses the key. Returns a warning if it did not say either way.
    pub(super) async fn try_key(
        &self,
        control: &Control,
        principal: &Principal,
        records: &ScopeRecords,
        key: &Secret,
        form: &Option<InjectAs>,
    ) -> Result<Option<String>> {
        self.check(records, &Via::Key(form.clone()))?;
        let tool = &self.tool;
        let untried = |why: &str| {
            Ok(Some(format!(
                "The key is stored, but could not be tried: {why}."
            )))
        };
        let origin = tool.origin()?;
        let line = RequestLine {
            method: &Method::POST,
            origin: &origin,
            path: tool.url.path(),
        };
        let service = Credential::blank(tool.service.clone()).known_service();
        let route = service.and_then(|service| service.route(line));
        let usual = route
            .map_or(InjectAs::bearer(), |route| &route.inject)
            .first();
        let header = form
            .as_ref()
            .or(usual)
            .and_then(|form| form.as_header(key.expose()));
        let Some((name, Ok(mut value))) =
            header.map(|(name, text)| (name, HeaderValue::try_from(text)))
        else {
            return untried("it does not go in a header");
        };
        value.set_sensitive(true);

        let voucher = voucher_for(records, principal, tool, self.gave_url);
        let fetcher =
            control.fetcher(records.may_be_private(tool, &voucher).then_some(&tool.url))?;
        let reply =
            match mcp::greet(&fetcher, &tool.url, &HeaderMap::from_iter([(name, value)])).await {
                Ok(reply) => reply,
                Err(failure) => return untried(&failure.to_string()),
            };
        let status = reply.status();
        let is_forbidden =
            status == StatusCode::FORBIDDEN && !Challenge::of(reply.headers()).lacks_scope;
        if status == StatusCode::UNAUTHORIZED || is_forbidden {
            let reason = format!(
                "{} answered {} to this key, so nothing was stored or installed; do the same again \
                 with the right key, or with --no-try",
                tool.name,
                status.as_u16()
            );
            return Err(Refusal::invalid("api_key", reason));
        }
        if status.is_success() {
            return Ok(None);
        }
        untried(&format!("{} answered {}", tool.name, status.as_u16()))
    }
}
