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

/// The name and the text of each file, for a client that finds them in `folder`. Most clients use a
/// trust file instead of their own roots, so the bundle includes `roots` too.
pub fn files(folder: &Path, ca: &CertificateDer<'_>, roots: &Roots) -> [(&'static str, String); 3] {
    let wgetrc = format!("ca_certificate = {}\n", folder.join(BUNDLE).display());
    let bundle = roots.iter().map(encode).chain([encode(ca)]).collect();
    [("ca.pem", encode(ca)), (WGETRC, wgetrc), (BUNDLE, bundle)]
}

pub fn publish(folder: &Path, ca: &CertificateDer<'_>, roots: &Roots) -> anyhow::Result<()> {
    fs::create_dir_all(folder).with_context(|| {
        format!(
            "cannot create {}; pass another --trust-dir",
            folder.display()
        )
    })?;
    for (name, text) in files(folder, ca, roots) {
        files::replace(&folder.join(name), text.as_bytes(), files::PUBLIC)?;
    }
    Ok(())
}

pub fn encode(certificate: &CertificateDer<'_>) -> String {
    pem::encode_config(
        &Pem::new("CERTIFICATE", certificate.to_vec()),
        EncodeConfig::new().set_line_ending(LineEnding::LF),
    )
}
