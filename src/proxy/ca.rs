//! The CA that the agent trusts, and the leaves that it signs for intercepted hosts.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use moka::sync::Cache;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, SanType, SerialNumber,
};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use time::{Duration, OffsetDateTime};

use crate::policy::Host;
use crate::{crypto, files, net};

const CA_LIFE: Duration = Duration::days(3650);
/// How early to warn of the CA's expiry: long enough to plan a rollover, which restarts every
/// agent.
const CA_EXPIRY_WARNING: Duration = Duration::days(90);
const LEAF_LIFE: Duration = Duration::days(7);
const LEAF_RENEWAL: Duration = Duration::days(1);
/// For clients whose clocks run behind.
const BACKDATE: Duration = Duration::days(2);
/// Under a wildcard rule the agent picks the names, so the cache needs a bound.
const MAX_LEAVES: u64 = 1024;
/// With a multiple of the page size, every record would be copied to five bytes past its source's
/// place in a page. That takes AMD's Zen 3 and 4 many times as long.
const RECORD_BYTES: usize = 16_000;

const ROLLOVER: &str = "delete ca.key from the state folder, then restart credlane and its agents";

pub struct CertificateAuthority {
    issuer: Issuer<'static, KeyPair>,
    pub certificate: CertificateDer<'static>,
    expires_at: OffsetDateTime,
    leaves: Cache<Host, Leaf>,
}

#[derive(Clone)]
struct Leaf {
    config: Arc<ServerConfig>,
    minted: OffsetDateTime,
}

impl CertificateAuthority {
    /// Loads the key and certificate in `file`, or makes them.
    pub fn open(file: &Path) -> anyhow::Result<Self> {
        let now = OffsetDateTime::now_utc();
        let authority = Self::parse(&files::read_or_create(file, || generate(now))?)
            .with_context(|| format!("{} is damaged; restore it, or {ROLLOVER}", file.display()))?;
        if authority.expires_at <= now {
            bail!(
                "the CA in {} expired on {}; {ROLLOVER}",
                file.display(),
                authority.expires_at.date()
            );
        }
        authority.warn_if_expiring(now);
        Ok(authority)
    }

    fn parse(pem: &str) -> anyhow::Result<Self> {
        let certificate =
            CertificateDer::from_pem_slice(pem.as_bytes()).context("no certificate")?;
        let key = PrivatePkcs8KeyDer::from_pem_slice(pem.as_bytes()).context("no PKCS#8 key")?;
        let expires_at = x509_parser::parse_x509_certificate(&certificate)?
            .1
            .validity()
            .not_after
            .to_datetime();
        let issuer = Issuer::from_ca_cert_der(&certificate, KeyPair::try_from(&key)?)?;
        Ok(Self {
            issuer,
            certificate,
            expires_at,
            leaves: Cache::new(MAX_LEAVES),
        })
    }

    /// The TLS configuration for `host`. Renewal uses the wall clock, as clients do, so a machine
    /// that was suspended still renews in time.
    pub(super) fn server_config(
        &self,
        host: &Host,
        now: OffsetDateTime,
    ) -> anyhow::Result<Arc<ServerConfig>> {
        if let Some(leaf) = self
            .leaves
            .get(host)
            .filter(|leaf| (now - leaf.minted).abs() < LEAF_RENEWAL)
        {
            return Ok(leaf.config);
        }
        self.warn_if_expiring(now);
        let (certificate, key) = self.mint(host, now)?;
        let mut config = ServerConfig::builder_with_provider(net::crypto())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(vec![certificate], key.into())?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        config.session_storage = rustls::server::ServerSessionMemoryCache::new(32);
        config.send_tls13_tickets = 1;
        config.max_fragment_size = Some(RECORD_BYTES);
        let config = Arc::new(config);
        self.leaves.insert(
            host.clone(),
            Leaf {
                config: config.clone(),
                minted: now,
            },
        );
        Ok(config)
    }

    fn mint(
        &self,
        host: &Host,
        now: OffsetDateTime,
    ) -> anyhow::Result<(CertificateDer<'static>, PrivatePkcs8KeyDer<'static>)> {
        let name = host.to_string();
        // A common name holds 64 characters at most, and clients go by the SAN.
        let common_name = if name.len() < 64 {
            &name
        } else {
            "credlane leaf"
        };
        let mut params = params(common_name, now);
        params.not_after = self.expires_at.min(now + LEAF_LIFE);
        params.subject_alt_names = vec![match host {
            Host::Name(_) => SanType::DnsName(name.try_into()?),
            Host::Ip(ip) => SanType::IpAddress(*ip),
        }];
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
        Ok((
            params.signed_by(&key, &self.issuer)?.into(),
            key.serialize_der().into(),
        ))
    }

    fn warn_if_expiring(&self, now: OffsetDateTime) {
        if self.expires_at - now < CA_EXPIRY_WARNING {
            tracing::warn!(
                "the CA expires on {}; before then, {ROLLOVER}",
                self.expires_at.date()
            );
        }
    }
}

fn generate(now: OffsetDateTime) -> anyhow::Result<String> {
    // Use a unique name, so that two credlane CAs can share a trust store.
    let mut params = params(&format!("credlane CA {}", crypto::random_id()), now);
    params.not_after = now + CA_LIFE;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    Ok(key.serialize_pem() + &params.self_signed(&key)?.pem())
}

fn params(common_name: &str, now: OffsetDateTime) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    params.serial_number = Some(SerialNumber::from_slice(&crypto::random_bytes::<16>()));
    params.not_before = now - BACKDATE;
    params
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leaf_is_reused_and_then_renewed_long_before_it_expires() {
        let now = OffsetDateTime::now_utc();
        let authority = CertificateAuthority::parse(&generate(now).unwrap()).unwrap();
        let host = "api.example.com".parse().unwrap();
        let at = |later| authority.server_config(&host, now + later).unwrap();

        let first = at(Duration::ZERO);
        assert!(Arc::ptr_eq(&first, &at(Duration::hours(1))));
        assert!(!Arc::ptr_eq(&first, &at(LEAF_LIFE / 2)));
    }

    #[test]
    fn a_leaf_never_outlives_the_ca() {
        let now = OffsetDateTime::now_utc();
        let authority =
            CertificateAuthority::parse(&generate(now - CA_LIFE + Duration::hours(1)).unwrap())
                .unwrap();
        let (leaf, _) = authority
            .mint(&"api.example.com".parse().unwrap(), now)
            .unwrap();
        let (_, leaf) = x509_parser::parse_x509_certificate(&leaf).unwrap();
        assert_eq!(
            leaf.validity().not_after.to_datetime(),
            authority.expires_at
        );
    }
}
