//! The public files that an agent needs in order to trust the proxy.

use std::fs;
use std::path::Path;

use anyhow::Context;
use pem::{EncodeConfig, LineEnding, Pem};
use rustls::pki_types::CertificateDer;

use crate::files;
use crate::net::Roots;

pub const BUNDLE: &str = "bundle.pem";
/// A wget built with GnuTLS reads no variable that names a trust file.
pub const WGETRC: &str = "wgetrc";

/// Writes the CA and the bundle. Most clients use a trust file instead of their own roots, so the
/// bundle includes `roots` too.
pub fn publish(folder: &Path, ca: &CertificateDer<'_>, roots: &Roots) -> anyhow::Result<()> {
    fs::create_dir_all(folder).with_context(|| {
        format!(
            "cannot create {}; pass another --trust-dir",
            folder.display()
        )
    })?;
    let ca = encode(ca);
    files::replace(&folder.join("ca.pem"), ca.as_bytes(), files::PUBLIC)?;
    let wgetrc = format!("ca_certificate = {}\n", folder.join(BUNDLE).display());
    files::replace(&folder.join(WGETRC), wgetrc.as_bytes(), files::PUBLIC)?;
    let bundle: String = roots.iter().map(encode).chain([ca]).collect();
    files::replace(&folder.join(BUNDLE), bundle.as_bytes(), files::PUBLIC)
}

fn encode(certificate: &CertificateDer<'_>) -> String {
    pem::encode_config(
        &Pem::new("CERTIFICATE", certificate.to_vec()),
        EncodeConfig::new().set_line_ending(LineEnding::LF),
    )
}
