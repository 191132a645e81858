//! Stream revocation: whether a request that is under way may go on after the policy has changed.
//!
//! An upload, a long reply or a WebSocket can outlast the snapshot that allowed it. So it keeps a
//! [`StreamAuthorization`], and each later snapshot is asked to [`Snapshot::reauthorize`] that.
//! The invariants:
//!
//! - The authorization comes from the snapshot that decided the request. It holds ids and no
//!   secret, so rotating a credential does not end a stream, and nor does an edit that still allows
//!   it.
//! - The first check is against the latest snapshot, unless that is the one that decided. So no
//!   change falls between deciding and watching.
//! - A stream ends when the source of any of its secrets is gone: a credential, a grant, an
//!   installed tool or the agent.
//! - It also ends if the same request would now be refused, or if a credential is newly enforced
//!   where it goes.
//! - A stream that no call policy read ends when one comes to hold for it, since it could carry
//!   calls that nobody checks.
//! - The proxy aborts a revoked stream, so that neither side takes it for complete.

use std::sync::Arc;

use http::Method;

use super::{
    Action, Credential, Injected, MadeBy, Origin, RequestLine, Resolution, Rule, Snapshot,
};
use crate::refusal::{Code, Refusal};
use crate::text::Slug;

/// What a request was authorized with.
pub struct StreamAuthorization {
    method: Method,
    origin: Origin,
    path: String,
    incarnation: String,
    sent: Vec<CredentialId>,
    enforced: Vec<CredentialId>,
    tool: Option<MadeBy>,
    had_call_lists: bool,
    /// The permissions that a user's token depends on, and [`Snapshot::delegations`] when it was
    /// sent.
    delegated: Option<(Arc<[String]>, String)>,
}

#[derive(PartialEq)]
enum CredentialId {
    Stored(String),
    Declared(Slug),
}

impl CredentialId {
    fn of(credential: &Credential) -> Self {
        credential
            .id
            .clone()
            .map_or_else(|| Self::Declared(credential.name.clone()), Self::Stored)
    }
}

impl Snapshot {
    pub fn authorize_stream(
        &self,
        request: RequestLine<'_>,
        rule: Option<&Rule>,
        action: &Action<'_>,
        permissions: Option<Arc<[String]>>,
    ) -> StreamAuthorization {
        let sent = action
            .injections()
            .filter_map(|injection| match injection.what {
                Injected::Credential(resolution) => {
                    Some(CredentialId::of(&resolution.winner.credential))
                }
                Injected::Token(_) => None,
            });
        StreamAuthorization {
            method: request.method.clone(),
            origin: request.origin.clone(),
            path: request.path.to_owned(),
            incarnation: self.incarnation.clone(),
            sent: sent.collect(),
            had_call_lists: self.has_call_lists(request, rule),
            enforced: self.enforced_ids(request.origin).collect(),
            tool: rule
                .filter(|rule| rule.is_for_tool())
                .map(|rule| rule.made_by.clone()),
            delegated: permissions.map(|needed| (needed, self.delegations.clone())),
        }
    }

    pub fn reauthorize(&self, authorization: &StreamAuthorization) -> Result<(), Refusal> {
        let line = RequestLine {
            method: &authorization.method,
            origin: &authorization.origin,
            path: &authorization.path,
        };
        let decision = self.decide(line.method, line.origin.clone(), line.path);
        decision.action?;
        if !authorization.had_call_lists && self.has_call_lists(line, decision.rule) {
            return Err(Code::CallDenied.because(
                "Call policy was set while this request was under way. The upstream may have acted \
                 on the request.",
            ));
        }
        // An older control plane sends no incarnation.
        let is_same_agent = [&self.incarnation, &authorization.incarnation]
            .iter()
            .any(|id| id.is_empty())
            || self.incarnation == authorization.incarnation;
        let has_tool = |tool: &MadeBy| {
            self.rules
                .covering(&authorization.origin)
                .any(|rule| rule.made_by == *tool)
        };
        let holds = is_same_agent
            && authorization
                .sent
                .iter()
                .all(|sent| self.still_goes_to(sent, &authorization.origin))
            && authorization.tool.as_ref().is_none_or(has_tool)
            && self.enforced_ids(&authorization.origin).all(|enforced| {
                authorization.enforced.contains(&enforced) || authorization.sent.contains(&enforced)
            });
        if !holds {
            return Err(Code::CredentialUnavailable.because(
                "The credential that this request began with no longer applies. The upstream may \
                 have acted on the request.",
            ));
        }
        // A remote control plane can issue a token before the feed that has its grant arrives.
        if let Some((needed, stamp)) = &authorization.delegated
            && *stamp != self.delegations
            && !needed
                .iter()
                .all(|permission| self.permissions.contains(permission))
        {
            return Err(Code::DelegationRequired
                .because("The grant that this request began under is gone."));
        }
        Ok(())
    }

    fn enforced_ids(&self, origin: &Origin) -> impl Iterator<Item = CredentialId> {
        self.enforced_near(origin)
            .map(|resolution| CredentialId::of(&resolution.winner.credential))
    }

    fn still_goes_to(&self, id: &CredentialId, origin: &Origin) -> bool {
        let visible = self.cascade.resolutions().flat_map(Resolution::candidates);
        visible
            .map(|candidate| &candidate.credential)
            .any(|credential| {
                match id {
                    CredentialId::Stored(id) => {
                        credential.id.as_ref() == Some(id) && credential.destinations.covers(origin)
                    }
                    // A declared credential's destinations may be derived from the rules, which may
                    // be edited, so compare only its name.
                    CredentialId::Declared(name) => {
                        credential.is_declared() && credential.name == *name
                    }
                }
            })
    }
}
