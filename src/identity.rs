//! The agent's SVID: from the Workload API, from a file, or from the control plane.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rustls::pki_types::PrivatePkcs8KeyDer;
use spiffe::{WorkloadApiClient, WorkloadApiError};

use crate::clock::Timestamp;
use crate::files::read_text;
use crate::net::ClientCertificate;
use crate::oauth::{Failure, jwt};
use crate::protocol::{CONTROL_AUDIENCE, ControlPlane, IssueRequest, SidecarCredential};
use crate::provider::Identity;
use crate::secret::Secret;

const TIMEOUT: Duration = Duration::from_secs(5);

/// Fetches a new SVID for each token request. So rotation and a restarted SPIFFE agent need no
/// handling, and servers that refuse an SVID a few minutes old accept ours.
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
        match (
            &identity.workload_api,
            &identity.jwt_svid_file,
            &self.control_plane,
        ) {
            (Some(address), ..) => workload_api(address, |client| async move {
                client.fetch_jwt_token([audience], None).await
            })
            .await
            .map(Secret::new),
            (_, Some(path), _) => self.read(path, audience),
            (_, _, Some(control_plane)) => {
                let request = IssueRequest::Svid {
                    audience: audience.to_owned(),
                };
                Ok(control_plane.issue(request).await?.secret)
            }
            _ => Err(Failure::new(
                "there is no SVID; set `identity` in the file, or CREDLANE_CONTROL_TOKEN",
            )),
        }
    }

    /// The certificate and its SPIFFE ID.
    pub async fn x509(&self, identity: &Identity) -> Result<(ClientCertificate, String), Failure> {
        let address = identity
            .workload_api
            .as_ref()
            .ok_or_else(|| Failure::new("`spiffe_x509` needs `identity.workloadApi`"))?;
        let svid = workload_api(
            address,
            |client| async move { client.fetch_x509_svid().await },
        )
        .await?;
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
        let meant_for = &jwt::peek(&svid).0["aud"];
        if meant_for != audience
            && meant_for
                .as_array()
                .is_none_or(|all| all.iter().all(|one| one != audience))
        {
            return Err(Failure::new(format!(
                "the JWT-SVID in {} is not for the audience {audience}",
                path.display()
            )));
        }
        Ok(svid)
    }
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
