//! A signed-in visitor, and the CSRF token and home path that are derived from their cookie.

use maud::{Markup, html};

use crate::control::auth::principal::Principal;
use crate::crypto;
use crate::secret::Secret;

pub struct Visitor {
    pub principal: Principal,
    pub cookie: Secret,
}

impl Visitor {
    pub fn home(&self) -> String {
        home_of(&self.cookie)
    }

    pub fn csrf(&self) -> Markup {
        html! { input type="hidden" name="csrf" value=(csrf_token(&self.cookie).expose()); }
    }
}

/// Derived from the cookie, so only a page that was served to the cookie's holder can contain it.
pub fn csrf_token(cookie: &Secret) -> Secret {
    Secret::new(crypto::fingerprint(format!("csrf {}", cookie.expose())))
}

/// Browsers send a host's cookies to all of its ports, and the agent may listen on one. So each
/// session's pages, and its cookie, are under a path that nobody else knows.
pub fn home_of(cookie: &Secret) -> String {
    let hash = crypto::fingerprint(format!("home {}", cookie.expose()));
    format!("/ui/{}", &hash[..20])
}
