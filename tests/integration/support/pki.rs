//! A CA for the servers that the tests start.

use std::sync::{Arc, LazyLock};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::CertificateDer;

pub static CA: LazyLock<CertifiedIssuer<'static, KeyPair>> = LazyLock::new(|| authority("test CA"));

pub fn crypto() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

pub fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, name);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

pub fn usual_names() -> CertificateParams {
    let names = [
        "*.example.com",
        "a.b.example.com",
        "example.com",
        "api.github.com",
        "api.githubcopilot.com",
        "mcp.atlassian.com",
        "localhost",
        "127.0.0.1",
        "0.0.0.0",
    ];
    CertificateParams::new(names.map(str::to_owned)).unwrap()
}

pub fn server_tls(
    params: &CertificateParams,
    issuer: &CertifiedIssuer<'_, KeyPair>,
    alpn: &[&str],
) -> Arc<ServerConfig> {
    let key = KeyPair::generate().unwrap();
    tls_presenting(params.signed_by(&key, issuer).unwrap().into(), &key, alpn)
}

pub fn tls_presenting(
    certificate: CertificateDer<'static>,
    key: &KeyPair,
    alpn: &[&str],
) -> Arc<ServerConfig> {
    let key = key.serialize_der().try_into().unwrap();
    let mut config = ServerConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate], key)
        .unwrap();
    config.alpn_protocols = alpn.iter().map(|name| name.as_bytes().to_vec()).collect();
    Arc::new(config)
}
