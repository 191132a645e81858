//! The dummy key file that Google's libraries need before they send anything.

use std::path::Path;
use std::sync::OnceLock;

use anyhow::Context;
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use pem::{EncodeConfig, LineEnding, Pem};
use serde_json::json;

use crate::files;
use crate::oauth::GOOGLE_TOKEN_URL;
use crate::policy::Snapshot;
use crate::secret::PLACEHOLDER;

pub const FILE: &str = "google.json";
pub const VARIABLES: [&str; 2] = [
    "GOOGLE_APPLICATION_CREDENTIALS",
    "CLOUDSDK_AUTH_CREDENTIAL_FILE_OVERRIDE",
];

/// None if no rule sends a service account's token.
pub fn text(snapshot: &Snapshot) -> anyhow::Result<Option<String>> {
    // It signs only what credlane itself answers, so it is no secret.
    static KEY: OnceLock<Option<String>> = OnceLock::new();
    let Some(google) = &snapshot.google else {
        return Ok(None);
    };
    let key = KEY.get_or_init(|| {
        let der = KeyPair::generate(KeySize::Rsa2048).ok()?.as_der().ok()?;
        let endings = EncodeConfig::new().set_line_ending(LineEnding::LF);
        Some(pem::encode_config(
            &Pem::new("PRIVATE KEY", der.as_ref()),
            endings,
        ))
    });
    let project = google.project_id.as_deref().unwrap_or(PLACEHOLDER);
    let account = json!({
        "type": "service_account",
        "project_id": project,
        "private_key_id": PLACEHOLDER,
        "private_key": key.as_ref().context("cannot make an RSA key")?,
        "client_email": format!("{PLACEHOLDER}@{project}.iam.gserviceaccount.com"),
        "client_id": "0",
        "token_uri": GOOGLE_TOKEN_URL,
    });
    Ok(Some(format!("{account:#}\n")))
}

pub fn publish(folder: &Path, snapshot: &Snapshot) -> anyhow::Result<()> {
    match text(snapshot)? {
        Some(text) => files::replace(&folder.join(FILE), text.as_bytes(), files::PUBLIC),
        None => Ok(()),
    }
}
