//! What ought to be stored, and who ought to be able to do what.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::SERVICES;
use super::marks::Audience;

/// The names from the org down. The root has none, and an agent three.
pub type Place = Vec<String>;

#[derive(Default)]
pub struct Model {
    pub places: BTreeSet<Place>,
    pub credentials: Vec<Credential>,
    /// The dead ones stay, since they must go on being refused.
    pub callers: Vec<Caller>,
    /// Each grant's agent, and its path.
    pub grants: Vec<(Place, String)>,
    /// The orgs that trust the users' issuer, and the path of that record.
    pub trusting: Vec<(Place, String)>,
    /// The secret of each agent's own OAuth client.
    pub clients: BTreeMap<Place, String>,
    /// The orgs whose catalog has the tool at the routed host.
    pub listing: BTreeSet<Place>,
    /// What each scope's stored rule for the routed host says of the call `merge`.
    pub routing: BTreeMap<Place, Verdict>,
    /// What each scope's policy for the tool there says of it.
    pub call_policy: BTreeMap<Place, Verdict>,
    pub approvals: Vec<Approval>,
    /// The places at which SSO gives a role, if it is set up.
    pub sso: Option<BTreeSet<Place>>,
    /// The last record that was made in each of the API's other collections: its id and its owner.
    pub latest: BTreeMap<&'static str, (String, Place)>,
    /// Each mark's, by its number.
    pub audiences: Vec<Audience>,
}

/// From the most lenient to the strictest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Allow,
    Ask,
    Deny,
}

pub struct Approval {
    pub id: String,
    pub agent: Place,
    /// None once it has let its request through.
    pub digest: Option<String>,
    pub status: &'static str,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Kind {
    ApiKey,
    Oauth,
    Aws,
    GithubApp,
    Google,
}

impl Kind {
    pub fn is_private_key(self) -> bool {
        matches!(self, Self::GithubApp | Self::Google)
    }
}

pub struct Credential {
    pub id: String,
    pub name: String,
    pub service: &'static str,
    pub owner: Place,
    pub sharing: &'static str,
    pub kind: Kind,
    /// What a sidecar may have. For a private key, that is the token made from it.
    pub value: String,
    pub has_expired: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum Proof {
    AdminToken,
    Token,
    Svid,
    Session,
    /// The session of someone who signed in through SSO.
    Person,
}

pub struct Caller {
    pub proof: Proof,
    pub secret: String,
    /// The token's id.
    pub id: Option<String>,
    pub role: &'static str,
    pub scope: Place,
    pub minted_by: Option<usize>,
    pub is_alive: bool,
    /// Whether a check has found it dead.
    pub was_refused: bool,
    /// The secrets that were its due at some time, and those that its open feed has brought.
    pub was_due: BTreeSet<String>,
    pub was_fed: Arc<Mutex<BTreeSet<String>>>,
}

impl Caller {
    pub fn new(proof: Proof, secret: String, role: &'static str, scope: Place) -> Self {
        let (was_due, was_fed) = Default::default();
        Self {
            proof,
            secret,
            id: None,
            role,
            scope,
            minted_by: None,
            is_alive: true,
            was_refused: false,
            was_due,
            was_fed,
        }
    }

    /// Whether its secret is a cookie, and not a bearer token.
    pub fn is_browser(&self) -> bool {
        matches!(self.proof, Proof::Session | Proof::Person)
    }

    pub fn describe(&self) -> String {
        let life = if self.is_alive { "live" } else { "dead" };
        format!(
            "a {life} {:?} ({} of {:?})",
            self.proof, self.role, self.scope
        )
    }

    pub fn may_change(&self, place: &[String]) -> bool {
        self.is_alive
            && !["read_only", "sidecar"].contains(&self.role)
            && place.starts_with(&self.scope)
    }
}

impl Model {
    /// Ids are unique across the control plane.
    pub fn find(&self, depth: usize, name: &str) -> Option<Place> {
        self.places
            .iter()
            .find(|place| place.len() == depth && place[depth - 1] == name)
            .cloned()
    }

    pub fn is_empty(&self, place: &Place) -> bool {
        let has_child = self
            .places
            .iter()
            .any(|other| other != place && other.starts_with(place));
        !has_child
            && self
                .credentials
                .iter()
                .all(|credential| credential.owner != *place)
    }

    pub fn delete(&mut self, place: &Place) {
        self.places.remove(place);
        self.credentials
            .retain(|credential| credential.owner != *place);
        self.grants.retain(|(agent, _)| agent != place);
        self.trusting.retain(|(org, _)| org != place);
        self.approvals.retain(|approval| approval.agent != *place);
        self.clients.remove(place);
        self.listing.remove(place);
        self.routing.remove(place);
        self.call_policy.remove(place);
        if let Some(mapped) = &mut self.sso {
            mapped.remove(place);
        }
        self.end_callers(|caller| caller.scope == *place);
    }

    pub fn end_callers(&mut self, ends: impl Fn(&Caller) -> bool) {
        for caller in self.callers.iter_mut().filter(|caller| ends(caller)) {
            caller.is_alive = false;
        }
    }

    /// Whatever it minted ends too, but for the tokens that the operator made with the admin token.
    pub fn revoke(&mut self, index: usize) {
        self.callers[index].is_alive = false;
        let is_operators = self.callers[index].proof == Proof::AdminToken;
        for minted in 0..self.callers.len() {
            let caller = &self.callers[minted];
            if caller.minted_by == Some(index) && !(is_operators && caller.proof == Proof::Token) {
                self.revoke(minted);
            }
        }
    }

    pub fn has_room(&self, owner: &Place, service: &str, sharing: &str) -> bool {
        self.credentials
            .iter()
            .filter(|other| other.service == service)
            .all(|other| match other.owner == *owner {
                true => (other.sharing == "isolated") != (sharing == "isolated"),
                false => !(owner.starts_with(&other.owner) && other.sharing == "enforce"),
            })
    }

    /// The stored credentials whose values, or tokens, `caller` may have now.
    pub fn usable_by(&self, caller: &Caller) -> Vec<&Credential> {
        let services = SERVICES
            .iter()
            .filter(|_| caller.is_alive && caller.role == "sidecar");
        let winners = services.filter_map(|(service, _)| self.winner(&caller.scope, service));
        let winners = winners.map(|(_, winner)| winner);
        winners.filter(|winner| !winner.has_expired).collect()
    }

    /// Every secret that `caller` may have now.
    pub fn due_to(&self, caller: &Caller) -> BTreeSet<String> {
        let values = self
            .usable_by(caller)
            .into_iter()
            .map(|usable| &usable.value);
        let client = self.clients.get(&caller.scope).filter(|_| caller.is_alive);
        values.chain(client).cloned().collect()
    }

    /// The stored credential that wins, with its place in the order of five.
    pub fn winner(&self, agent: &Place, service: &str) -> Option<(usize, &Credential)> {
        let order = [
            (1, "enforce"),
            (2, "enforce"),
            (3, "isolated"),
            (2, "inherit"),
            (1, "inherit"),
        ];
        order
            .into_iter()
            .enumerate()
            .find_map(|(rank, (depth, sharing))| {
                let stands_there = |credential: &&Credential| {
                    credential.service == service
                        && credential.sharing == sharing
                        && credential.owner == agent[..depth]
                };
                Some((rank, self.credentials.iter().find(stands_there)?))
            })
    }
}
