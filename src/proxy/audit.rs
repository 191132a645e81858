//! One JSON line for each request or tunnel.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use http::Method;
use parking_lot::Mutex;

use super::activity::Activity;
use super::connection::Connection;
use super::ending::Ending;
use super::metrics::Metrics;
use crate::audit::{AuditLine, usual_scheme};
use crate::clock::Timestamp;
use crate::credentials::mask_text;
use crate::lines::{LineWriter, Loss, Sink};
use crate::policy::{
    Action, Call, CallDecision, Decision, Endpoint, Host, Injected, InjectionMethod, Origin,
    Verdict,
};
use crate::protocol::{RefusedRequest, Traffic};
use crate::refusal::Refusal;
use crate::secret::Secret;
use crate::text::{Slug, clip, inert};

const RECENT_LINES: usize = 50;
const MAX_REPORTED_BYTES: usize = 600;

/// Is given each refusal, and its line with secrets masked. It must not block.
pub type OnRefusal = Box<dyn Fn(&AuditLine, &Refusal) + Send + Sync>;

pub struct Audit {
    pub metrics: Metrics,
    pub activity: Arc<Activity>,
    on_refusal: Option<OnRefusal>,
    writer: Option<LineWriter>,
    recent: Mutex<VecDeque<AuditLine>>,
}

/// Writes its line when dropped, so a request that the agent abandons is logged too.
pub struct AuditRecord {
    pub line: Box<AuditLine>,
    /// The user's token, to be masked in the line. The agent holds it, so it is not among the known
    /// secrets.
    pub user_token: Option<Secret>,
    /// Whether a connection to the upstream was given the request.
    pub has_left: bool,
    /// The id of the line's credential, if that is a stored one.
    credential_id: Option<String>,
    companions: Vec<(Option<String>, Slug)>,
    refusal: Option<Box<Refusal>>,
    connection: Arc<Connection>,
    began: Instant,
    state: State,
}

#[derive(PartialEq)]
enum State {
    Open,
    Ended,
    Discarded,
}

impl Audit {
    pub fn new(sink: Option<Sink>, on_refusal: Option<OnRefusal>) -> Self {
        let metrics = Metrics::default();
        let lost = metrics.audit_lines_lost.clone();
        let writer = sink.map(|sink| LineWriter::start(sink, lost, report_loss));
        Self {
            metrics,
            activity: Arc::default(),
            on_refusal,
            writer,
            recent: Mutex::default(),
        }
    }

    /// Waits, for two seconds at most, until every line so far is written.
    pub fn flush(&self) {
        self.writer.iter().for_each(LineWriter::flush);
    }

    /// The most recent lines, newest first.
    pub fn recent(&self) -> Vec<AuditLine> {
        self.recent.lock().iter().cloned().collect()
    }

    fn add(&self, line: AuditLine) {
        self.metrics.count(&line);
        if let Some(writer) = &self.writer {
            writer.add(|backlog| {
                let start = backlog.len();
                if serde_json::to_writer(&mut *backlog, &line).is_ok() {
                    if let Cow::Owned(shown) = inert::json(&backlog[start..]) {
                        backlog.truncate(start);
                        backlog.extend(shown);
                    }
                    backlog.push(b'\n');
                }
            });
        }
        // Skip the line if the lock is busy: the pages can miss one, but a request should not wait.
        if let Some(mut recent) = self.recent.try_lock() {
            recent.truncate(RECENT_LINES - 1);
            recent.push_front(line);
        }
    }
}

/// Each name once, joined by commas.
pub fn names_of(calls: &[Call]) -> Option<String> {
    let mut names = Vec::new();
    for call in calls {
        if !names.contains(&&*call.name) {
            names.push(&*call.name);
        }
    }
    (!names.is_empty()).then(|| names.join(", "))
}

fn clipped(text: &str) -> String {
    clip(text, MAX_REPORTED_BYTES).to_owned()
}

fn report_loss(loss: Loss<'_>) {
    match loss {
        Loss::Began(error) => tracing::error!(
            %error,
            "cannot write the audit log; requests go on, and their lines are lost"
        ),
        Loss::Ended { lines } => {
            tracing::warn!(lines_lost = lines, "the audit log is being written again")
        }
    }
}

impl AuditRecord {
    pub(super) fn begin(connection: &Arc<Connection>, method: &Method) -> Self {
        let line = AuditLine {
            time: Timestamp::now(),
            agent: connection
                .proxy
                .policy
                .latest()
                .snapshot
                .lineage
                .agent
                .clone(),
            user: None,
            user_issuer: None,
            scrubbed: 0,
            method: method.clone(),
            scheme: None,
            host: None,
            port: None,
            path: None,
            decision: Verdict::Passed,
            rule: None,
            injection_method: None,
            credential: None,
            call: None,
            call_decision: None,
            approval: None,
            approver: None,
            status: None,
            error: None,
            duration_ms: 0.0,
        };
        Self {
            line: Box::new(line),
            user_token: None,
            has_left: false,
            credential_id: None,
            companions: Vec::new(),
            refusal: None,
            connection: connection.clone(),
            began: Instant::now(),
            state: State::Open,
        }
    }

    /// For a head that never became a request.
    pub fn without_request(connection: &Arc<Connection>, endpoint: Option<&Endpoint>) -> Self {
        let mut record = Self::begin(connection, &"-".parse().unwrap_or_default());
        record.line.decision = Verdict::Incomplete;
        endpoint
            .into_iter()
            .for_each(|endpoint| record.set_endpoint(endpoint));
        record
    }

    /// For a CONNECT that was intercepted, and then carried no request.
    pub fn of_unused_connect(connection: &Arc<Connection>, endpoint: Option<&Endpoint>) -> Self {
        let mut record = Self::without_request(connection, endpoint);
        record.line.method = Method::CONNECT;
        record
    }

    pub fn set_endpoint(&mut self, endpoint: &Endpoint) {
        self.line.host = Some(endpoint.host.clone());
        self.line.port = Some(endpoint.port);
    }

    pub fn decided(&mut self, decision: &Decision<'_>) {
        let line = &mut self.line;
        let Origin { scheme, endpoint } = &decision.origin;
        let is_unusual = decision.rule.is_none() && *scheme != usual_scheme(endpoint.port);
        line.scheme = is_unusual.then_some(*scheme);
        line.port = Some(endpoint.port);
        line.rule = decision.rule.map(|rule| rule.destination.clone());
        line.injection_method = decision.rule.map(|rule| rule.injection_method());
        if let Ok(Action::Inject { main, companions }) = &decision.action {
            let further = companions
                .iter()
                .filter_map(|injection| injection.what.credential());
            self.companions = further
                .map(|sent| (sent.id.clone(), sent.name.clone()))
                .collect();
            line.decision = Verdict::Injected;
            if let Injected::Credential(resolution) = main.what {
                line.injection_method = Some(InjectionMethod::Sidecar);
                self.credential_id
                    .clone_from(&resolution.winner.credential.id);
                line.credential = Some(resolution.winner.credential.name.clone());
            }
        }
    }

    pub fn ruled(&mut self, calls: &[Call], decision: Option<CallDecision>) {
        self.line.call = names_of(calls).map(Into::into);
        self.line.call_decision =
            decision.filter(|decision| !calls.is_empty() || *decision != CallDecision::Allow);
    }

    pub fn connection(&self) -> &Arc<Connection> {
        &self.connection
    }

    /// For a request that a rule matched, but that had no place for the secret or kept its own.
    pub fn sent_no_credential(&mut self) {
        self.line.decision = Verdict::Passed;
        self.line.credential = None;
    }

    pub fn refuse_with(&mut self, refusal: Refusal) {
        tracing::debug!(code = %refusal.code, "refused a request");
        self.line.decision = Verdict::Refused;
        self.end(Some(Ending::Refused(refusal.code)));
        self.line.status = Some(refusal.status().as_u16());
        self.refusal = Some(Box::new(refusal));
    }

    /// Records how the exchange ended, None being in good order. The first call counts. With no call,
    /// the agent has hung up or its connection was cut.
    pub fn end(&mut self, ending: Option<Ending>) {
        if self.state == State::Open {
            self.state = State::Ended;
            self.line.error = ending.map(Ending::word);
        }
    }

    pub fn discard(mut self) {
        self.state = State::Discarded;
    }

    /// Policy's decision is recorded before any wait, and the request may end in one: for its body,
    /// an approver, a token or a connection. Then nothing was sent, and no credential was used.
    fn correct_if_unsent(&mut self) {
        if !self.has_left && matches!(self.line.decision, Verdict::Injected | Verdict::Passed) {
            self.line.decision = Verdict::Incomplete;
            self.line.credential = None;
            self.companions.clear();
        }
    }

    /// Counts the request for the control plane. Its secrets are masked by now.
    fn count_activity(&mut self, activity: &Activity, now: Instant) {
        let line = &self.line;
        let host = line.host.as_ref().map(|host| match host {
            Host::Name(name) => name.clone(),
            address => address.to_string().into(),
        });
        if line.decision == Verdict::Refused {
            let request = RefusedRequest {
                code: line.error.unwrap_or_default().to_owned(),
                method: clipped(line.method.as_str()),
                host: host.as_deref().unwrap_or_default().to_owned(),
                path: clipped(line.path.as_deref().unwrap_or_default()),
                detail: self.masked_detail(),
            };
            activity.refused(request, now);
        }
        let traffic = Traffic {
            credential_id: self
                .credential_id
                .take()
                .filter(|_| line.credential.is_some()),
            credential: line.credential.clone(),
            user: line.user.clone(),
            host,
            decision: line.decision,
            is_companion: false,
        };
        for (credential_id, name) in self.companions.drain(..) {
            let credential = Some(name);
            activity.count(
                Traffic {
                    credential_id,
                    credential,
                    is_companion: true,
                    ..traffic.clone()
                },
                now,
            );
        }
        activity.count(traffic, now);
    }

    /// A refusal can quote the host or the call, which the agent chose.
    fn masked_detail(&self) -> String {
        let detail = self.refusal.as_ref().map_or("", |refusal| &refusal.detail);
        let mut secrets = self.connection.proxy.policy.known.everywhere();
        secrets.extend(self.user_token.as_ref().map(Secret::echoes));
        clipped(mask_text(&secrets, detail).as_deref().unwrap_or(detail))
    }

    /// Masks secrets in the fields that others control: the agent chooses the method, host, path and
    /// call, and a provider chooses the user.
    fn mask_secrets(&mut self) {
        let mut secrets = self.connection.proxy.policy.known.everywhere();
        let line = &mut *self.line;
        let texts = [line.path.as_deref(), line.call.as_deref()];
        let longest = texts.into_iter().flatten().map(str::len).max();
        let user_token = self
            .user_token
            .as_ref()
            .filter(|token| Some(token.expose().len()) <= longest);
        secrets.extend(user_token.map(|token| token.echoes()));

        if let Some(masked) = line
            .path
            .as_deref()
            .and_then(|path| mask_text(&secrets, path))
        {
            line.path = Some(masked);
        }
        if let Some(masked) = mask_text(&secrets, line.method.as_str()) {
            line.method = masked.parse().unwrap_or_default();
        }
        // A host that a rule names exactly was written by the operator, so it needs no check.
        let is_named = line.rule.as_ref().is_some_and(|rule| !rule.is_wildcard());
        if !is_named
            && matches!(&line.host, Some(Host::Name(name)) if mask_text(&secrets, name).is_some())
        {
            line.host = None;
        }
        for name in [&mut line.user, &mut line.user_issuer, &mut line.call]
            .into_iter()
            .flatten()
        {
            if let Some(masked) = mask_text(&secrets, name) {
                *name = masked.into();
            }
        }
    }
}

impl Drop for AuditRecord {
    fn drop(&mut self) {
        if self.state == State::Discarded {
            return;
        }
        self.end(self.connection.cut_for().or(Some(Ending::AgentHungUp)));
        self.correct_if_unsent();
        self.mask_secrets();
        let now = Instant::now();
        self.line.duration_ms = (now - self.began).as_micros() as f64 / 1000.0;

        let audit = self.connection.proxy.audit.clone();
        self.count_activity(&audit.activity, now);
        if let (Some(refusal), Some(on_refusal)) = (&self.refusal, &audit.on_refusal) {
            on_refusal(&self.line, refusal);
        }
        let path = self.line.path.take();
        audit.add(AuditLine {
            path,
            ..AuditLine::clone(&self.line)
        });
    }
}
