//! The policy against naive models of it, under seeded random input.

use http::Method;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::*;
use crate::secret::Secret;
use crate::text::Slug;

pub fn seeded() -> ProptestConfig {
    ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(8421),
        failure_persistence: None,
        ..Default::default()
    }
}

#[derive(Debug, Clone)]
struct NaiveRule {
    wildcard: bool,
    domain: String,
    port: u16,
    method: Option<&'static str>,
    folder: Option<&'static str>,
}

impl NaiveRule {
    fn fits(&self, host: &str, port: u16, method: &str, path: &str) -> bool {
        let host_fits = if self.wildcard {
            host.ends_with(&format!(".{}", self.domain))
        } else {
            host == self.domain
        };
        host_fits
            && port == self.port
            && self.method.is_none_or(|only| only == method)
            && self
                .folder
                .is_none_or(|folder| path.starts_with(&format!("{folder}/")))
    }

    fn real(&self, line: usize) -> Rule {
        let star = if self.wildcard { "*." } else { "" };
        let destination = format!("{star}{}:{}", self.domain, self.port)
            .parse()
            .unwrap();
        Rule {
            methods: self
                .method
                .iter()
                .map(|method| method.parse().unwrap())
                .collect(),
            paths: self
                .folder
                .iter()
                .map(|folder| format!("{folder}/**").parse().unwrap())
                .collect(),
            ..Rule::new(
                destination,
                Source::Token(TokenRule::default()),
                MadeBy::File { line: line as u64 },
            )
        }
    }
}

fn domain() -> impl Strategy<Value = String> {
    prop::collection::vec(select(vec!["a", "ba"]), 1..4).prop_map(|labels| labels.join("."))
}

fn naive_rule() -> impl Strategy<Value = NaiveRule> {
    let methods = vec![None, Some("GET"), Some("POST")];
    let folders = vec![None, Some("/v1"), Some("/v1/x")];
    (
        any::<bool>(),
        domain(),
        select(vec![443, 8443]),
        select(methods),
        select(folders),
    )
        .prop_map(|(wildcard, domain, port, method, folder)| NaiveRule {
            wildcard,
            domain,
            port,
            method,
            folder,
        })
}

fn credential(name: &str, scope: Scope, sharing: Sharing, agent: Option<&str>) -> Credential {
    Credential {
        id: Some(name.to_owned()),
        name: name.parse().unwrap(),
        service: "svc".parse().unwrap(),
        scope,
        scope_id: Slug::default(),
        sharing,
        agent_id: agent.map(|agent| agent.parse().unwrap()),
        destinations: DestinationSet::default(),
        inject: Vec::new(),
        dpop: false,
        is_sign_in: false,
        placeholder: None,
        settings: None,
        value: Value::withheld(),
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn matching_agrees_with_a_linear_search(
        rules in prop::collection::vec(naive_rule(), 0..24),
        host in domain(),
        port in select(vec![443u16, 8443]),
        method in select(vec!["GET", "POST", "PUT"]),
        path in select(vec!["/", "/v1", "/v1/x", "/v1/x/y", "/v1x/y", "/v2/x"]),
    ) {
        let expected = rules.iter().enumerate()
            .filter(|(_, rule)| rule.fits(&host, port, method, path))
            .min_by_key(|(line, rule)| (rule.wildcard, std::cmp::Reverse(rule.domain.len()), *line))
            .map(|(line, _)| MadeBy::File { line: line as u64 });

        let rules = rules.iter().enumerate().map(|(line, rule)| rule.real(line).into()).collect();
        let file_policy = FilePolicy { rules, ..FilePolicy::default() };
        let snapshot = Snapshot::new(file_policy, Feed::default(), |_| None);
        let authority = format!("{}.:{port}", host.to_uppercase());
        let origin = Origin::parse(Scheme::Https, &authority).unwrap();
        let decision = snapshot.decide(&method.parse::<Method>().unwrap(), origin, path);
        prop_assert_eq!(decision.rule.map(|rule| rule.made_by.clone()), expected);
    }

    #[test]
    fn the_cascade_picks_the_first_tier_that_exists(
        present in prop::sample::subsequence((0..8).collect::<Vec<usize>>(), 0..=8).prop_shuffle(),
    ) {
        // The first five in the order in which they win; the rest never reach the agent.
        let all = [
            credential("a", Scope::Org, Sharing::Enforce, None),
            credential("b", Scope::Workspace, Sharing::Enforce, None),
            credential("c", Scope::Workspace, Sharing::Isolated, Some("default")),
            credential("d", Scope::Workspace, Sharing::Inherit, None),
            credential("e", Scope::Org, Sharing::Inherit, None),
            credential("f", Scope::Org, Sharing::Isolated, None),
            credential("g", Scope::Workspace, Sharing::Isolated, None),
            credential("h", Scope::Workspace, Sharing::Isolated, Some("another")),
        ];
        let expected: Vec<_> = (0..5)
            .filter(|index| present.contains(index))
            .map(|index| &all[index].name)
            .collect();

        let credentials = present.iter().map(|&index| all[index].clone());
        let cascade = Cascade::resolve(credentials, &Lineage::default(), Acting::Agent);
        let ranked: Vec<_> = cascade.resolutions()
            .flat_map(Resolution::candidates)
            .map(|candidate| &candidate.credential.name)
            .collect();
        prop_assert_eq!(ranked, expected);
    }

    #[test]
    fn a_parsed_host_is_canonical(text in "[a-cA-C0-9xX.:_%ü。\\[\\]\\x00-]{1,12}") {
        if let Ok(host) = text.parse::<Host>() {
            let printed = host.to_string();
            let is_canonical =
                |b: u8| b.is_ascii_lowercase() || b.is_ascii_digit() || b".-_:[]".contains(&b);
            prop_assert!(printed.bytes().all(is_canonical));
            prop_assert_eq!(printed.parse::<Host>(), Ok(host));
        }
    }

    #[test]
    fn an_accepted_path_is_one_that_no_server_rewrites(
        parts in prop::collection::vec(
            select(vec![
                "/", "/", "a", "b", ".", "%2e", "%2F", "%5c", "\\", ";", "%25", "2e", "%61",
            ]),
            0..8,
        ),
    ) {
        let raw = format!("/{}", parts.concat());
        if PlainPath::new(&raw).is_ok() {
            let decode = |text: &str| {
                percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
            };
            for read in [raw.clone(), decode(&raw), decode(&decode(&raw))] {
                let normalised = url::Url::parse(&format!("https://host{read}")).unwrap();
                prop_assert_eq!(normalised.path(), &read);
                prop_assert_eq!(read.split('/').count(), raw.split('/').count());
            }
        }
    }
}

#[test]
fn spellings_of_one_host_are_equal() {
    for (one, other) in [
        ("API.Example.COM.", "api.example.com"),
        ("bücher.example", "xn--bcher-kva.example"),
        ("[::ffff:127.0.0.1]", "127.0.0.1"),
    ] {
        assert_eq!(one.parse::<Host>().unwrap().to_string(), other);
    }
}

#[test]
fn odd_destinations_are_refused() {
    for text in [
        "",
        "*",
        "*.",
        "*:443",
        "a.*.com",
        "*a.com",
        "*.*.com",
        "*.1.2.3.4",
        "[example.com]",
        "a\0.com",
        "a..com",
        "a.com..",
        "user@a.com",
        "[fe80::1%eth0]",
        "::1",
        "2130706433",
        "0x7f.1",
        "127.1",
        "0177.0.0.1",
        "a.com:0",
        "a.com:+1",
        "a.com:65536",
        "a.com/v1",
        "ftp://a.com",
        "a b.com",
        "a%2e.com",
    ] {
        assert!(text.parse::<Destination>().is_err(), "{text:?}");
    }
}

#[test]
fn a_file_cannot_outrank_what_the_control_plane_enforces() {
    let declared = Credential {
        id: None,
        ..credential("file", Scope::Org, Sharing::Enforce, None)
    };
    let stored = credential("stored", Scope::Workspace, Sharing::Enforce, None);
    let cascade = Cascade::resolve([declared, stored], &Lineage::default(), Acting::Agent);
    assert_eq!(
        &*cascade.resolutions().next().unwrap().winner.credential.name,
        "stored"
    );
}

#[test]
fn debug_output_hides_a_secret() {
    let value = Value::Fixed(Secret::new("hunter2"));
    assert_eq!(format!("{value:?}"), "Fixed([secret])");
}
