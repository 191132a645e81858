//! The ways in which an exchange can end early. Each is a word in the audit line and the metrics.

use crate::refusal::Code;

#[derive(Debug, Clone, Copy, PartialEq, strum::IntoStaticStr, thiserror::Error)]
#[strum(serialize_all = "snake_case")]
#[error("{}", self.word())]
pub enum Ending {
    AgentHungUp,
    /// A handshake or a request's head took too long.
    AgentTimeout,
    /// Nearly always, the agent does not trust our CA.
    AgentTlsFailed,
    /// The upstream broke off.
    ReplyCutOff,
    /// The rest of the reply could not be checked for secrets.
    ReplyUnreadable,
    /// A compressed reply held a secret, too late to mask it.
    EchoCutOff,
    /// The drain ran out of time.
    ShutDown,
    Refused(Code),
}

impl Ending {
    pub fn all() -> impl Iterator<Item = Self> {
        let broken = [
            Self::AgentHungUp,
            Self::AgentTimeout,
            Self::AgentTlsFailed,
            Self::ReplyCutOff,
            Self::ReplyUnreadable,
            Self::EchoCutOff,
            Self::ShutDown,
        ];
        Code::FOR_AGENTS
            .map(Self::Refused)
            .into_iter()
            .chain(broken)
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::Refused(code) => code.into(),
            other => other.into(),
        }
    }
}
