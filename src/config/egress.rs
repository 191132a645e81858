//! Reads the file's `egress` section.

use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::item::{Fields, Item};
use super::{CaFile, Config, read_text};
use crate::crypto;
use crate::policy::{
    Destination, DestinationSet, Egress, InheritedProxies, ParentProxy, Routes, Unmatched,
};

pub const KEYS: [&str; 6] = [
    "unmatched",
    "allow",
    "allowAddresses",
    "caFiles",
    "connectTo",
    "proxy",
];

pub fn read(item: Item<'_>, folder: &Path, config: &mut Config) {
    let fields = item.fields(&KEYS);
    let (unmatched, allow) = read_gate(&fields);
    config.egress = Egress {
        unmatched,
        allow,
        routes: Routes {
            allow_addresses: fields
                .list("allowAddresses")
                .filter_map(read_range)
                .collect(),
            connect_to: (fields.get("connectTo").into_iter().flat_map(Item::entries))
                .filter_map(|(from, to)| from.parse().zip(to.parse()))
                .collect(),
            proxy: fields.get("proxy").and_then(read_proxy),
            inherited: InheritedProxies::default(),
        },
        sandbox: None,
    };
    config.sets_proxy = fields.get("proxy").is_some();
    for item in fields.list("caFiles") {
        let Some(path) = item.path(folder) else {
            continue;
        };
        let read =
            read_text(&path).and_then(|text| Ok((read_roots(&text)?, crypto::fingerprint(text))));
        let Some((roots, digest)) =
            item.check(read.map_err(|reason| format!("{}: {reason}", path.display())))
        else {
            continue;
        };
        config.extra_roots.extend(roots);
        config.ca_files.push(CaFile { path, digest });
    }
}

/// `unmatched` and `allow`.
pub fn read_gate(fields: &Fields<'_>) -> (Unmatched, DestinationSet) {
    let unmatched = fields.get("unmatched").and_then(Item::keyword);
    let allow = fields.list("allow").filter_map(Item::parse::<Destination>);
    (unmatched.unwrap_or_default(), allow.collect())
}

fn read_range(item: Item<'_>) -> Option<IpNet> {
    let text = item.text()?;
    let range = text
        .parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    item.check(range.or(Err("write an address or a range, such as 10.20.0.0/16")))
}

fn read_roots(text: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let roots: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let usable =
        |root: &CertificateDer<'_>| rustls::RootCertStore::empty().add(root.clone()).is_ok();
    roots
        .ok()
        .filter(|roots| !roots.is_empty() && roots.iter().all(usable))
        .ok_or_else(|| "expected certificates in PEM form (-----BEGIN CERTIFICATE-----)".to_owned())
}

fn read_proxy(item: Item<'_>) -> Option<ParentProxy> {
    let url = item.text().filter(|url| *url != "none")?;
    item.check(ParentProxy::parse(url))
}
