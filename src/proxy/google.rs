//! Answers the token request that Google's libraries make before their first call.
//!
//! The agent's key file is a dummy, so Google would refuse it. The library gets the placeholder, and
//! the real token goes in its calls.

use serde_json::{Value, json};

use super::inject::Extent;
use super::request::AgentRequest;
use crate::oauth::jwt;
use crate::provider::JWT_BEARER_GRANT;
use crate::refusal::{Code, Result};
use crate::secret::{PLACEHOLDER, Secret};

pub const EXTENT: Extent = Extent::Start(16 * 1024);

/// None for another grant, which is not the service account's.
pub fn token_reply(request: &AgentRequest) -> Result<Option<Value>> {
    let field = |name: &str| {
        let mut fields = form_urlencoded::parse(request.body.buffered());
        fields
            .find(|(key, _)| key == name)
            .map(|(_, value)| value)
            .unwrap_or_default()
    };
    if field("grant_type") != JWT_BEARER_GRANT {
        return Ok(None);
    }
    if jwt::peek(&Secret::new(field("assertion")))
        .text("target_audience")
        .is_some()
    {
        return Err(Code::CredentialUnavailable
            .because("credlane gets a service account's access tokens, and not its ID tokens."));
    }
    Ok(Some(
        json!({ "access_token": PLACEHOLDER, "token_type": "Bearer", "expires_in": 3600 }),
    ))
}
