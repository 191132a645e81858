//! Builds an agent's feed from its records.

mod line;
mod older;

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

pub use self::line::line_of;
use super::delegation::grants;
use crate::control::records::{
    InstalledTool, RegisteredClient, ScopeRecords, ScopeRouting, StoredCredential,
};
use crate::control::state::Control;
use crate::control::store::Row;
use crate::policy::{
    Acting, Cascade, Credential, Feed, Install, InstalledClient, KeyRules, Lineage, Overlaps,
    Reference, Resolution, Value,
};
use crate::protocol::Subscription;
use crate::provider::Provider;

/// Builds the feed. With a subscription, it has the values that the agent's rules use. Without one,
/// it has no values.
pub fn build(
    control: &Control,
    records: &ScopeRecords,
    acting: Acting,
    subscription: Option<&Subscription>,
) -> anyhow::Result<Feed> {
    let installs = installs_for_feed(records, subscription.is_some())?;
    let cascade = records.cascade(acting);
    let routing = records.routing()?;
    let key_rules = key_rules(records, &cascade);
    let used = match subscription {
        None => Vec::new(),
        Some(subscription) if older::is_older(subscription) => {
            older::unguarded(used_by(subscription, &installs, &cascade), &routing)
        }
        Some(subscription) => {
            let subscription = with_stored_rules(subscription, &routing, &key_rules);
            used_by(&subscription, &installs, &cascade)
        }
    };
    let mut open_tools = records.tools_in_use();
    open_tools.retain(|(tool, _)| tool.open);
    let is_closed = routing.iter().any(|row| row.body.is_closed);
    let vouched_open_tools = open_tools
        .iter()
        .filter(|(tool, installed)| is_closed && records.is_vouched_for(tool, *installed));
    let mut feed = Feed {
        lineage: records.owner.lineage(),
        incarnation: records.incarnation()?.unwrap_or_default(),
        credentials: credentials_for_feed(records, &cascade, &used),
        blocks: records.blocks().to_vec(),
        calls: records.tool_calls(),
        approved_hosts: records.approved_hosts()?,
        key_rules,
        installs,
        routing: routing.iter().map(Row::stored).collect(),
        vouched_open_tools: vouched_open_tools
            .map(|(tool, _)| tool.url.clone())
            .collect(),
        open_tools: open_tools
            .iter()
            .map(|(tool, _)| tool.url.clone())
            .collect(),
        issuer: control.site.issuer().to_owned(),
        delegations: grants::stamp(records)?,
        permissions: if subscription.is_some() {
            grants::permissions(records)?
        } else {
            Default::default()
        },
        withdrawn: false,
    };
    if let Some(subscription) = subscription {
        older::downgrade(&mut feed, subscription, &routing);
    }
    Ok(feed)
}

/// Builds the feed for `lineage` without values, whether or not the agent exists yet.
pub async fn describe_policy(
    control: &Control,
    lineage: &Lineage,
    acting: Acting,
) -> anyhow::Result<Feed> {
    let records = ScopeRecords::load(&mut control.store.read().await?, &lineage.into()).await?;
    build(control, &records, acting, None)
}

/// Adds what the rules in the feed name to what the sidecar's file does.
fn with_stored_rules(
    subscription: &Subscription,
    routing: &[Row<ScopeRouting>],
    key_rules: &[KeyRules],
) -> Subscription {
    let mut subscription = subscription.clone();
    for Row { body, .. } in routing {
        subscription.add(&body.references, &body.destinations);
    }
    for key in key_rules {
        let service = Reference::Service(key.service.clone());
        subscription.add([&service], &key.destinations);
    }
    subscription
}

/// The resolutions whose winners the subscription's rules, or the installs', can send.
fn used_by<'a>(
    subscription: &Subscription,
    installs: &[Install],
    cascade: &'a Cascade,
) -> Vec<&'a Resolution> {
    let mut used = Vec::new();
    let of_rules = Overlaps::from_iter(&subscription.destinations);
    let rules: Vec<_> = installs
        .iter()
        .filter_map(|install| Some(install.rule()?.0))
        .collect();
    for rule in &rules {
        let origin = rule.destination.origin();
        let found = |reference| cascade.find_at(reference, origin.as_ref()?);
        used.extend(rule.references().filter_map(found));
    }
    for reference in &subscription.references {
        let (strongest, others) = cascade.all_for(reference).split_first().unzip();
        let has_rule = |other: &&Resolution| is_bound_to_any(other, &of_rules);
        used.extend(strongest);
        used.extend(others.into_iter().flatten().filter(has_rule));
    }

    let of_tools = Overlaps::from_iter(rules.iter().map(|rule| &rule.destination));
    let overrides_a_rule = |resolution: &&Resolution| {
        resolution.winner.tier.is_enforced()
            && (is_bound_to_any(resolution, &of_rules) || is_bound_to_any(resolution, &of_tools))
    };
    used.extend(cascade.resolutions().filter(overrides_a_rule));
    used
}

/// Those of `records` that the agent can see. Only the winners of `used` have their values.
fn credentials_for_feed(
    records: &ScopeRecords,
    cascade: &Cascade,
    used: &[&Resolution],
) -> Vec<Credential> {
    let mut visible = Vec::from_iter(cascade.resolutions().flat_map(Resolution::candidates));
    // An older sidecar has one winner for a service, and in a tie takes the first. That must stay
    // the key, which may be enforced at other hosts.
    visible.sort_by_key(|candidate| candidate.credential.is_sign_in);
    let by_id: HashMap<_, _> = records.credentials().map(|row| (&row.id, row)).collect();
    let used_ids: HashSet<_> = used
        .iter()
        .filter_map(|resolution| resolution.winner.credential.id.as_ref())
        .collect();
    let rows = visible
        .into_iter()
        .filter_map(|candidate| by_id.get(candidate.credential.id.as_ref()?));
    let credentials = rows.map(|row| {
        let value = if used_ids.contains(&row.id) {
            row.value_for_feed()
        } else {
            Value::withheld()
        };
        row.credential(value)
    });
    credentials.collect()
}

/// Those of the credentials that the agent can see, the org's first.
fn key_rules(records: &ScopeRecords, cascade: &Cascade) -> Vec<KeyRules> {
    let is_visible = |row: &Row<StoredCredential>| {
        let service = Reference::Service(row.body.service.clone());
        let mut candidates = cascade
            .all_for(&service)
            .iter()
            .flat_map(Resolution::candidates);
        candidates.any(|candidate| candidate.credential.id.as_ref() == Some(&row.id))
    };
    let mut rows = Vec::from_iter(
        records
            .credentials()
            .filter(|row| row.body.has_rule && is_visible(row)),
    );
    rows.sort_by_key(|row| row.owner.columns());
    let rules = rows.into_iter().map(|Row { body, .. }| KeyRules {
        credential: body.name.clone(),
        service: body.service.clone(),
        destinations: body.destinations.clone(),
        vouched: body.is_rule_vouched,
    });
    rules.collect()
}

fn is_bound_to_any(resolution: &Resolution, destinations: &Overlaps<'_>) -> bool {
    let mut bound = resolution.winner.credential.destinations.destinations();
    bound.any(|bound| destinations.with(bound))
}

/// The installs that become rules. Clients' secrets are included only on request.
fn installs_for_feed(records: &ScopeRecords, with_secrets: bool) -> anyhow::Result<Vec<Install>> {
    let registrations = records.rows.of::<RegisteredClient>()?;
    let client_of = |installed: &InstalledTool| {
        let own = installed.own_client.as_ref()?;
        let registration = registrations
            .iter()
            .find(|row| installed.calls_as(&row.body))?;
        Some(InstalledClient {
            provider: Provider {
                dpop: own.dpop,
                ..registration.provider(with_secrets)
            },
            scopes: own.scopes.clone(),
            resource: own.resource.clone(),
            token_parameters: own.token_parameters.clone(),
        })
    };
    let mut tools = records.tools_in_use();
    tools.retain(|(tool, _)| !tool.open);
    // The first matching rule wins, so put deeper paths first, or a tool at a parent path would
    // shadow them. Nor may a built-in tool that has moved shadow one that was there before it.
    tools.sort_by_key(|(tool, _)| {
        let depth = tool.url.path().trim_end_matches('/').matches('/').count();
        (Reverse(depth), tool.urls().count())
    });
    let at_each_url = tools
        .into_iter()
        .flat_map(|(tool, installed)| tool.urls().map(move |url| (tool, installed, url)));
    let installs = at_each_url.map(|(tool, installed, url)| Install {
        tool: tool.id.clone(),
        url: url.clone(),
        service: tool.service.clone(),
        client: installed.and_then(|row| client_of(&row.body)),
        vouched: records.is_vouched_for(tool, installed),
        for_own_key: installed.is_some_and(|row| row.body.is_for_own_key)
            && !records.is_vouched_for(tool, None),
    });
    Ok(installs.collect())
}
