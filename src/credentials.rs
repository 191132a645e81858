//! A decision's injection into a ready secret.

use crate::policy::{Code, Injected, Refusal, Secret, Value};

pub fn obtain(what: Injected<'_>) -> Result<Secret, Refusal> {
    match what {
        Injected::Stored(contest) => match &contest.winner.credential.value {
            Value::Fixed(secret) => Ok(secret.clone()),
            Value::Missing(reason) => Err(Code::CredentialUnavailable.because(format!(
                "The credential `{}` has no value: {reason}. An operator has to supply it.",
                contest.winner.credential.name
            ))),
        },
        Injected::Token(_) => Err(Code::CredentialUnavailable
            .because("This build cannot get tokens yet. An operator can use `injectionMethod: sidecar`.")),
    }
}
