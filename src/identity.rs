//! The agent's SVID: from the Workload API, from a file, or from the control plane.

use std::path::Path;
use std::sync::{Arc, Once};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rustls::pki_types::PrivatePkcs8KeyDer;
use spiffe::{SpiffeId, WorkloadApiClient, WorkloadApiError};

use crate::clock::Timestamp;
use crate::files::read_text;
use crate::net::ClientCertificate;
use crate::oauth::{Failure, jwt};
use crate::protocol::{CONTROL_AUDIENCE, ControlPlane, IssueRequest, SidecarCredential};
use crate::provider::Identity;
use crate::secret::Secret;

const TIMEOUT: Duration = Duration::from_secs(5);
/// By default, Keycloak refuses an SVID that was issued longer ago.
const USUAL_MAX_AGE: Duration = Duration::from_secs(300);

/// Asks for an SVID for each token request, so rotation and a restarted SPIFFE agent need no
/// handling.
#[derive(Default)]
pub struct Svids {
    /// None for the sidecar's own sign-in, which the control plane cannot supply.
    control_plane: Option<Arc<dyn ControlPlane>>,
    /// The last valid SVID in the file. A helper rewrites the file in place, so a read may find it
    /// empty.
    last_from_file: Mutex<Option<Secret>>,
}

impl Svids {
    pub fn new(control_plane: Arc<dyn ControlPlane>) -> Self {
        Self {
            control_plane: Some(control_plane),
            ..Self::default()
        }
    }

    pub async fn jwt(&self, identity: &Identity, audience: &str) -> Result<Secret, Failure> {
        let svid = match (
            &identity.workload_api,
            &identity.jwt_svid_file,
            &self.control_plane,
        ) {
            (Some(address), ..) => {
                let call = async |client: WorkloadApiClient| {
                    client.fetch_all_jwt_svids([audience], None).await
                };
                let all = workload_api(address, call).await?;
                let chosen = choose(all, |svid| svid.spiffe_id(), identity)?;
                Secret::new(chosen.token())
            }
            (_, Some(path), _) => self.read(path, audience)?,
            (_, _, Some(control_plane)) => {
                let request = IssueRequest::Svid {
                    audience: audience.to_owned(),
                };
                control_plane.issue(request).await?.secret
            }
            _ => {
                return Err(Failure::new(
                    "there is no SVID; set `identity` in the file, or CREDLANE_CONTROL_TOKEN",
                ));
            }
        };
        let claims = jwt::peek(&svid);
        let subject = claims.text("sub").unwrap_or_default();
        match &identity.spiffe_id {
            Some(wanted) if wanted.to_string() != subject => Err(not_among(wanted, subject)),
            _ => Ok(svid),
        }
    }

    /// The certificate and its SPIFFE ID.
    pub async fn x509(&self, identity: &Identity) -> Result<(ClientCertificate, String), Failure> {
        let address = identity
            .workload_api
            .as_ref()
            .ok_or_else(|| Failure::new("`spiffe_x509` needs `identity.workloadApi`"))?;
        let call = async |client: WorkloadApiClient| client.fetch_all_x509_svids().await;
        let all = workload_api(address, call).await?;
        let svid = choose(all, |svid| svid.spiffe_id(), identity)?;
        let chain = svid
            .cert_chain()
            .iter()
            .map(|certificate| certificate.as_bytes().to_vec().into())
            .collect();
        let key = PrivatePkcs8KeyDer::from(svid.private_key().as_bytes().to_vec());
        Ok(((chain, key.into()), svid.spiffe_id().to_string()))
    }

    /// Reads the JWT-SVID file. Its audience is fixed, so this refuses to send it to any other
    /// server.
    fn read(&self, path: &Path, audience: &str) -> Result<Secret, Failure> {
        let is_live = |svid: &Secret| {
            !jwt::peek(svid)
                .expires_at()
                .is_none_or(Timestamp::has_passed)
        };
        let mut last = self.last_from_file.lock();
        let found = read_text(path)
            .ok()
            .and_then(|text| Secret::credential(&text).ok());
        *last = found.filter(is_live).or(last.take().filter(is_live));
        let svid = last.clone().ok_or_else(|| {
            Failure::new(format!("{} holds no unexpired JWT-SVID", path.display()))
        })?;
        if !jwt::peek(&svid).lists("aud", audience) {
            return Err(Failure::new(format!(
                "the JWT-SVID in {} is not for the audience {audience}",
                path.display()
            )));
        }
        Ok(svid)
    }
}

/// Picks the SVID that `identity.spiffeId` names, or else the first.
fn choose<T>(all: Vec<T>, id_of: fn(&T) -> &SpiffeId, identity: &Identity) -> Result<T, Failure> {
    static WARNED: Once = Once::new();
    let ids: Vec<_> = all.iter().map(|svid| id_of(svid).to_string()).collect();
    let listed = || ids[..ids.len().min(8)].join(", ");
    let mut all = all.into_iter();
    if let Some(wanted) = &identity.spiffe_id {
        let found = all.find(|svid| id_of(svid) == wanted);
        return found.ok_or_else(|| not_among(wanted, &listed()));
    }
    if ids.iter().any(|id| *id != ids[0]) {
        WARNED.call_once(|| {
            tracing::warn!(
                "this workload has several SPIFFE IDs, and whichever comes first is used; set \
                 `identity.spiffeId` to one of {}",
                listed()
            );
        });
    }
    all.next()
        .ok_or_else(|| Failure::new("the Workload API gave no SVID"))
}

fn not_among(wanted: &SpiffeId, found: &str) -> Failure {
    Failure::new(format!(
        "`identity.spiffeId` is {wanted}, but this workload has an SVID only as {}",
        found.escape_debug()
    ))
}

/// Adds the age of the SVID that a server refused. SPIRE serves one SVID for half its life, so a
/// server's limit on age makes requests fail for only part of the time.
pub fn with_age_of(svid: &Secret, failure: Failure) -> Failure {
    let claims = jwt::peek(svid);
    let Some((issued_at, expires_at)) = claims.issued_at().zip(claims.expires_at()) else {
        return failure;
    };
    let age = Timestamp::now().since(issued_at).as_secs();
    let life = expires_at.since(issued_at);
    let mut note = format!(
        "the SVID was {age} s old, of a life of {} s",
        life.as_secs()
    );
    if life > USUAL_MAX_AGE {
        note += ". If the server limits an SVID's age, as Keycloak does to 300 s, shorten that \
                 life (SPIRE's `default_jwt_svid_ttl`, or the entry's `-jwtSVIDTTL`) or raise the \
                 limit (Keycloak's `fedClientAssertionMaxExp`)";
    }
    failure.with_note(&note)
}

async fn workload_api<T, F: Future<Output = Result<T, WorkloadApiError>>>(
    address: &str,
    call: impl FnOnce(WorkloadApiClient) -> F,
) -> Result<T, Failure> {
    let answer = tokio::time::timeout(TIMEOUT, async {
        call(WorkloadApiClient::connect_to(address).await?).await
    })
    .await;
    let answer = answer
        .map_err(|_| "it did not answer".to_owned())
        .and_then(|answer| answer.map_err(|error| error.to_string()));
    answer.map_err(|reason| {
        Failure::new(format!(
            "the Workload API at {address} gave no SVID: {reason}"
        ))
    })
}

/// Signs a sidecar in to its control plane with a JWT-SVID.
pub struct SvidCredential(pub Svids, pub Identity);

#[async_trait]
impl SidecarCredential for SvidCredential {
    async fn bearer(&self) -> anyhow::Result<Secret> {
        Ok(self.0.jwt(&self.1, CONTROL_AUDIENCE).await?)
    }
}
