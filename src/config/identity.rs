//! `identity`: who asks for tokens.

use std::path::Path;

use super::item::Item;
use crate::provider::Identity;

pub fn read(item: Item<'_>, folder: &Path) -> Identity {
    let fields = item.fields(&["workloadApi", "jwtSvidFile", "spiffeId", "userTokenFile"]);
    let workload_api = fields.get("workloadApi").and_then(|item| {
        fields.forbid(
            &["jwtSvidFile"],
            "the SVID comes from `workloadApi` or from a file; keep one",
        );
        let address = item.string()?;
        let fits = address.starts_with("unix:/") || address.starts_with("tcp://");
        item.check(
            fits.then_some(address)
                .ok_or("write unix:///absolute/path or tcp://address:port"),
        )
    });
    let spiffe_id = fields
        .get("spiffeId")
        .and_then(|item| item.check(Identity::parse_id(item.text()?.trim())));
    let path = |key| fields.get(key).and_then(|item| item.path(folder));
    Identity {
        workload_api,
        jwt_svid_file: path("jwtSvidFile"),
        spiffe_id,
        user_token_file: path("userTokenFile"),
    }
}
