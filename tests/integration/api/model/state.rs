//! What ought to be stored, and who ought to be able to do what.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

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
    pub credentials_made: usize,
}

pub struct Credential {
    pub id: String,
    pub name: String,
    pub service: &'static str,
    pub owner: Place,
    pub sharing: &'static str,
    pub value: String,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Proof {
    AdminToken,
    Token,
    Svid,
    Session,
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
    /// The values that were its due at some time, and those that its open feed has brought.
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
            was_due,
            was_fed,
        }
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
        for caller in self
            .callers
            .iter_mut()
            .filter(|caller| caller.scope == *place)
        {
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
