//! The limits that traffic can reach. Reaching one is counted, and logged now and then.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use strum::{EnumCount, VariantArray};

use crate::refusal::{Code, Refusal};

const LOG_INTERVAL: Duration = Duration::from_secs(10);

static HITS: LazyLock<Family<[(&str, &str); 1], Counter>> = LazyLock::new(Family::default);
static LAST_LOGGED: Mutex<[Option<Instant>; Limit::COUNT]> = Mutex::new([None; Limit::COUNT]);

#[derive(Clone, Copy, EnumCount, VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Limit {
    Connections,
    Requests,
    Memory,
    Decoders,
    Lookups,
    HeldRequests,
    ForwardedConnections,
    Feeds,
    Bodies,
    Storage,
    StatusConnections,
    ControlConnections,
    SignIns,
}

impl Limit {
    /// Records that something was refused or closed at this limit, and returns what to tell it.
    pub fn hit(self) -> Refusal {
        let limit: &str = self.into();
        HITS.get_or_create(&[("limit", limit)]).inc();
        let last = &mut LAST_LOGGED.lock()[self as usize];
        if last.is_none_or(|last| last.elapsed() >= LOG_INTERVAL) {
            *last = Some(Instant::now());
            tracing::warn!(limit, "{}", self.advice());
        }
        self.refusal()
    }

    pub fn refusal(self) -> Refusal {
        Code::Overloaded.because(self.advice())
    }

    fn advice(self) -> &'static str {
        match self {
            Self::Connections => {
                "Too many connections are open. Close some, or have an operator raise \
                 `limits.connections`."
            }
            Self::Requests => {
                "Too many requests are under way. Finish some, or have an operator raise \
                 `limits.requests`."
            }
            Self::Memory => {
                "Open requests hold too much memory. Read or close some, or have an operator raise \
                 `limits.memory`."
            }
            Self::Decoders => {
                "Too many compressed replies are open. Read or close some, ask for gzip or no \
                 compression, or have an operator raise `limits.memory`."
            }
            Self::HeldRequests => {
                "Too many requests are held for approval. Wait for those to be answered."
            }
            Self::Lookups => "Too many names are waiting for DNS. Try again.",
            Self::ForwardedConnections => {
                "Too many connections to a port of `--forward` or `--publish` are open. Close some."
            }
            Self::Feeds => {
                "The feeds of an agent, a workspace or an org are at their quota, so one was \
                 refused, or was closed for not being read."
            }
            Self::Bodies => {
                "A tenant has too many large requests under way. Its caller was told which."
            }
            Self::Storage => "A write was refused at a tenant's quota. Its caller was told which.",
            Self::StatusConnections => {
                "Too many connections to the status port are open. Close some."
            }
            Self::ControlConnections => {
                "Too many connections to the control plane are open. Close some, or add a replica."
            }
            Self::SignIns => {
                "Too many sign-ins through SSO have just failed. Try again in a moment, or sign in \
                 with a token."
            }
        }
    }
}

pub fn register_metrics(registry: &mut Registry) {
    for &limit in Limit::VARIANTS {
        HITS.get_or_create_owned(&[("limit", limit.into())]);
    }
    let help = "Requests refused and connections closed at a limit";
    registry.register("limit_hits", help, HITS.clone());
}
