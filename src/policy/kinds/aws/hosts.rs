//! Which hosts are an AWS service's own.
//!
//! Anyone can rent a host under AWS's domains, and read the requests that it gets. A signature for
//! STS that is sent there can be replayed at STS.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::Deserialize;

use crate::refusal::{Code, Refusal};
use crate::text::fits_wildcard;

/// Vault and EKS take a signed request to STS as a sign-in, and IAM can make keys.
const IDENTITY_SERVICES: [&str; 2] = ["sts", "iam"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Hosts {
    domains: Vec<String>,
    hosting_domains: Vec<String>,
    services: BTreeMap<String, Vec<String>>,
}

static HOSTS: LazyLock<Hosts> = LazyLock::new(|| {
    serde_saphyr::from_str(include_str!("hosts.yaml")).expect("the built-in list is valid")
});

/// Refuses to sign for `service` at a host that is not its own, unless an operator named the host.
pub fn check(service: &str, host: &str, is_named: bool) -> Result<(), Refusal> {
    let service = &*service.to_ascii_lowercase();
    let labels = telling_labels(host);
    if let Some([only]) = labels.as_deref()
        && IDENTITY_SERVICES.contains(only)
        && *only != service
    {
        return Err(Code::DestinationDenied
            .because("The request is signed for another AWS service than its host's."));
    }
    let is_allowed = match &labels {
        Some(labels) => is_own(service, labels),
        // The operator chose this domain, as for a store that speaks S3's protocol.
        None => !IDENTITY_SERVICES.contains(&service) || host.split('.').next() == Some(service),
    };
    if is_allowed || is_named {
        return Ok(());
    }
    Err(Code::DestinationDenied.because(format!(
        "The request is signed for `{service}`, and this is not one of that AWS service's hosts. \
         An operator can name the host exactly, in a rule or in AWS_ENDPOINT_URL."
    )))
}

/// The labels that say whose host it is, as `hosts.yaml` describes them. None outside AWS's domains.
fn telling_labels(host: &str) -> Option<Vec<&str>> {
    let below = |domain: &String| host.strip_suffix(domain.as_str())?.strip_suffix('.');
    let hosted = HOSTS.hosting_domains.iter().find_map(below);
    let name = hosted.or_else(|| HOSTS.domains.iter().find_map(below))?;
    // Anyone can offer a `vpce-svc`.
    let is_vpc_endpoint = name.ends_with(".vpce") && !name.contains("vpce-svc-");
    let is_telling = |label: &&str| {
        !(is_region(label)
            || ["dualstack", "fips", "global", "us-gov"].contains(label)
            || (is_vpc_endpoint && label.starts_with("vpce")))
    };
    let labels = name.split('.').map(|label| label.trim_end_matches("-fips"));
    let labels = labels.filter(is_telling).chain(hosted.map(|_| "on"));
    Some(labels.collect())
}

/// Such as `us-gov-west-1` and `eusc-de-east-1`, and not `s3-us-west-1` or `compute-1`.
fn is_region(label: &str) -> bool {
    let is_word = |word: &&str| word.bytes().all(|byte| byte.is_ascii_lowercase());
    match &Vec::from_iter(label.split('-'))[..] {
        [words @ .., number] if words.len() >= 2 => {
            words[0].len() <= 4 && words.iter().all(is_word) && number.parse::<u8>().is_ok()
        }
        _ => false,
    }
}

fn is_own(service: &str, labels: &[&str]) -> bool {
    // A rented host has its tenant's label before the service's.
    let is_usual = match labels {
        [only] => format!("-{only}-").contains(&format!("-{service}-")),
        ["api", name] => *name == service,
        _ => false,
    };
    let mut listed = HOSTS.services.get(service).into_iter().flatten();
    is_usual || listed.any(|pattern| fits(pattern, labels))
}

fn fits(pattern: &str, labels: &[&str]) -> bool {
    let below = pattern.strip_prefix("*.");
    let mut given = labels.iter().rev();
    let mut wanted = below.unwrap_or(pattern).rsplit('.');
    wanted.all(|wanted| {
        given
            .next()
            .is_some_and(|label| fits_wildcard(wanted, label))
    }) && given.next().is_some() == below.is_some()
}
