//! Verifies a server's certificate.
//!
//! rustls's rules hold, with one addition. The usual `openssl` recipes make certificates that rustls
//! refuses and OpenSSL takes: marked as a CA, named only in the subject, or of version 1. Such a
//! certificate is taken if the operator listed it, or listed the CA that signed it.

use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::extensions::{GeneralName, ParsedExtension};
use x509_parser::prelude::{ASN1Time, X509Certificate, X509Version};

#[derive(Clone, Default)]
pub struct Roots {
    pub system: Vec<CertificateDer<'static>>,
    /// Those that the operator named.
    pub listed: Vec<CertificateDer<'static>>,
}

/// PostgreSQL's `sslmode` can ask for less than the whole check.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Checks {
    Nothing,
    Issuer,
    IssuerAndName,
}

#[derive(Debug)]
pub struct Verifier {
    store: RootCertStore,
    listed: Vec<CertificateDer<'static>>,
    checks: Checks,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Roots {
    pub fn iter(&self) -> impl Iterator<Item = &CertificateDer<'static>> {
        self.system.iter().chain(&self.listed)
    }

    pub fn remove(&mut self, unwanted: &CertificateDer<'_>) {
        self.system.retain(|root| root != unwanted);
        self.listed.retain(|root| root != unwanted);
    }
}

impl Verifier {
    pub fn new(roots: &Roots, checks: Checks, algorithms: WebPkiSupportedAlgorithms) -> Self {
        let mut store = RootCertStore::empty();
        // rustls would let any listed certificate sign for other hosts, even one that says it is no CA.
        let listed_cas = roots
            .listed
            .iter()
            .filter(|root| !parse(root).is_some_and(|root| is_marked_as_no_ca(&root)));
        store.add_parsable_certificates(roots.system.iter().chain(listed_cas).cloned());
        Self {
            store,
            listed: roots.listed.clone(),
            checks,
            algorithms,
        }
    }

    fn verify_strictly(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let leaf = ParsedCertificate::try_from(leaf)?;
        let algorithms = self.algorithms.all;
        verify_server_cert_signed_by_trust_anchor(
            &leaf,
            &self.store,
            intermediates,
            now,
            algorithms,
        )?;
        match self.checks {
            Checks::IssuerAndName => verify_server_name(&leaf, name),
            Checks::Issuer | Checks::Nothing => Ok(()),
        }
    }

    /// None if the operator listed neither the certificate nor its CA.
    fn verify_listed(
        &self,
        der: &CertificateDer<'_>,
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Option<Result<(), Error>> {
        let leaf = parse(der).filter(is_for_a_server)?;
        let vouches = |root: &CertificateDer<'_>| {
            root == der || parse(root).is_some_and(|root| self.has_signed(&root, &leaf))
        };
        if !self.listed.iter().any(vouches) {
            return None;
        }
        let since_1970 = |time: ASN1Time| {
            let seconds = time.timestamp().try_into().unwrap_or_default();
            UnixTime::since_unix_epoch(Duration::from_secs(seconds))
        };
        let not_before = since_1970(leaf.validity().not_before);
        let not_after = since_1970(leaf.validity().not_after);
        Some(if now > not_after {
            Err(CertificateError::ExpiredContext {
                time: now,
                not_after,
            }
            .into())
        } else if now < not_before {
            Err(CertificateError::NotValidYetContext {
                time: now,
                not_before,
            }
            .into())
        } else if self.checks == Checks::IssuerAndName {
            check_name(der, &leaf, name)
        } else {
            Ok(())
        })
    }

    /// A CA with name constraints is left to rustls, which checks them.
    fn has_signed(&self, ca: &X509Certificate<'_>, leaf: &X509Certificate<'_>) -> bool {
        ca.subject().as_raw() == leaf.issuer().as_raw()
            && (ca.is_ca() || ca.version() == X509Version::V1)
            && matches!(ca.name_constraints(), Ok(None))
            && is_signature_of(
                ca,
                self.algorithms.all,
                leaf.tbs_certificate.as_ref(),
                &leaf.signature_value.data,
            )
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.checks != Checks::Nothing
            && let Err(error) = self.verify_strictly(leaf, intermediates, name, now)
        {
            self.verify_listed(leaf, name, now).ok_or(error)??;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, leaf, signed, &self.algorithms).or_else(|error| {
            let mut schemes = self.algorithms.mapping.iter();
            let is_valid = parse_version_1(leaf).is_some_and(|leaf| {
                schemes.any(|(scheme, algorithms)| {
                    *scheme == signed.scheme
                        && is_signature_of(&leaf, algorithms, message, signed.signature())
                })
            });
            is_valid
                .then(HandshakeSignatureValid::assertion)
                .ok_or(error)
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, leaf, signed, &self.algorithms).or_else(|error| {
            let leaf = parse_version_1(leaf).ok_or(error)?;
            let key = leaf.public_key().raw.into();
            crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
    let (rest, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
    rest.is_empty().then_some(certificate)
}

fn parse_version_1<'a>(der: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
    parse(der).filter(|certificate| certificate.version() == X509Version::V1)
}

fn is_signature_of(
    signer: &X509Certificate<'_>,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = &signer.public_key().subject_public_key.data;
    algorithms
        .iter()
        .any(|algorithm| algorithm.verify_signature(key, message, signature).is_ok())
}

fn is_marked_as_no_ca(certificate: &X509Certificate<'_>) -> bool {
    matches!(certificate.basic_constraints(), Ok(Some(constraints)) if !constraints.value.ca)
}

fn is_for_a_server(leaf: &X509Certificate<'_>) -> bool {
    leaf.extensions()
        .iter()
        .all(|extension| match extension.parsed_extension() {
            ParsedExtension::ExtendedKeyUsage(usage) => usage.server_auth,
            ParsedExtension::BasicConstraints(_)
            | ParsedExtension::KeyUsage(_)
            | ParsedExtension::SubjectAlternativeName(_) => true,
            ParsedExtension::ParseError { .. } => false,
            _ => !extension.critical,
        })
}

/// The subject's common name counts only where there is no other name, as in curl.
fn check_name(
    der: &CertificateDer<'_>,
    leaf: &X509Certificate<'_>,
    name: &ServerName<'_>,
) -> Result<(), Error> {
    let mismatch = || Error::from(CertificateError::NotValidForName);
    let alternatives = leaf.subject_alternative_name().map_err(|_| mismatch())?;
    let is_host = |name: &GeneralName<'_>| {
        matches!(name, GeneralName::DNSName(_) | GeneralName::IPAddress(_))
    };
    if alternatives.is_some_and(|names| names.value.general_names.iter().any(is_host)) {
        return verify_server_name(&ParsedCertificate::try_from(der)?, name);
    }
    let common = leaf.subject().iter_common_name().last();
    let common = common
        .and_then(|name| name.as_str().ok())
        .ok_or_else(mismatch)?;
    let wanted = name.to_str();
    let is_match = match (common.strip_prefix("*."), name, wanted.split_once('.')) {
        (Some(domain), ServerName::DnsName(_), Some((_, parent))) => {
            domain.contains('.') && domain.eq_ignore_ascii_case(parent)
        }
        _ => common.eq_ignore_ascii_case(&wanted),
    };
    is_match.then_some(()).ok_or_else(mismatch)
}
