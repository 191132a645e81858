//! Opens the control plane on a state folder or a database URL, and serves its API.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use tokio::net::TcpListener;
use url::Url;

use super::egress::EgressSettings;
use super::exports::reachable;
use super::{Environment, Settings, State, Usage};
use crate::config::Config;
use crate::control::{
    self, AdminToken, Control, Database, KeySource, Site, Store, new_token_value, open_store,
    token_id,
};
use crate::files;
use crate::net::{self, Capacity, Generation, ServerTls};
use crate::oauth::BundleSource;
use crate::policy::{Feed, FilePolicy, Origin};
use crate::secret::Secret;

const DEFAULT_TRUST_DOMAIN: &str = "credlane.local";

#[derive(Default, clap::Args)]
#[command(next_help_heading = "Control plane options")]
pub struct ControlSettings {
    /// The origin at which browsers and other servers reach the control plane, and so its issuer
    #[arg(long, env = "CREDLANE_PUBLIC_URL", value_name = "URL", value_parser = origin)]
    public_url: Option<Url>,
    /// Of the agents' SPIFFE IDs [default: credlane.local]
    #[arg(long, env = "CREDLANE_TRUST_DOMAIN", value_name = "NAME")]
    trust_domain: Option<spiffe::TrustDomain>,
    /// A SPIFFE bundle whose JWT-SVIDs are accepted too, such as SPIRE's: a file or an https URL
    #[arg(long, env = "CREDLANE_SPIFFE_BUNDLE", value_name = "FILE|URL")]
    spiffe_bundle: Option<BundleSource>,
    /// The API's certificate chain, in PEM; read again when it changes
    #[arg(
        long,
        env = "CREDLANE_TLS_CERT",
        value_name = "FILE",
        requires = "tls_key"
    )]
    tls_cert: Option<PathBuf>,
    /// Its key
    #[arg(
        long,
        env = "CREDLANE_TLS_KEY",
        value_name = "FILE",
        requires = "tls_cert"
    )]
    tls_key: Option<PathBuf>,
}

/// Finds the store and its master key, and starts a control plane on them.
pub struct ControlBuilder<'a> {
    pub settings: &'a Settings,
    pub state: &'a State,
    pub environment: &'a Environment,
}

/// What the API is served for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Replica,
    Sidecar,
    /// Its URL is not saved for later use.
    OneCommand,
}

/// A control plane whose API is being served.
pub struct Serving {
    pub control: Arc<Control>,
    pub address: SocketAddr,
    /// The API's URL as seen from this machine.
    pub url: Url,
}

impl ControlBuilder<'_> {
    pub fn database(&self) -> Result<Database, Usage> {
        match &self.settings.database_url {
            None => Ok(Database::Sqlite(self.state.database())),
            Some(url) if url.expose().starts_with("postgres") => Ok(Database::Postgres {
                url: url.clone(),
                scratch: self.state.folder.clone(),
            }),
            Some(_) => Err(Usage(
                "--database-url must start with postgres://; leave it out for SQLite".into(),
            )),
        }
    }

    pub fn keys(&self) -> KeySource {
        let variable = self
            .environment
            .variables
            .get("CREDLANE_MASTER_KEY")
            .cloned()
            .map(KeySource::Variable);
        self.settings
            .master_key_file
            .clone()
            .map(KeySource::File)
            .or(variable)
            .unwrap_or(KeySource::Generated(self.state.master_key()))
    }

    pub fn exists(&self) -> bool {
        self.settings.database_url.is_some() || self.state.database().exists()
    }

    pub async fn store(&self) -> anyhow::Result<Store> {
        // A key made in one replica's folder would be lost with that replica.
        if self.settings.database_url.is_some()
            && matches!(self.keys(), KeySource::Generated(file) if !file.exists())
        {
            return Err(Usage(
                "PostgreSQL needs a master key that every replica shares; make one with `openssl \
                 rand -base64 32`, and pass it in CREDLANE_MASTER_KEY or --master-key-file"
                    .into(),
            )
            .into());
        }
        open_store(self.database()?, self.keys()).await
    }

    /// Opens the control plane without serving its API. It reuses the public URL and trust domain
    /// of the last process that served one.
    pub async fn open(&self) -> anyhow::Result<Arc<Control>> {
        let store = self.store().await?;
        let default_site = Site {
            public_url: format!("http://{}", reachable(self.settings.control_listen)).parse()?,
            trust_domain: DEFAULT_TRUST_DOMAIN.to_owned(),
        };
        let site = Site::recall(&store).await?.unwrap_or(default_site);
        Ok(control::start(store, site, None))
    }

    pub fn bind(&self, control_settings: &ControlSettings) -> anyhow::Result<TcpListener> {
        let address = self.settings.control_listen;
        if !address.ip().is_loopback()
            && control_settings.tls_cert.is_none()
            && !self.settings.allow_plain_http
        {
            return Err(Usage(format!(
                "the API on {address} would carry secrets in clear text; pass --tls-cert and \
                 --tls-key, or --allow-plain-http"
            ))
            .into());
        }
        net::bind(address, "--control-listen")
    }

    pub async fn serve(
        &self,
        listener: TcpListener,
        control_settings: ControlSettings,
        purpose: Purpose,
    ) -> anyhow::Result<Serving> {
        let is_lasting = purpose != Purpose::OneCommand;
        let capacity = match purpose {
            Purpose::Replica => Capacity::CONTROL,
            Purpose::Sidecar | Purpose::OneCommand => Capacity::EMBEDDED_CONTROL,
        };
        let tls = control_settings
            .tls_cert
            .zip(control_settings.tls_key)
            .map(|(certificate, key)| ServerTls::load(certificate, key))
            .transpose()?;
        let address = listener.local_addr()?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url: Url = format!("{scheme}://{}", reachable(address)).parse()?;
        let store = self.store().await?;
        let trust_domain = control_settings
            .trust_domain
            .map_or(DEFAULT_TRUST_DOMAIN.to_owned(), |domain| domain.to_string());
        let site = Site {
            public_url: control_settings.public_url.unwrap_or(url.clone()),
            trust_domain,
        };
        if is_lasting {
            site.remember(&store).await?;
        }
        let control = control::start(store, site, control_settings.spiffe_bundle);
        self.adopt_admin_token(&control, is_lasting).await?;
        control::serve(&control, listener, tls, capacity);
        Ok(Serving {
            control,
            address,
            url,
        })
    }

    async fn adopt_admin_token(&self, control: &Control, is_lasting: bool) -> anyhow::Result<()> {
        let value = self.admin_token()?;
        let in_file = fs::read_to_string(self.state.admin_token()).ok();
        let admin = AdminToken {
            value,
            is_supplied: self
                .environment
                .variables
                .contains_key("CREDLANE_ADMIN_TOKEN"),
            is_lasting,
            in_file: in_file.map(|text| token_id(&Secret::new(text.trim()))),
            formerly_in_file: fs::read_to_string(self.state.admin_token_id()).ok(),
        };
        control::adopt_admin_token(control, &admin).await?;
        match admin.in_file {
            Some(id) => files::replace(&self.state.admin_token_id(), id.as_bytes(), files::PRIVATE),
            None => Ok(()),
        }
    }

    pub fn admin_token(&self) -> anyhow::Result<Secret> {
        let text = match self.environment.variables.get("CREDLANE_ADMIN_TOKEN") {
            Some(given) => given.expose().to_owned(),
            None => files::read_or_create(&self.state.admin_token(), || {
                Ok(format!("{}\n", new_token_value().expose()))
            })?,
        };
        let token = Secret::credential(&text).ok().filter(|token| {
            token.expose().len() >= 24 && !text.contains(char::REPLACEMENT_CHARACTER)
        });
        token.with_context(|| {
            format!(
                "the admin token must be one line of 24 characters or more, such as `openssl rand \
                 -hex 32` makes; if {} is damaged, delete it to get a new one",
                self.state.admin_token().display()
            )
        })
    }

    /// Applies the file's `egress` to a control plane that runs without a sidecar.
    pub fn set_egress(&self, control: &Control, config: &Config) -> anyhow::Result<()> {
        let egress = EgressSettings::new(config, self.state);
        let file_policy = FilePolicy {
            egress: config.egress.clone(),
            rules: config.rules.clone(),
            ..FilePolicy::default()
        };
        let pool = egress.pool(&egress.roots())?;
        control.set_egress(Arc::new(Generation {
            snapshot: crate::config::snapshot(file_policy, Feed::default()),
            pool,
        }));
        Ok(())
    }
}

fn origin(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text)
        .ok()
        .filter(|url| Origin::of(url).is_ok() && url[url::Position::BeforePath..] == *"/");
    url.ok_or("write an origin with no path, such as https://credlane.example.com")
}
