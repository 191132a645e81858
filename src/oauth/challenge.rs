//! Parses a `WWW-Authenticate: Bearer` challenge.

use http::HeaderMap;
use http::header::WWW_AUTHENTICATE;
use http_auth::ChallengeParser;
use url::Url;

#[derive(Debug, Default, Clone, PartialEq)]
pub struct Challenge {
    pub resource_metadata: Option<Url>,
    pub scopes: Vec<String>,
    pub lacks_scope: bool,
}

impl Challenge {
    pub fn of(headers: &HeaderMap) -> Self {
        let lines = headers
            .get_all(WWW_AUTHENTICATE)
            .iter()
            .filter_map(|line| line.to_str().ok());
        let mut challenges =
            lines.flat_map(|line| ChallengeParser::new(line).map_while(Result::ok));
        let Some(bearer) =
            challenges.find(|challenge| challenge.scheme.eq_ignore_ascii_case("bearer"))
        else {
            return Self::default();
        };
        let parameter = |wanted: &str| {
            bearer
                .params
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(wanted))
                .map(|(_, value)| value.to_unescaped())
        };
        Self {
            resource_metadata: parameter("resource_metadata").and_then(|url| url.parse().ok()),
            scopes: super::scopes(parameter("scope").unwrap_or_default().split(' ')),
            lacks_scope: parameter("error").is_some_and(|error| error == "insufficient_scope"),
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
        };
        let headers = HeaderMap::from_iter([(WWW_AUTHENTICATE, line.parse().unwrap())]);
        assert_eq!(Challenge::of(&headers), expected);
    }
}
