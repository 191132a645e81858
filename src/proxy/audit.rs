//! One JSON line for each request or tunnel.

mod writer;

use std::fmt::Display;
use std::io::Write;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::Method;
use serde::{Serialize, Serializer};

use self::writer::Writer;
use super::Proxy;
use crate::policy::{
    Action, Code, Decision, Destination, Endpoint, Host, Injected, InjectionMethod, Slug, Verdict,
};

#[derive(Clone, Serialize)]
pub struct Line {
    #[serde(serialize_with = "as_rfc3339")]
    pub time: SystemTime,
    pub agent: Slug,
    pub user: Option<Arc<str>>,
    #[serde(serialize_with = "as_text")]
    pub method: Method,
    pub host: Option<Host>,
    pub port: Option<u16>,
    pub path: Option<String>,
    pub decision: Verdict,
    pub rule: Option<Destination>,
    pub injection_method: Option<InjectionMethod>,
    pub credential: Option<Slug>,
    pub status: Option<u16>,
    pub error: Option<&'static str>,
    pub duration_ms: f64,
}

pub struct Audit {
    writer: Option<Writer>,
}

/// Writes its line when dropped, so a request that the agent abandons is logged too.
pub struct Record {
    pub line: Line,
    began: Instant,
    audit: Option<Arc<Audit>>,
}

impl Audit {
    pub fn new(sink: Option<Box<dyn Write + Send>>) -> Self {
        Self { writer: sink.map(Writer::start) }
    }

    /// Waits, for a moment at most, until every line so far is written.
    pub fn flush(&self) {
        self.writer.iter().for_each(Writer::flush);
    }

    fn add(&self, line: &Line) {
        self.writer.iter().for_each(|writer| writer.add(line));
    }
}

impl Record {
    pub(super) fn begin(proxy: &Proxy, method: &Method) -> Self {
        let line = Line {
            time: SystemTime::now(),
            agent: proxy.live.latest().snapshot.lineage.agent.clone(),
            user: None,
            method: method.clone(),
            host: None,
            port: None,
            path: None,
            decision: Verdict::Passed,
            rule: None,
            injection_method: None,
            credential: None,
            status: None,
            error: None,
            duration_ms: 0.0,
        };
        Self { line, began: Instant::now(), audit: Some(proxy.audit.clone()) }
    }

    pub fn aim(&mut self, endpoint: &Endpoint) {
        (self.line.host, self.line.port) = (Some(endpoint.host.clone()), Some(endpoint.port));
    }

    pub fn decided(&mut self, decision: &Decision<'_>) {
        let line = &mut self.line;
        line.port = Some(decision.origin.endpoint.port);
        line.rule = decision.rule.map(|rule| rule.destination.clone());
        line.injection_method = decision.rule.map(|rule| rule.injection_method());
        if let Ok(Action::Inject { main, .. }) = &decision.action {
            line.decision = Verdict::Injected;
            if let Injected::Stored(contest) = main.what {
                line.injection_method = Some(InjectionMethod::Sidecar);
                line.credential = Some(contest.winner.credential.name.clone());
            }
        }
    }

    pub fn refuse(&mut self, code: Code) {
        (self.line.decision, self.line.error) = (Verdict::Refused, Some(code.into()));
    }

    pub fn discard(mut self) {
        self.audit = None;
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let Some(audit) = &self.audit else { return };
        self.line.duration_ms = self.began.elapsed().as_micros() as f64 / 1000.0;
        if self.line.status.is_none() {
            self.line.error.get_or_insert("agent_hung_up");
        }
        audit.add(&self.line);
    }
}

fn as_text<S: Serializer>(value: &impl Display, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(value)
}

fn as_rfc3339<S: Serializer>(time: &SystemTime, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(&humantime::format_rfc3339_millis(*time))
}
