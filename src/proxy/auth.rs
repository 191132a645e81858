//! Authenticates a request, and again when the upstream asks for a new token or a new proof.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderMap, Response, StatusCode};
use hyper::body::Incoming;

use super::allowed::Allowed;
use super::aws::{self, Resigning};
use super::inject::choice::{self, Forms};
use super::inject::{Offered, Outgoing};
use super::replay::Replay;
use super::request::AgentRequest;
use super::scrub::Scrubber;
use super::websocket::MessageInjector;
use super::{Proxy, heavy, inject};
use crate::credentials::{CredentialRequest, Obtained, Rejection};
use crate::dpop::{self, PROOF_HEADER};
use crate::oauth::Challenge;
use crate::policy::{Action, Credential, InjectAs, Injection, Location, Rule, Scheme};
use crate::refusal::Result;
use crate::secret::Secret;

/// One for a server's first nonce, and one in case it changes or the token does.
const MAX_NONCE_RETRIES: u8 = 2;

/// The secrets that a request involves, and the scrubber that keeps them out of its reply.
pub struct Authentication<'a> {
    proxy: &'a Proxy,
    allowed: &'a Allowed<'a>,
    user_token: Option<Secret>,
    /// The main credential. None for a request that is passed on as it is.
    pub sent: Option<Obtained>,
    /// The forms in which that was sent.
    forms: Forms<'a>,
    /// Whether the request has a companion's secret or a signature, or its messages get a secret.
    pub has_other_secret: bool,
    session_token: Option<Secret>,
    offered: Vec<Offered<'a>>,
    pub scrubber: Option<Scrubber>,
    is_renewed: bool,
    /// The 401 that made this request change between Bearer and DPoP.
    switched_by: Option<Box<Rejection>>,
    nonce_retries: u8,
}

impl<'a> Authentication<'a> {
    pub fn new(proxy: &'a Proxy, allowed: &'a Allowed<'a>, user_token: Option<Secret>) -> Self {
        Self {
            proxy,
            allowed,
            user_token,
            sent: None,
            forms: Forms::default(),
            has_other_secret: false,
            session_token: None,
            offered: Vec::new(),
            scrubber: scrubber_for(proxy, allowed),
            is_renewed: false,
            switched_by: None,
            nonce_retries: 0,
        }
    }

    /// Removes the agent's own values where an enforced credential goes, and puts each of the
    /// rule's secrets in the request.
    pub async fn inject(&mut self, request: &mut AgentRequest) -> Result<()> {
        let Some((rule, main, companions)) = self.injections() else {
            self.learn_unsent(None).await?;
            return self.clear_reserved(request);
        };
        let companions = if main.is_withheld { &[] } else { companions };
        if let Some(credential) = main.what.credential().filter(|_| main.is_withheld) {
            tracing::warn!(
                credential = %credential.name,
                "a request that could hand out a new key goes without the credential; to allow it, \
                 spell its path out in a rule's `paths`"
            );
        }
        // What the agent sent decides the forms, so look before anything is removed.
        self.forms = self.choose(main, request)?;
        let chosen = companions
            .iter()
            .map(|companion| self.choose(companion, request));
        let chosen = chosen.collect::<Result<Vec<_>>>()?;
        self.clear_reserved(request)?;
        if !self.replaces_authorization() {
            inject::drop_placeholder(&mut request.head, main.placeholder());
        }

        let is_sent = !self.forms.is_empty() || self.allowed.resigning.is_some();
        self.learn_unsent(main.what.credential().filter(|_| is_sent))
            .await?;

        let credentials = &self.proxy.credentials;
        self.proxy.policy.check_staleness(rule.ttl)?;
        for (companion, forms) in companions.iter().zip(chosen) {
            if !forms.is_empty() {
                let wanted = self.wanted(rule);
                let obtained = Box::pin(credentials.obtain(companion.what, &wanted)).await?;
                self.scrub(&obtained.issued.secret);
                put(request.outgoing(), &forms, &obtained)?;
                self.has_other_secret = true;
            }
        }
        let goes_in_messages = |form: &InjectAs| matches!(form, InjectAs::WebsocketJson(_));
        self.has_other_secret |=
            request.websocket.is_some() && main.forms.iter().any(goes_in_messages);
        if let Some(resigning) = &self.allowed.resigning {
            return Box::pin(self.sign(rule, resigning, request)).await;
        }
        if self.forms.is_empty() {
            return Ok(());
        }
        let obtained = credentials.obtain(main.what, &self.wanted(rule)).await?;
        self.scrub(&obtained.issued.secret);
        put(request.outgoing(), &self.forms, &obtained)?;
        self.sent = Some(obtained);
        self.prove(&mut request.head)
    }

    /// Has the scrubber know the host's fetched secrets, as it knows those in a file.
    async fn learn_unsent(&mut self, sent: Option<&Credential>) -> Result<()> {
        let Self { proxy, allowed, .. } = *self;
        let snapshot = &allowed.generation.snapshot;
        let endpoint = &allowed.target.origin.endpoint;
        let Some(scrubber) = &mut self.scrubber else {
            return Ok(());
        };
        let learning = proxy
            .credentials
            .learn_unsent(&endpoint.host, sent, allowed.generation);
        if !learning.await {
            return Ok(());
        }
        scrubber.catch_up();
        // A credential may have been revoked during the wait.
        let latest = proxy.policy.current().await?;
        if Arc::ptr_eq(&latest, allowed.generation) {
            return Ok(());
        }
        let decided =
            snapshot.authorize_stream(allowed.line(), allowed.rule, &allowed.action, None);
        latest.snapshot.reauthorize(&decided)
    }

    async fn sign(
        &mut self,
        rule: &'a Rule,
        resigning: &Resigning<'_>,
        request: &mut AgentRequest,
    ) -> Result<()> {
        let peak = resigning.peak_bytes(request.body.buffered().len());
        let endpoint = &self.allowed.target.origin.endpoint;
        // Borrowed mutably, since a request can be sent to another thread but not shared.
        let checked = &mut *request;
        heavy::run(peak, move || resigning.check(checked, rule, endpoint)).await??;
        resigning.pin_body(request, self.allowed.has_call_policy())?;
        let credentials = &self.proxy.credentials;
        let keys = credentials
            .aws_keys(resigning.credential, resigning.aws, &self.wanted(rule))
            .await?;
        let in_url = resigning.sign(request, &keys)?;
        keys.secrets()
            .chain(&in_url)
            .for_each(|secret| self.scrub(secret));
        self.session_token = keys.session_token.clone();
        self.has_other_secret = true;
        Ok(())
    }

    /// For a WebSocket with a secret that goes in its messages.
    pub fn message_injector(&self) -> Option<MessageInjector> {
        let injections = self.allowed.action.injections();
        let forms = injections.flat_map(|injection| injection.forms);
        let mut forms = forms.chain(self.allowed.reserved.iter().copied());
        let is_wanted = forms.any(|form| matches!(form, InjectAs::WebsocketJson(_)));
        is_wanted.then(|| MessageInjector {
            origin: self.allowed.target.origin.clone(),
            path: self.allowed.uri.path().to_owned(),
            user_token: self.user_token.clone(),
        })
    }

    pub fn restore_subprotocol(&self, reply: &mut HeaderMap) {
        self.offered
            .iter()
            .for_each(|offered| offered.restore(reply));
    }

    /// Puts a new DPoP proof in `head`, if the token is bound. A server takes each proof only once.
    pub fn prove(&mut self, head: &mut Parts) -> Result<()> {
        let Some(issued) = self.sent.as_ref().map(|sent| &sent.issued) else {
            return Ok(());
        };
        let Some(key) = &issued.dpop_key else {
            return Ok(());
        };
        let line = self.allowed.line();
        let dpop = &self.proxy.credentials.dpop;
        let proof = dpop.prove(key, &issued.secret, line.method, line.origin, line.path)?;
        // An echoed proof would make a leaked token usable at a server that allows replays.
        let signature = proof.expose().rsplit('.').next().unwrap_or_default();
        self.scrub(&Secret::new(signature));
        let form = InjectAs::Header {
            name: PROOF_HEADER.clone(),
            prefix: String::new(),
        };
        inject::put_in_head(head, &form, &proof)
    }

    /// Learns from the upstream's reply. Returns true if the request should go again as `replay`
    /// now has it.
    pub async fn answer(
        &mut self,
        reply: &Response<Incoming>,
        replay: &mut Replay,
    ) -> Result<bool> {
        if let Some(token) = self
            .session_token
            .take_if(|_| reply.status().is_client_error())
        {
            aws::as_s3_quotes(&token)
                .iter()
                .for_each(|echo| self.scrub(echo));
        }
        let (Some((_, main, _)), Some(sent)) = (self.injections(), &self.sent) else {
            return Ok(false);
        };
        let credentials = &self.proxy.credentials;
        let headers = reply.headers();
        let origin = &self.allowed.target.origin;
        let nonce = sent.issued.dpop_key.as_ref().and_then(|key| {
            dpop::nonce_in(headers).inspect(|nonce| credentials.dpop.keep_nonce(key, origin, nonce))
        });
        match reply.status() {
            StatusCode::OK if sent.can_renew() && is_rejected_by_slack(headers) => {
                Box::pin(self.renew(Challenge::default(), replay)).await
            }
            StatusCode::UNAUTHORIZED => {
                let challenge = Challenge::of(headers);
                if nonce.is_some() && challenge.wants_nonce {
                    return self.answer_nonce(replay);
                }
                Box::pin(self.renew(challenge, replay)).await
            }
            StatusCode::FORBIDDEN => {
                Box::pin(credentials.report_insufficient_scope(main.what, sent, headers)).await;
                Ok(false)
            }
            _ => Ok(false),
        }
    }

    /// The permissions that the token depends on, if it acts for a user.
    pub fn permissions(&self) -> Option<Arc<[String]>> {
        self.sent.as_ref()?.issued.permissions.clone()
    }

    fn answer_nonce(&mut self, replay: &mut Replay) -> Result<bool> {
        if self.nonce_retries == MAX_NONCE_RETRIES {
            return Ok(false);
        }
        self.nonce_retries += 1;
        self.prove(replay.head_mut())?;
        Ok(true)
    }

    /// Puts another token in `replay`: once for another scheme, and once for a fresh one. False if
    /// there is none, or the request is too large.
    async fn renew(&mut self, challenge: Challenge, replay: &mut Replay) -> Result<bool> {
        let (Some((rule, main, _)), Some(sent)) = (self.injections(), &self.sent) else {
            return Ok(false);
        };
        let credentials = &self.proxy.credentials;
        let may_switch = self.switched_by.is_none();
        if may_switch && credentials.switch_scheme(sent, &self.wanted(rule), &challenge) {
            self.switched_by = Some(Rejection::new(&sent.issued.secret, challenge).into());
        } else if self.is_renewed || !sent.reject(challenge) {
            return Ok(false);
        } else {
            self.is_renewed = true;
        }
        if !replay.is_small() {
            return Ok(false);
        }
        let fresh = credentials.obtain(main.what, &self.wanted(rule)).await?;
        if fresh.issued.secret == sent.issued.secret {
            return Ok(false);
        }
        if sent.issued.dpop_key.is_some() {
            replay.head_mut().headers.remove(&PROOF_HEADER);
        }
        self.scrub(&fresh.issued.secret);
        replay.edit(|request| put(request, &self.forms, &fresh))?;
        self.sent = Some(fresh);
        self.prove(replay.head_mut())?;
        Ok(true)
    }

    fn injections(&self) -> Option<(&'a Rule, &'a Injection<'a>, &'a [Injection<'a>])> {
        match &self.allowed.action {
            Action::Inject { main, companions } => Some((self.allowed.rule?, main, companions)),
            Action::Pass => None,
        }
    }

    fn wanted(&self, rule: &'a Rule) -> CredentialRequest<'_> {
        CredentialRequest {
            generation: self.allowed.generation,
            rule,
            origin: &self.allowed.target.origin,
            path: self.allowed.uri.path(),
            user_token: self.user_token.as_ref(),
            rejection: self.switched_by.as_deref(),
        }
    }

    fn choose(
        &mut self,
        injection: &'a Injection<'a>,
        request: &AgentRequest,
    ) -> Result<Forms<'a>> {
        let forms = choice::forms(injection, request)?;
        for form in injection.forms {
            if let InjectAs::Subprotocol { prefix } = form
                && forms.contains(form)
            {
                self.offered
                    .push(Offered::of(&request.head.headers, prefix));
            }
        }
        Ok(forms)
    }

    fn replaces_authorization(&self) -> bool {
        let is_there = |form: &InjectAs| form.location() == Location::Header(&AUTHORIZATION);
        self.allowed.resigning.is_some() || self.forms.iter().any(is_there)
    }

    fn clear_reserved(&self, request: &mut AgentRequest) -> Result<()> {
        let mut reserved = self.allowed.reserved.iter();
        reserved.try_for_each(|form| request.outgoing().clear(form))
    }

    fn scrub(&mut self, secret: &Secret) {
        if let Some(scrubber) = &mut self.scrubber
            && self.allowed.rule.is_some_and(|rule| rule.scrub)
        {
            scrubber.add(secret);
        }
    }
}

fn put(mut request: Outgoing<'_>, forms: &[InjectAs], obtained: &Obtained) -> Result<()> {
    let issued = &obtained.issued;
    forms
        .iter()
        .map(|form| form.for_token(issued.dpop_key.is_some()))
        .try_for_each(|form| request.put(form, &issued.secret))
}

/// Slack answers 200 to a dead token, and says so in a header.
fn is_rejected_by_slack(reply: &HeaderMap) -> bool {
    let failure = reply.get("x-slack-failure");
    let dead = ["invalid_auth", "token_expired", "token_revoked"];
    failure.is_some_and(|failure| dead.iter().any(|code| failure == code))
}

/// The scrubber for the reply, or None if the reply is not to be scrubbed.
fn scrubber_for(proxy: &Proxy, allowed: &Allowed<'_>) -> Option<Scrubber> {
    let snapshot = &allowed.generation.snapshot;
    let origin = &allowed.target.origin;
    let scrubs = snapshot.scrubs(allowed.rule, &origin.endpoint);
    let mut scrubber =
        scrubs.then(|| Scrubber::for_host(&proxy.policy.known, &origin.endpoint.host));
    // A parent proxy sees a clear-text request whole, and its error pages may quote it.
    let parent = snapshot
        .egress
        .routes
        .parent_for(origin.scheme, &origin.endpoint)
        .filter(|_| origin.scheme == Scheme::Http);
    if let Some(authorization) = parent.and_then(|parent| parent.authorization.as_ref()) {
        scrubber.get_or_insert_default().add(authorization);
    }
    scrubber
}
