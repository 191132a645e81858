//! TLS client settings: the crypto provider, the trusted roots and client certificates.

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore};

use crate::policy::Host;

pub fn crypto() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
        use rustls::CipherSuite::TLS13_AES_128_GCM_SHA256;
        let mut provider = rustls::crypto::aws_lc_rs::default_provider();
        // Prefer AES-128-GCM, as browsers do. It is the cheapest per byte.
        provider
            .cipher_suites
            .sort_by_key(|suite| suite.suite() != TLS13_AES_128_GCM_SHA256);
        Arc::new(provider)
    });
    PROVIDER.clone()
}

pub fn system_roots() -> &'static [CertificateDer<'static>] {
    static ROOTS: LazyLock<Vec<CertificateDer<'static>>> = LazyLock::new(|| {
        let found = rustls_native_certs::load_native_certs();
        if found.certs.is_empty() {
            tracing::warn!(
                "found no system root certificates; install them, or set `egress.caFiles`"
            );
        }
        found.certs
    });
    &ROOTS
}

pub type ClientCertificate = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

pub fn client_config(roots: &[CertificateDer<'static>]) -> Result<ClientConfig, rustls::Error> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(roots.iter().cloned());
    let builder =
        ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(store).with_no_client_auth())
}

/// Two configurations with the same roots: one offers HTTP/2 by ALPN, and one does not.
#[derive(Clone)]
pub struct ClientTls {
    pub any_version: Arc<ClientConfig>,
    pub http1: Arc<ClientConfig>,
}

impl ClientTls {
    pub fn trusting(roots: &[CertificateDer<'static>]) -> Result<Self, rustls::Error> {
        client_config(roots).map(Self::offering)
    }

    /// A copy that presents a client certificate, for mutual TLS.
    pub fn presenting(&self, (chain, key): ClientCertificate) -> Result<Self, rustls::Error> {
        let mut config = ClientConfig::clone(&self.http1);
        let certified = CertifiedKey::from_der(chain, key, &crypto())?;
        config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(certified));
        config.resumption = rustls::client::Resumption::disabled();
        Ok(Self::offering(config))
    }

    fn offering(mut http1: ClientConfig) -> Self {
        let mut any_version = http1.clone();
        any_version.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        http1.alpn_protocols = vec![b"http/1.1".to_vec()];
        Self {
            any_version: Arc::new(any_version),
            http1: Arc::new(http1),
        }
    }
}

pub fn server_name(host: &Host) -> Option<ServerName<'static>> {
    match host {
        Host::Name(name) => ServerName::try_from(name.to_string()).ok(),
        Host::Ip(ip) => Some((*ip).into()),
    }
}
