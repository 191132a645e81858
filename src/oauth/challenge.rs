//! Parses the `Bearer` and `DPoP` challenges in `WWW-Authenticate`.

use http::HeaderMap;
use http::header::WWW_AUTHENTICATE;
use http_auth::ChallengeParser;
use url::Url;

#[derive(Debug, Default, Clone, PartialEq)]
pub struct Challenge {
    pub resource_metadata: Option<Url>,
    pub scopes: Vec<String>,
    pub lacks_scope: bool,
    /// Whether the proof has to be made again, with the server's nonce.
    pub wants_nonce: bool,
    offers_bearer: bool,
    offers_dpop: bool,
}

impl Challenge {
    pub fn of(headers: &HeaderMap) -> Self {
        let lines = headers
            .get_all(WWW_AUTHENTICATE)
            .iter()
            .filter_map(|line| line.to_str().ok());
        let challenges = lines.flat_map(|line| ChallengeParser::new(line).map_while(Result::ok));
        let mut found = Self::default();
        for challenge in challenges {
            match &*challenge.scheme.to_ascii_lowercase() {
                "bearer" => found.offers_bearer = true,
                "dpop" => found.offers_dpop = true,
                _ => continue,
            }
            for (name, value) in &challenge.params {
                found.read(name, &value.to_unescaped());
            }
        }
        found
    }

    pub fn demands_dpop(&self) -> bool {
        self.offers_dpop && !self.offers_bearer
    }

    pub fn demands_bearer(&self) -> bool {
        self.offers_bearer && !self.offers_dpop
    }

    fn read(&mut self, name: &str, value: &str) {
        match &*name.to_ascii_lowercase() {
            "resource_metadata" if self.resource_metadata.is_none() => {
                self.resource_metadata = value.parse().ok();
            }
            "scope" if self.scopes.is_empty() => self.scopes = super::scopes(value.split(' ')),
            "error" => {
                self.lacks_scope |= value == "insufficient_scope";
                self.wants_nonce |= value == "use_dpop_nonce";
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bearer_challenge_is_found_among_others() {
        let line = concat!(
            r#"Basic realm="a, scope=\"no\"", "#,
            r#"bearer Error=insufficient_scope, scope="a b a", resource_metadata="https://h/m""#,
        );
        let expected = Challenge {
            resource_metadata: "https://h/m".parse().ok(),
            scopes: vec!["a".into(), "b".into()],
            lacks_scope: true,
            offers_bearer: true,
            ..Challenge::default()
        };
        let headers = HeaderMap::from_iter([(WWW_AUTHENTICATE, line.parse().unwrap())]);
        assert_eq!(Challenge::of(&headers), expected);
    }
}
