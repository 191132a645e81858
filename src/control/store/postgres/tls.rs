//! libpq's `sslmode`, `sslrootcert`, `sslcert` and `sslkey`.

use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs};

use anyhow::{Context, anyhow, bail, ensure};
use rustls::ClientConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use sqlx::postgres::PgSslMode as Mode;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use url::Url;

use crate::net::{self, Checks, Roots};

pub struct Tls {
    mode: Mode,
    host: String,
    /// None if no issuer is checked.
    roots: Option<RootSource>,
    /// The client's own. As in libpq, one that does not exist is not sent.
    certificate: Option<Pem>,
    key: Option<Pem>,
}

enum RootSource {
    System,
    Listed(Pem),
}

/// A file's path, or its very text. A file is read for each connection, so it can be renewed.
struct Pem(String);

/// The URL's last value under any of `names`, or else the variable's.
pub fn parameter(url: &Url, names: &[&str], variable: &str) -> Option<String> {
    let values = url
        .query_pairs()
        .filter(|(name, _)| names.contains(&&**name));
    let value = values.last().map(|(_, value)| value.into_owned());
    value
        .or_else(|| env::var(variable).ok())
        .filter(|value| !value.is_empty())
}

impl Tls {
    pub fn of(url: &Url, host: &str) -> anyhow::Result<Self> {
        let file = |names, variable, usual| {
            parameter(url, names, variable)
                .map(Pem)
                .or_else(|| Pem::in_home(usual))
        };
        let root = file(
            &["sslrootcert", "ssl-root-cert", "ssl-ca"],
            "PGSSLROOTCERT",
            "root.crt",
        );
        let is_system = root.as_ref().is_some_and(|root| root.0 == "system");
        let mode = match parameter(url, &["sslmode", "ssl-mode"], "PGSSLMODE") {
            Some(word) => word.parse()?,
            None if is_system => Mode::VerifyFull,
            None => Mode::Prefer,
        };
        let wants_binding = parameter(url, &["channel_binding"], "PGCHANNELBINDING")
            .is_some_and(|word| word == "require");
        if wants_binding && !matches!(mode, Mode::VerifyFull) {
            tracing::warn!(
                "credlane has no `channel_binding`; use `sslmode=verify-full` to know the server"
            );
        }
        let wants_tls = wants_binding
            || url
                .query_pairs()
                .any(|(name, value)| name == "ssl" && value == "true");
        let mode = match mode {
            Mode::Disable | Mode::Allow | Mode::Prefer if wants_tls => Mode::Require,
            mode => mode,
        };
        let roots = match (mode, root) {
            (Mode::VerifyFull, None) => Some(RootSource::System),
            (Mode::VerifyFull, _) if is_system => Some(RootSource::System),
            // Anyone can get a certificate from a public CA, so the name must be checked too.
            _ if is_system => bail!("`sslrootcert=system` needs `sslmode=verify-full`"),
            (Mode::VerifyCa, None) => {
                bail!(
                    "`sslmode=verify-ca` needs `sslrootcert=FILE`; for a public CA, use `verify-full`"
                )
            }
            (Mode::Disable, _) | (_, None) => None,
            (Mode::Allow | Mode::Prefer | Mode::Require, Some(root)) if !root.exists() => {
                tracing::warn!(
                    "`sslrootcert` names no file, so PostgreSQL's certificate is not checked"
                );
                None
            }
            (_, Some(root)) => Some(RootSource::Listed(root)),
        };
        let certificate = file(&["sslcert", "ssl-cert"], "PGSSLCERT", "postgresql.crt");
        let key = file(&["sslkey", "ssl-key"], "PGSSLKEY", "postgresql.key");

        Ok(Self {
            mode,
            host: host.to_owned(),
            roots,
            certificate,
            key,
        })
    }

    pub fn is_tried_first(&self) -> bool {
        !matches!(self.mode, Mode::Disable | Mode::Allow)
    }

    /// Whether the other way is tried if the first fails.
    pub fn is_optional(&self) -> bool {
        matches!(self.mode, Mode::Allow | Mode::Prefer)
    }

    pub async fn handshake(&self, stream: TcpStream) -> anyhow::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(self.host.clone())?;
        let connecting = TlsConnector::from(Arc::new(self.config()?)).connect(name, stream);
        connecting.await.map_err(|error| {
            anyhow!(
                "TLS failed: {}; check `sslmode`, `sslrootcert` and the host's name",
                net::describe(&error)
            )
        })
    }

    fn config(&self) -> anyhow::Result<ClientConfig> {
        let mut roots = Roots::default();
        match &self.roots {
            Some(RootSource::System) => roots.system = net::system_roots().to_vec(),
            Some(RootSource::Listed(file)) => roots.listed = file.certificates("sslrootcert")?,
            None => {}
        }
        let checks = match (&self.roots, self.mode) {
            (None, _) => Checks::Nothing,
            (Some(_), Mode::VerifyFull) => Checks::IssuerAndName,
            (Some(_), _) => Checks::Issuer,
        };
        let builder = net::verifying(&roots, checks)?;
        let Some(certificate) = self.certificate.as_ref().filter(|file| file.exists()) else {
            return Ok(builder.with_no_client_auth());
        };
        let key = self.key.as_ref().context("`sslcert` needs `sslkey`")?;
        let key = PrivateKeyDer::from_pem_slice(&key.read("sslkey")?)
            .ok()
            .context("`sslkey` has no PEM key")?;
        builder
            .with_client_auth_cert(certificate.certificates("sslcert")?, key)
            .context("`sslcert` and `sslkey` are not a pair, or the certificate is of version 1")
    }
}

impl Pem {
    fn in_home(name: &str) -> Option<Self> {
        let path = env::home_dir()?.join(".postgresql").join(name);
        Some(Self(path.to_str()?.to_owned())).filter(Self::exists)
    }

    fn is_text(&self) -> bool {
        self.0.contains("-----BEGIN")
    }

    fn exists(&self) -> bool {
        self.is_text() || PathBuf::from(&self.0).exists()
    }

    fn read(&self, name: &str) -> anyhow::Result<Vec<u8>> {
        if self.is_text() {
            return Ok(self.0.clone().into());
        }
        fs::read(&self.0).with_context(|| format!("cannot read `{name}`, {}", self.0))
    }

    fn certificates(&self, name: &str) -> anyhow::Result<Vec<CertificateDer<'static>>> {
        let found: Vec<_> = CertificateDer::pem_slice_iter(&self.read(name)?)
            .map_while(Result::ok)
            .collect();
        ensure!(!found.is_empty(), "`{name}` has no PEM certificate");
        Ok(found)
    }
}
