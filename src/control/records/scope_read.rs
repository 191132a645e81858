//! Reads the records of many agents of one org at once, and each scope's only once.
//!
//! A scope with few credentials is read whole. Of a larger one, an agent gets those that can matter
//! to it: the ones that act with no written rule, and every one for a service that is named.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::{
    Agent, Grant, HostApproval, InstalledTool, RegisteredClient, Revocation, ScopeRecords,
    ScopeRouting, StoredCredential, ThirdParty, Token, Tool, ToolPolicy, TrustedIssuer, built_in,
};
use crate::control::store::{Filter, Kind, Lookup, Owner, Reader, Row, Rows, same_cause};
use crate::policy::{Enforcement, Reference, Sharing};
use crate::text::Slug;

const FEW_CREDENTIALS: usize = 100;

/// What [`ScopeRecords`] and its users look for, beside credentials and a sidecar's token.
const KINDS: [&str; 11] = [
    Agent::KIND,
    Grant::KIND,
    HostApproval::KIND,
    InstalledTool::KIND,
    RegisteredClient::KIND,
    Revocation::KIND,
    ScopeRouting::KIND,
    ThirdParty::KIND,
    Tool::KIND,
    ToolPolicy::KIND,
    TrustedIssuer::KIND,
];

#[derive(Clone)]
pub struct Wanted {
    pub owner: Owner,
    pub token_id: Option<String>,
    /// The credentials to read beside those that stored rules and tools name. None stands for all.
    pub named: Option<Arc<[Reference]>>,
}

/// What was read for one [`Wanted`]. Most of it is shared with the others.
pub struct ScopeRead {
    wanted: Wanted,
    /// The org's comes first.
    holdings: Vec<Arc<Holding>>,
    token: Option<Rows>,
}

/// The records of one org, workspace or agent.
struct Holding {
    owner: Owner,
    rows: Rows,
    policies: Vec<Arc<Row<ToolPolicy>>>,
    tools: Vec<Arc<Row<Tool>>>,
    /// What its routing, its tools and the rules of its keys name.
    named: Vec<Reference>,
    is_large: bool,
    /// The credentials that have been read, by name.
    credentials: HashMap<Slug, Arc<Row<StoredCredential>>>,
    names_by_service: HashMap<Slug, Vec<Slug>>,
    /// The names of those that are enforced, or have a rule of their own.
    acting: Vec<Slug>,
}

impl ScopeRead {
    /// `db` must show one moment throughout. A damaged record fails only those below its owner.
    pub async fn of_each(
        db: &mut Reader,
        all: Vec<Wanted>,
    ) -> anyhow::Result<Vec<anyhow::Result<Self>>> {
        let along = all.iter().flat_map(|wanted| wanted.owner.along());
        let mut owners = Vec::from_iter(HashSet::from_iter(along));
        // The org comes first, since the others need its catalog.
        owners.sort_by(|one, other| one.columns().cmp(&other.columns()));
        let owners = Vec::from_iter(&owners);
        let rows = db
            .at_each::<StoredCredential>(&owners, &KINDS, FEW_CREDENTIALS + 1)
            .await?;
        let mut holdings: Vec<Holding> = Vec::new();
        let mut failed = Vec::new();
        for (owner, rows) in owners.iter().zip(rows.split_among(&owners)) {
            match Holding::new(owner, rows, holdings.first()) {
                Ok(holding) => holdings.push(holding),
                Err(error) => failed.push(((*owner).clone(), error)),
            }
        }
        // A name tells its service only once every scope has been asked for it.
        for step in [Step::Names, Step::Services] {
            for number in 0..holdings.len() {
                if holdings[number].is_large {
                    let rows = step.read(db, &holdings[number], &holdings, &all).await?;
                    if let Err(error) = holdings[number].add_credentials(rows) {
                        failed.push((holdings[number].owner.clone(), error));
                    }
                }
            }
        }

        let token_ids = Vec::from_iter(all.iter().filter_map(|one| one.token_id.as_deref()));
        let tokens = db.with_ids::<Token>(&token_ids).await?.split_among(&owners);
        let tokens: HashMap<_, _> = owners.iter().copied().zip(tokens).collect();
        let holdings: HashMap<_, _> = holdings
            .into_iter()
            .map(|holding| (holding.owner.clone(), Arc::new(holding)))
            .collect();
        let each = all.into_iter().map(|wanted| {
            let damage = failed
                .iter()
                .find(|(owner, _)| owner.contains(&wanted.owner));
            if let Some((_, error)) = damage {
                return Err(same_cause(error));
            }
            let along = wanted.owner.along();
            Ok(Self {
                holdings: along.filter_map(|at| holdings.get(&at).cloned()).collect(),
                token: tokens.get(&wanted.owner).cloned(),
                wanted,
            })
        });
        Ok(each.collect())
    }

    pub fn records(self) -> anyhow::Result<ScopeRecords> {
        let holdings = || self.holdings.iter().map(Arc::as_ref);
        let mut parts = holdings().map(|held| &held.rows).chain(&self.token);
        let first = parts.next();
        let rows = first
            .ok_or_else(|| anyhow::anyhow!("the root has no policy"))?
            .with(parts);
        let credentials = match &self.wanted.named {
            Some(named) if holdings().any(|held| held.is_large) => {
                let named = holdings().flat_map(|held| &held.named).chain(&**named);
                let services = services_of(named, &Vec::from_iter(holdings()));
                let chosen = holdings().flat_map(|held| held.credentials_for(&services));
                chosen.cloned().collect()
            }
            _ => {
                let all = holdings().flat_map(|held| held.credentials.values());
                all.cloned().collect()
            }
        };
        let policies = holdings().flat_map(|held| &held.policies).cloned();
        let tools = holdings().flat_map(|held| &held.tools).cloned();
        ScopeRecords::new(
            self.wanted.owner.clone(),
            rows,
            by_id(credentials),
            by_id(policies.collect()),
            tools.collect(),
        )
    }
}

impl Holding {
    fn new(owner: &Owner, mut rows: Rows, org: Option<&Self>) -> anyhow::Result<Self> {
        let policies = rows.take::<ToolPolicy>()?;
        let tools = rows.take::<Tool>()?;
        let required: HashSet<_> = policies
            .iter()
            .filter(|row| row.body.enforcement == Enforcement::Required)
            .map(|row| &row.body.tool)
            .collect();
        let catalog = org.map_or(&tools, |org| &org.tools);
        let installs = rows.of::<InstalledTool>()?;
        let catalog = catalog.iter().map(|row| &row.body).chain(built_in());
        let in_use = catalog
            .take(if required.is_empty() { 0 } else { usize::MAX })
            .filter(|tool| required.contains(&tool.id))
            .chain(installs.iter().map(|row| &row.body.tool));
        let mut named = Vec::from_iter(in_use.map(|tool| Reference::Service(tool.service.clone())));
        for routing in rows.of::<ScopeRouting>()? {
            named.extend(routing.body.references);
        }

        let first = rows.take::<StoredCredential>()?;
        let mut holding = Self {
            owner: owner.clone(),
            rows,
            policies,
            tools,
            named,
            is_large: first.len() > FEW_CREDENTIALS,
            credentials: HashMap::default(),
            names_by_service: HashMap::default(),
            acting: Vec::new(),
        };
        first.into_iter().for_each(|row| holding.add(row));
        Ok(holding)
    }

    fn add_credentials(&mut self, mut rows: Rows) -> anyhow::Result<()> {
        rows.take()?.into_iter().for_each(|row| self.add(row));
        Ok(())
    }

    fn add(&mut self, row: Arc<Row<StoredCredential>>) {
        let StoredCredential { name, service, .. } = &row.body;
        if self.credentials.contains_key(name) {
            return;
        }
        if row.body.has_rule {
            self.named.push(Reference::Service(service.clone()));
        }
        if row.body.has_rule || row.body.sharing == Sharing::Enforce {
            self.acting.push(name.clone());
        }
        let of_service = self.names_by_service.entry(service.clone());
        of_service.or_default().push(name.clone());
        self.credentials.insert(name.clone(), row.clone());
    }

    fn credentials_for(&self, services: &BTreeSet<&Slug>) -> Vec<&Arc<Row<StoredCredential>>> {
        if !self.is_large {
            return self.credentials.values().collect();
        }
        let of_services = services
            .iter()
            .filter_map(|service| self.names_by_service.get(*service));
        let names = HashSet::from_iter(of_services.flatten().chain(&self.acting));
        let rows = names.into_iter().map(|name| self.credentials.get(name));
        rows.flatten().collect()
    }
}

#[derive(Clone, Copy)]
enum Step {
    Names,
    Services,
}

impl Step {
    /// Reads the credentials of `large` that any agent within it needs.
    async fn read(
        self,
        db: &mut Reader,
        large: &Holding,
        holdings: &[Holding],
        all: &[Wanted],
    ) -> anyhow::Result<Rows> {
        let owner = &large.owner;
        let within = Vec::from_iter(all.iter().filter(|one| owner.contains(&one.owner)));
        if within.iter().any(|one| one.named.is_none()) {
            return match self {
                Self::Names => db.rows::<StoredCredential>(Filter::At(owner)).await,
                Self::Services => Ok(db.no_rows()),
            };
        }
        let is_kin = |other: &&Holding| owner.contains(&other.owner) || other.owner.contains(owner);
        let kin = Vec::from_iter(holdings.iter().filter(is_kin));
        let by_sidecars = within.iter().filter_map(|one| one.named.as_deref());
        let named: BTreeSet<_> = by_sidecars
            .flatten()
            .chain(kin.iter().flat_map(|held| &held.named))
            .collect();
        match self {
            Self::Names => {
                let names = Vec::from_iter(named.iter().filter_map(|named| match named {
                    Reference::Name(name) => Some(&**name),
                    Reference::Service(_) => None,
                }));
                let by_name = db.with_handles::<StoredCredential>(owner, &names).await?;
                let acting = db.look_up(&Lookup::CREDENTIAL_THAT_ACTS, owner, &[Lookup::YES]);
                Ok(by_name.with([&acting.await?]))
            }
            Self::Services => {
                let services = services_of(named, &kin);
                // A damaged record has no service, and may have been the one that matters.
                let services = Vec::from_iter(services.iter().map(|id| &***id).chain([""]));
                db.look_up(&Lookup::CREDENTIAL_BY_SERVICE, owner, &services)
                    .await
            }
        }
    }
}

/// The services that are named, and those of the credentials that are.
fn services_of<'a>(
    named: impl IntoIterator<Item = &'a Reference>,
    holdings: &[&'a Holding],
) -> BTreeSet<&'a Slug> {
    let (mut names, mut services) = (HashSet::default(), BTreeSet::new());
    for reference in named {
        match reference {
            Reference::Name(name) => names.insert(name),
            Reference::Service(service) => services.insert(service),
        };
    }
    for &holding in holdings {
        let known = &holding.credentials;
        // Either side can be by far the larger.
        if names.len() < known.len() {
            let found = names.iter().filter_map(|name| known.get(*name));
            services.extend(found.map(|row| &row.body.service));
        } else {
            let found = known.iter().filter(|(name, _)| names.contains(name));
            services.extend(found.map(|(_, row)| &row.body.service));
        }
    }
    services
}

/// The order in which they were stored, which settles a tie.
fn by_id<T>(mut rows: Vec<Arc<Row<T>>>) -> Vec<Arc<Row<T>>> {
    rows.sort_by(|one, other| one.id.cmp(&other.id));
    rows
}
