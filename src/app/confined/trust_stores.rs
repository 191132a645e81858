//! The sandbox's own copies of the trust stores, with credlane's CA in them.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::prelude::*;
use rustls::pki_types::CertificateDer;
use serde_json::json;

use crate::app::{Environment, Exports, ca_bundle};
use crate::net::Roots;
use crate::sandbox::{Layout, OWN_FOLDER};

const SYSTEM_BUNDLES: [&str; 6] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/ssl/cert.pem",
    "/etc/ssl/ca-bundle.pem",
    "/etc/pki/tls/cert.pem",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
];

/// OpenSSL looks in here for a file named after a hash of the issuer.
const HASHED_FOLDER: &str = "/etc/ssl/certs";

/// A folder that exists where such a browser may be, and the policy folder below it.
const BROWSER_POLICIES: [(&str, &str); 5] = [
    ("/etc/chromium", "policies/managed"),
    ("/etc/chromium-browser", "policies/managed"),
    ("/etc/opt", "chrome/policies/managed"),
    ("/etc/opt", "chrome_for_testing/policies/managed"),
    ("/etc/opt", "edge/policies/managed"),
];

const MAX_SHIM_BYTES: u64 = 64 * 1024;

pub fn add(layout: &mut Layout, ca: &CertificateDer<'_>, roots: &Roots, environment: &Environment) {
    let folder = Path::new(OWN_FOLDER);
    for (name, text) in ca_bundle::files(folder, ca, roots) {
        if name == ca_bundle::BUNDLE {
            for bundle in real_files(SYSTEM_BUNDLES.map(PathBuf::from)) {
                layout.put(bundle, text.clone());
            }
        }
        layout.put(folder.join(name), text);
    }
    if let Some(hash) = subject_hash(ca).filter(|_| Path::new(HASHED_FOLDER).is_dir()) {
        layout.put(
            format!("{HASHED_FOLDER}/{hash:08x}.0"),
            ca_bundle::encode(ca),
        );
    }

    // A tunnelled host shows its own certificate, which one of the file's CAs may have signed.
    let added: Vec<&[u8]> = roots
        .listed
        .iter()
        .map(|root| &root[..])
        .chain([&ca[..]])
        .collect();
    let encoded: Vec<_> = added
        .iter()
        .map(|root| BASE64_STANDARD.encode(root))
        .collect();
    let policy = json!({ "CACertificates": encoded }).to_string();
    for (base, below) in BROWSER_POLICIES {
        if Path::new(base).is_dir() {
            layout.put(format!("{base}/{below}/credlane.json"), policy.clone());
        }
    }
    for store in java_stores(environment) {
        let old = fs::read(&store).unwrap_or_default();
        let mut certificates = certificates_in(&old);
        if certificates.is_empty() {
            certificates.extend(roots.system.iter().map(|root| &root[..]));
        }
        certificates.extend(&added);
        layout.put(store, java_key_store(&certificates));
    }
}

/// Node has its roots built in, and takes more only from a variable. MCP hosts start their servers
/// without it but with `PATH`, so a script there sets it again.
pub fn add_node(layout: &mut Layout, exports: &mut Exports, environment: &Environment) {
    // A version manager's shim would look along `PATH`, and find this script again.
    let found = environment.find_program("node");
    let is_node = real_files(found).iter().any(|real| {
        real.ends_with("node")
            && real
                .metadata()
                .is_ok_and(|file| file.len() > MAX_SHIM_BYTES)
    });
    if let Some(path) = environment.variables.get("PATH").filter(|_| is_node) {
        layout.put(format!("{OWN_FOLDER}/bin/node"), include_str!("node.sh"));
        let path = format!("{OWN_FOLDER}/bin:{}", path.expose());
        exports.0.insert("PATH".to_owned(), path);
    }
}

fn real_files(paths: impl IntoIterator<Item = PathBuf>) -> BTreeSet<PathBuf> {
    let real = paths
        .into_iter()
        .filter_map(|path| path.canonicalize().ok());
    real.filter(|path| path.is_file()).collect()
}

/// OpenSSL's hash of a name: SHA-1 of its DER, in lower case and with no outer header. Our CA's name
/// is a single short UTF-8 string, which ends that DER.
fn subject_hash(ca: &[u8]) -> Option<u32> {
    let (_, certificate) = x509_parser::parse_x509_certificate(ca).ok()?;
    let subject = certificate.subject();
    let name = subject.iter_common_name().next()?.as_slice();
    let header = subject.as_raw().get(2..)?.strip_suffix(name)?;
    let canonical = [header, &name.to_ascii_lowercase()].concat();
    let hash = digest(&SHA1_FOR_LEGACY_USE_ONLY, &canonical);
    Some(u32::from_le_bytes(*hash.as_ref().first_chunk()?))
}

fn java_stores(environment: &Environment) -> BTreeSet<PathBuf> {
    let on_path = environment
        .find_program("java")
        .and_then(|java| Some(java.canonicalize().ok()?.parent()?.parent()?.to_owned()));
    let installed = fs::read_dir("/usr/lib/jvm").into_iter().flatten().flatten();
    let homes = installed
        .map(|entry| entry.path())
        .chain(on_path)
        .chain(environment.path("JAVA_HOME"));
    real_files(homes.flat_map(|home| {
        ["lib/security/cacerts", "jre/lib/security/cacerts"].map(|store| home.join(store))
    }))
}

/// The certificates in a Java store. Both of its formats keep those as plain DER.
fn certificates_in(store: &[u8]) -> Vec<&[u8]> {
    const LONG_SEQUENCE: [u8; 2] = [0x30, 0x82];
    memchr::memmem::find_iter(store, &LONG_SEQUENCE)
        .map(|start| &store[start..])
        .filter(|rest| rest.get(4..6) == Some(&LONG_SEQUENCE))
        .filter_map(|rest| {
            let (after, _) = x509_parser::parse_x509_certificate(rest).ok()?;
            Some(&rest[..rest.len() - after.len()])
        })
        .collect()
}

/// A store in the JKS format, which every Java reads, with the usual password.
fn java_key_store(certificates: &[&[u8]]) -> Vec<u8> {
    const MAGIC: u32 = 0xfeed_feed;
    const VERSION: u32 = 2;
    const TRUSTED_CERTIFICATE: u32 = 2;
    const CREATED_AT: u64 = 0;
    let text = |text: &str| [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat();

    let header = [MAGIC, VERSION, certificates.len() as u32];
    let mut store = header.map(u32::to_be_bytes).concat();
    for (number, certificate) in certificates.iter().enumerate() {
        store.extend(TRUSTED_CERTIFICATE.to_be_bytes());
        store.extend(text(&format!("root-{number}")));
        store.extend(CREATED_AT.to_be_bytes());
        store.extend(text("X.509"));
        store.extend((certificate.len() as u32).to_be_bytes());
        store.extend_from_slice(certificate);
    }
    // The format fixes this salt.
    let password: Vec<_> = "changeit"
        .encode_utf16()
        .flat_map(u16::to_be_bytes)
        .collect();
    let checked = [&password, &b"Mighty Aphrodite"[..], &store].concat();
    store.extend(digest(&SHA1_FOR_LEGACY_USE_ONLY, &checked).as_ref());
    store
}
