//! TLS client settings: the crypto provider, the trusted roots and client certificates.

use std::io;
use std::sync::{Arc, LazyLock};

use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{AlertDescription, CertificateError, ClientConfig, ConfigBuilder};

use super::verify::{Checks, Roots, Verifier};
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

pub fn client_config(roots: &Roots) -> Result<ClientConfig, rustls::Error> {
    Ok(verifying(roots, Checks::IssuerAndName)?.with_no_client_auth())
}

pub fn verifying(
    roots: &Roots,
    checks: Checks,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, rustls::Error> {
    let verifier = Verifier::new(roots, checks, crypto().signature_verification_algorithms);
    let builder =
        ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier)))
}

/// What to do about a failed handshake with an upstream.
pub fn advice(error: &io::Error) -> &'static str {
    use AlertDescription::{
        CertificateRequired, HandshakeFailure, InsufficientSecurity, ProtocolVersion,
    };
    use CertificateError as Certificate;
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage, PeerIncompatible};

    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(
            Certificate::Expired
            | Certificate::ExpiredContext { .. }
            | Certificate::NotValidYet
            | Certificate::NotValidYetContext { .. },
        )) => "Check its certificate's dates, and this machine's clock",
        Some(InvalidCertificate(
            Certificate::NotValidForName | Certificate::NotValidForNameContext { .. },
        )) => "Use a name that its certificate lists",
        Some(InvalidCertificate(_)) => {
            "If its certificate is self-signed or from a private CA, an operator can add that to `egress.caFiles`"
        }
        Some(AlertReceived(CertificateRequired)) => {
            "It wants a client certificate, and credlane sends none"
        }
        Some(
            AlertReceived(HandshakeFailure | InsufficientSecurity | ProtocolVersion)
            | PeerIncompatible(_),
        ) => {
            "It shares no TLS version or cipher with credlane, or wants a client certificate. \
             credlane needs TLS 1.3, or 1.2 with ECDHE and GCM or ChaCha20, and has no CBC cipher"
        }
        Some(InvalidMessage(_)) => "It does not seem to speak TLS; check the port and the scheme",
        _ => {
            "It ended the handshake; check the port, and that it has TLS 1.2 with ECDHE and GCM, or 1.3"
        }
    }
}

/// Two configurations with the same roots: one offers HTTP/2 by ALPN, and one does not.
#[derive(Clone)]
pub struct ClientTls {
    pub any_version: Arc<ClientConfig>,
    pub http1: Arc<ClientConfig>,
}

impl ClientTls {
    pub fn trusting(roots: &Roots) -> Result<Self, rustls::Error> {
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
