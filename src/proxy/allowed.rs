//! What policy allows one request, from one snapshot.

use std::sync::Arc;

use http::request::Parts;
use http::{Method, Uri, Version};

use super::audit::AuditRecord;
use super::aws::Resigning;
use super::inject::{Extent, Syntax};
use super::request::AgentRequest;
use crate::net::{Access, Generation, Target};
use crate::policy::{Action, InjectAs, RequestLine, Rule, Scheme};
use crate::refusal::Result;

pub struct Allowed<'a> {
    pub generation: &'a Arc<Generation>,
    /// The method and the URI that the decision was made on, before any secret is added to the
    /// query.
    pub method: Method,
    pub uri: Uri,
    pub target: Target,
    pub rule: Option<&'a Rule>,
    pub action: Action<'a>,
    pub reserved: Vec<&'a InjectAs>,
    /// Set if the agent signed the request for AWS, and credlane is to sign it again.
    pub resigning: Option<Box<Resigning<'a>>>,
}

impl<'a> Allowed<'a> {
    /// Asks the snapshot which rule matches, and which credential it sends.
    pub fn decide(
        generation: &'a Arc<Generation>,
        request: &AgentRequest,
        record: &mut AuditRecord,
    ) -> Result<Self> {
        let head = &request.head;
        let snapshot = &generation.snapshot;
        let decision = snapshot.decide(&head.method, request.origin.clone(), head.uri.path());
        record.decided(&decision);
        let action = decision.action?;
        let http2 = match decision.origin.scheme {
            Scheme::Https => request.websocket.is_none(),
            Scheme::Http => head.version == Version::HTTP_2,
        };
        let access = Access::for_agent(snapshot, &decision.origin.endpoint);
        let resigning = match &action {
            Action::Inject { main, .. } => Resigning::of(main, head).map(Box::new),
            Action::Pass => None,
        };
        Ok(Self {
            generation,
            method: head.method.clone(),
            uri: head.uri.clone(),
            target: Target {
                origin: decision.origin,
                access,
                http2,
            },
            rule: decision.rule,
            action,
            reserved: decision.reserved,
            resigning,
        })
    }

    pub fn has_call_policy(&self) -> bool {
        let snapshot = &self.generation.snapshot;
        snapshot.has_call_policy_at(&self.target.origin)
    }

    pub fn line(&self) -> RequestLine<'_> {
        RequestLine {
            method: &self.method,
            origin: &self.target.origin,
            path: self.uri.path(),
        }
    }

    /// How much of the body has to be read before the request can be authenticated.
    pub fn body_needed(&self, head: &Parts) -> Option<Extent> {
        if let Some(resigning) = &self.resigning
            && resigning.needs_body(head)
        {
            return Some(Extent::Whole);
        }
        let injected = self
            .action
            .injections()
            .flat_map(|injection| injection.forms);
        let in_body = injected
            .chain(self.reserved.iter().copied())
            .filter(|form| form.is_in_body());
        in_body
            .filter_map(|form| Syntax::for_form(form, &head.headers))
            .map(Syntax::extent)
            .max()
    }
}
