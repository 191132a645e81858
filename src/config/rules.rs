//! Reads the rules under `environment.credentialRouting`.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use http::Method;

use super::item::{Fields, Item, nearest};
use super::{DeclaredProvider, calls};
use crate::dpop::PROOF_HEADER;
use crate::policy::{
    Author, BasicSpec, CallPolicy, DEFAULT_TTL, FormSpec, InjectAs, InjectionMethod, MadeBy,
    Reference, Rule, Source, TokenRule, Vouching,
};
use crate::provider::{Need, ProviderOptions};
use crate::text::Slug;

/// What a rule can refer to.
pub enum Known<'a> {
    /// The names that the rest of the file declares.
    File {
        credentials: Names<'a>,
        providers: Vec<&'a str>,
        valid_providers: &'a [DeclaredProvider],
    },
    /// Providers are in each sidecar's file, and so are not known.
    Stored {
        credentials: Option<Names<'a>>,
        author: Author,
    },
}

/// The credentials that a rule can name with no warning.
pub struct Names<'a> {
    sorted: Vec<&'a str>,
    /// A hint takes a comparison with every name, so only the first mistakes in a file get one.
    comparisons_left: Cell<usize>,
}

impl<'a> From<Vec<&'a str>> for Names<'a> {
    fn from(mut sorted: Vec<&'a str>) -> Self {
        sorted.sort_unstable();
        Self {
            sorted,
            comparisons_left: Cell::new(5_000),
        }
    }
}

impl<'a> Names<'a> {
    fn nearest(&self, written: &str) -> Option<&'a str> {
        let left = self.comparisons_left.get();
        self.comparisons_left
            .set(left.saturating_sub(self.sorted.len()));
        (left > 0).then(|| nearest(written, &self.sorted))?
    }
}

pub const INJECT_KEYS: [&str; 10] = [
    "header",
    "prefix",
    "basic",
    "query",
    "path",
    "cookie",
    "subprotocol",
    "form",
    "json",
    "websocketJson",
];

const KEYS: [&str; 13] = [
    "destination",
    "injectionMethod",
    "credentialRef",
    "ttl",
    "methods",
    "paths",
    "inject",
    "replace",
    "scrub",
    "provider",
    "scopes",
    "audience",
    "resource",
];

pub fn read(item: Item<'_>, known: &Known<'_>) -> Option<Rule> {
    let fields = item.fields(&[&KEYS[..], &calls::KEYS].concat());
    if let Known::Stored { author, .. } = known {
        check_authority(&fields, *author);
    }
    let calls = calls::read(&fields, item.line());
    let destination = fields.require("destination").and_then(Item::parse);
    let source = read_source(&fields, known);
    let methods = fields
        .filled_list("methods")
        .filter_map(read_method)
        .collect();
    let paths = fields
        .filled_list("paths")
        .filter_map(Item::parse)
        .collect();
    let ttl = fields.get("ttl").and_then(|item| read_ttl(item, known));
    let ttl = ttl.unwrap_or(DEFAULT_TTL);
    let scrub = fields.get("scrub").and_then(Item::flag).unwrap_or(true);
    let replace = fields.get("replace").and_then(Item::keyword);

    let mut inject = Vec::new();
    let mut companions = Vec::new();
    for item in fields.filled_list("inject") {
        let fields = item.fields(&[&INJECT_KEYS[..], &["credentialRef"]].concat());
        let form = read_inject(item, &fields);
        match fields.get("credentialRef") {
            Some(name) => companions.extend(read_reference(name, known).zip(form)),
            None => inject.extend(form),
        }
    }
    if let (
        Some(Source::Token(token)),
        Known::File {
            valid_providers, ..
        },
    ) = (&source, known)
    {
        check_against_provider(item, token, &inject, valid_providers);
    }
    let made_by = MadeBy::File { line: item.line() };
    let mut rule = Rule {
        calls: None,
        destination: destination?,
        source: source?,
        methods,
        paths,
        inject,
        replace,
        companions,
        ttl,
        scrub,
        made_by,
        author: Author::Operator,
        vouching: Vouching::Whole,
    };
    rule.paths.shrink_to_fit();
    rule.calls = calls.map(|policy| {
        let counter = rule.describe_place();
        Arc::new(CallPolicy { counter, ..policy })
    });
    Some(rule)
}

/// Reports the keys of a rule that `author` may not set.
fn check_authority(rule: &Fields<'_>, author: Author) {
    if author < Author::Operator {
        let reason = "a provider belongs to the sidecar's file; apply this with a root token";
        rule.forbid(&["provider"], reason);
    }
    if author < Author::OrgAdmin {
        rule.forbid(
            &["inject"],
            "this could put a stored key where it can be read back; set `inject` on the \
             credential, or have an org's admin apply the file",
        );
        let reason = "this could hand out a key or a token that is meant for another server; have \
                      an org's admin apply the file";
        rule.forbid(&["audience", "resource"], reason);
        if let Some(scrub) = rule
            .get("scrub")
            .filter(|scrub| scrub.flag() == Some(false))
        {
            scrub.error(
                "this could let an echo of a key through; have an org's admin apply the file",
            );
        }
    }
}

fn read_ttl(item: Item<'_>, known: &Known<'_>) -> Option<Duration> {
    let ttl = item.duration()?;
    let is_workspaces = matches!(known, Known::Stored { author, .. } if *author < Author::OrgAdmin);
    if is_workspaces && ttl > DEFAULT_TTL {
        item.warn(
            "this counts only for the workspace's own credentials; for any other, and for a \
             token, 5m holds unless an org's admin applies the file",
        );
    }
    Some(ttl)
}

fn read_source(fields: &Fields<'_>, known: &Known<'_>) -> Option<Source> {
    let method = fields
        .get("injectionMethod")
        .map_or(Some(InjectionMethod::Sidecar), Item::keyword)?;
    if method == InjectionMethod::Sidecar {
        let reason = "only token rules take this; remove it, or set `injectionMethod`";
        fields.forbid(&["provider", "scopes", "audience", "resource"], reason);
        return read_reference(fields.require("credentialRef")?, known).map(Source::Credential);
    }
    fields.forbid(
        &["credentialRef"],
        "only `injectionMethod: sidecar` takes this; remove one of the two",
    );
    if method == InjectionMethod::TokenExchange {
        let reason = "an exchange takes the agent's own value as the user's token; remove this";
        fields.forbid(&["replace"], reason);
    }
    Some(Source::Token(TokenRule {
        for_user: method == InjectionMethod::TokenExchange,
        provider: fields
            .get("provider")
            .and_then(|item| read_provider_name(item, known)),
        scopes: fields
            .list("scopes")
            .filter_map(Item::text)
            .flat_map(str::split_whitespace)
            .map(str::to_owned)
            .collect(),
        audience: fields.get("audience").and_then(Item::string),
        resource: fields.get("resource").and_then(read_resource),
    }))
}

/// Reports a rule that cannot work with its provider.
fn check_against_provider(
    item: Item<'_>,
    token: &TokenRule,
    inject: &[InjectAs],
    declared: &[DeclaredProvider],
) {
    let mut providers = declared.iter().map(|declared| &declared.provider);
    let provider = providers.find(|provider| *provider.name == *token.provider_name());
    let Some(provider) = provider else {
        return;
    };
    let suits_dpop =
        |form: &InjectAs| matches!(form, InjectAs::Header { name, .. } if name != PROOF_HEADER);
    if provider.dpop && !inject.iter().all(suits_dpop) {
        item.error(
            "a token that is bound by DPoP goes in a header beside its proof; remove `inject`",
        );
    }
    let ProviderOptions {
        dialect,
        parameters,
        ..
    } = &provider.options;
    let audience = parameters.get("audience").or(token.audience.as_deref());
    for (need, is_met) in [
        (
            Need::Audience,
            audience.is_some_and(|audience| !audience.is_empty()),
        ),
        (Need::Scopes, !token.scopes.is_empty()),
    ] {
        if dialect.needs(need) && !is_met {
            let name = &dialect.name;
            item.error(format!(
                "`{name}` issues no token without `{need}`; add it to this rule"
            ));
        }
    }
}

fn read_reference(item: Item<'_>, known: &Known<'_>) -> Option<Reference> {
    let name: Slug = item.parse()?;
    let (names, cause, fix) = match known {
        Known::File { credentials, .. } => (
            credentials,
            "this file declares no credential of that name",
            "add it under `credentials`, or store it",
        ),
        Known::Stored {
            credentials: Some(names),
            ..
        } => (
            names,
            "no credential of that name is stored here",
            "store it",
        ),
        Known::Stored { .. } => return Some(Reference::Name(name)),
    };
    if names.sorted.binary_search(&&*name).is_err() {
        let hint = names
            .nearest(&name)
            .map(|near| format!(" (did you mean `{near}`?)"));
        item.warn(format!(
            "{cause}{}; {fix} with `credlane credential create`, or requests get \
             `credential_unavailable`",
            hint.unwrap_or_default()
        ));
    }
    Some(Reference::Name(name))
}

fn read_provider_name(item: Item<'_>, known: &Known<'_>) -> Option<Slug> {
    let Known::File { providers, .. } = known else {
        return item.parse();
    };
    if providers.is_empty() {
        return item.fail("the file declares no provider; add this one under `providers`");
    }
    item.one_of(providers).and_then(|_| item.parse())
}

fn read_resource(item: Item<'_>) -> Option<String> {
    match url::Url::parse(item.text()?) {
        Ok(url) if url.fragment().is_none() => item.string(),
        _ => item.fail("write an absolute URI with no fragment, such as https://mail.example.com"),
    }
}

fn read_method(item: Item<'_>) -> Option<Method> {
    let name = item.text()?.to_ascii_uppercase();
    let method = name.parse().ok().filter(|_| {
        name.bytes()
            .all(|byte| byte.is_ascii_uppercase() || byte == b'-')
    });
    method.or_else(|| item.fail("list HTTP methods one by one, as in [GET, POST]"))
}

pub fn read_inject(item: Item<'_>, fields: &Fields<'_>) -> Option<InjectAs> {
    let string = |key| fields.get(key).and_then(Item::string);
    let basic = fields.get("basic").map(|basic| BasicSpec {
        username: basic
            .fields(&["username"])
            .get("username")
            .and_then(Item::string),
    });
    let spec = FormSpec {
        header: string("header"),
        prefix: string("prefix"),
        query: string("query"),
        path: string("path"),
        cookie: string("cookie"),
        subprotocol: string("subprotocol"),
        form: string("form"),
        json: string("json"),
        websocket_json: string("websocketJson"),
        basic,
    };
    item.check(spec.try_into())
}
