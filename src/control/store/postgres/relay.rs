//! Carries sqlx's connections to PostgreSQL, from a socket in a private folder.
//!
//! sqlx cannot be handed a stream, and its own differ from libpq's. It trusts public CAs besides
//! `sslrootcert`, sets no TCP keepalive, and sends a start-up parameter that PgBouncer refuses.

use std::fs::DirBuilder;
use std::io;
use std::net::IpAddr;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use parking_lot::Mutex;
use sqlx::ConnectOptions;
use sqlx::postgres::PgConnectOptions;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixListener, UnixStream};
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use super::deadline::{self, Ending};
use super::tls::{Tls, parameter};
use crate::files;
use crate::net::{self, Io};
use crate::secret::Secret;

const SOCKET_CHECK_INTERVAL: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(8);
/// How many seconds the server may stay silent after a statement: at first, and once the store serves.
const OPENING_PATIENCE: u32 = 10 * 60;
const SERVING_PATIENCE: u32 = 10;
/// The server's own limit.
const MAX_STARTUP_BYTES: usize = 10_000;
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];
const ERROR_RESPONSE: u8 = b'E';
/// sqlx tries again after the first of these states, and gives up at the second.
const CANNOT_CONNECT_NOW: &str = "57P03";
const CANNOT_CONNECT: &str = "08001";

pub struct Relay {
    /// The URL to give sqlx.
    pub url: Secret,
    server: Arc<Server>,
    _accepting: AbortOnDropHandle<()>,
    _folder: TempDir,
}

struct Server {
    socket: Option<PathBuf>,
    host: String,
    /// libpq's `hostaddr`, which is dialled in place of the host.
    address: Option<IpAddr>,
    port: u16,
    tls: Tls,
    last_failure: Mutex<Option<String>>,
    patience: AtomicU32,
}

impl Relay {
    /// The socket goes in `scratch`, or else in the system's temporary folder.
    pub fn start(url: &Secret, scratch: &Path) -> anyhow::Result<Self> {
        let mut url = Url::parse(url.expose())?;
        let options = PgConnectOptions::from_url(&url)?;
        let host = options.get_host().trim_matches(['[', ']']).to_owned();
        let socket_name = format!(".s.PGSQL.{}", options.get_port());
        let socket_folder = options
            .get_socket()
            .cloned()
            .or_else(|| host.starts_with('/').then(|| host.clone().into()));
        let server = Arc::new(Server {
            socket: socket_folder.map(|folder| folder.join(&socket_name)),
            address: parameter(&url, &["hostaddr"], "PGHOSTADDR")
                .and_then(|address| address.parse().ok()),
            port: options.get_port(),
            tls: Tls::of(&url, &host)?,
            host,
            last_failure: Mutex::default(),
            patience: OPENING_PATIENCE.into(),
        });

        let bind_in = |parent: &Path| {
            let folder = tempfile::Builder::new()
                .prefix("credlane-")
                .permissions(PermissionsExt::from_mode(0o700))
                .tempdir_in(std::path::absolute(parent)?)?;
            io::Result::Ok((
                UnixListener::bind(folder.path().join(&socket_name))?,
                folder,
            ))
        };
        let (listener, folder) = bind_in(scratch)
            .or_else(|_| bind_in(&std::env::temp_dir()))
            .context("cannot make a socket; set TMPDIR to a writable folder with a short path")?;
        url.query_pairs_mut()
            .append_pair("host", &folder.path().to_string_lossy())
            .append_pair("sslmode", "disable");
        Ok(Self {
            url: Secret::new(url),
            _accepting: AbortOnDropHandle::new(tokio::spawn(accept(
                listener,
                folder.path().join(socket_name),
                server.clone(),
            ))),
            server,
            _folder: folder,
        })
    }

    pub fn shorten_deadline(&self) {
        self.server
            .patience
            .store(SERVING_PATIENCE, Ordering::Relaxed);
    }

    /// Why the last attempt to reach the server failed, if it did.
    pub fn last_failure(&self) -> Option<String> {
        self.server.last_failure.lock().clone()
    }
}

async fn accept(mut listener: UnixListener, socket: PathBuf, server: Arc<Server>) {
    loop {
        match tokio::time::timeout(SOCKET_CHECK_INTERVAL, listener.accept()).await {
            // The relay signs in with our client certificate, so it serves no other process.
            Ok(Ok((client, _))) if is_this_process(&client) => {
                drop(tokio::spawn(server.clone().carry(client)))
            }
            Ok(Ok(_)) => {}
            Ok(Err(_)) => tokio::time::sleep(Duration::from_millis(50)).await,
            Err(_) if socket.exists() => {}
            Err(_) => match bind_again(&socket) {
                Ok(again) => listener = again,
                Err(error) => tracing::debug!(%error, "cannot make the socket to PostgreSQL again"),
            },
        }
    }
}

fn is_this_process(client: &UnixStream) -> bool {
    client
        .peer_cred()
        .is_ok_and(|peer| peer.pid() == std::process::id().try_into().ok())
}

/// For when a cleaner of temporary files has removed it.
fn bind_again(socket: &Path) -> io::Result<UnixListener> {
    let folder = files::folder_of(socket);
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)?;
    if folder.symlink_metadata()?.uid() != rustix::process::geteuid().as_raw() {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    UnixListener::bind(socket)
}

impl Server {
    async fn carry(self: Arc<Self>, mut client: UnixStream) -> anyhow::Result<()> {
        let startup = read_startup(&mut client).await?;
        let opened = tokio::time::timeout(CONNECT_TIMEOUT, self.open(&startup)).await;
        let opened =
            opened.unwrap_or_else(|_| Err(io::Error::from(io::ErrorKind::TimedOut).into()));
        let failure = opened
            .as_ref()
            .err()
            .map(|error| format!("{} port {}: {error:#}", self.host, self.port));
        self.last_failure.lock().clone_from(&failure);
        match opened {
            Ok((stream, first_byte)) => {
                let ending = deadline::carry(client, stream, first_byte, &self.patience).await?;
                if let Ending::Silent { seconds } = ending {
                    tracing::error!(
                        "PostgreSQL at {} port {} has not answered a statement for {seconds} s, so \
                         that connection is closed; if this goes on, check the server's load and \
                         the network to it",
                        self.host,
                        self.port
                    );
                }
            }
            Err(error) => {
                let is_down = error
                    .downcast_ref::<io::Error>()
                    .is_some_and(|error| error.kind() == io::ErrorKind::ConnectionRefused);
                let state = if is_down {
                    CANNOT_CONNECT_NOW
                } else {
                    CANNOT_CONNECT
                };
                client
                    .write_all(&error_response(state, &failure.unwrap_or_default()))
                    .await?;
            }
        }
        Ok(())
    }

    /// Tries each way that `sslmode` allows. Gives the stream, and the first byte of the answer.
    async fn open(&self, startup: &[u8]) -> anyhow::Result<(Box<dyn Io>, u8)> {
        if let Some(socket) = &self.socket {
            return greet(Box::new(UnixStream::connect(socket).await?), startup).await;
        }
        let attempt = async |wants_tls| greet(self.dial(wants_tls).await?, startup).await;
        let first = attempt(self.tls.is_tried_first()).await;
        if !self.tls.is_optional() || matches!(first, Ok((_, byte)) if byte != ERROR_RESPONSE) {
            return first;
        }
        match attempt(!self.tls.is_tried_first()).await {
            Ok((_, ERROR_RESPONSE)) if first.is_ok() => first,
            Ok(second) => Ok(second),
            Err(_) => first,
        }
    }

    async fn dial(&self, wants_tls: bool) -> anyhow::Result<Box<dyn Io>> {
        let addresses: Vec<_> = match self.address {
            Some(address) => vec![(address, self.port).into()],
            None => tokio::net::lookup_host((&*self.host, self.port))
                .await?
                .collect(),
        };
        let mut stream: TcpStream = net::connect(addresses.into_iter()).await?;
        if !wants_tls {
            return Ok(Box::new(stream));
        }
        stream.write_all(&SSL_REQUEST).await?;
        match stream.read_u8().await? {
            b'S' => Ok(Box::new(self.tls.handshake(stream).await?)),
            b'N' if self.tls.is_optional() => Ok(Box::new(stream)),
            b'N' => bail!("the server has no TLS, which `sslmode` requires"),
            _ => bail!("the server does not speak PostgreSQL's protocol"),
        }
    }
}

async fn greet(mut stream: Box<dyn Io>, startup: &[u8]) -> anyhow::Result<(Box<dyn Io>, u8)> {
    stream.write_all(startup).await?;
    stream.flush().await?;
    let first_byte = stream.read_u8().await?;
    Ok((stream, first_byte))
}

/// The start-up message, without `extra_float_digits`. We store no floats.
async fn read_startup(client: &mut UnixStream) -> anyhow::Result<Vec<u8>> {
    let length = client.read_u32().await? as usize;
    ensure!(
        (8..MAX_STARTUP_BYTES).contains(&length),
        "not a start-up message"
    );
    let mut message = vec![0; length - 4];
    client.read_exact(&mut message).await?;
    let (version, parameters) = message.split_at(4);
    let words: Vec<_> = parameters.split_inclusive(|&byte| byte == 0).collect();
    let kept = words
        .chunks(2)
        .filter(|pair| pair[0] != b"extra_float_digits\0");
    Ok(with_length(
        &[version, &kept.flat_map(<[_]>::concat).collect::<Vec<_>>()].concat(),
    ))
}

fn error_response(state: &str, text: &str) -> Vec<u8> {
    let fields = format!("SFATAL\0VFATAL\0C{state}\0M{}\0\0", text.replace('\0', ""));
    [vec![ERROR_RESPONSE], with_length(fields.as_bytes())].concat()
}

fn with_length(payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32 + 4).to_be_bytes(), payload].concat()
}
