//! A closed loop of requests, and how long they take. Any reply but 200 fails the run.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::bodies::event_delays;
use crate::{HOST, crypto};

const WARM_UP_SECONDS: f64 = 0.15;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Job {
    /// Requests on connections that stay open
    Reuse,
    /// A new connection for each request
    Reconnect,
    /// Open a stream on each connection, and hold them all
    Hold,
    /// One reply, read with pauses
    Slow,
    /// Try until one request succeeds
    First,
}

#[derive(clap::Args)]
pub struct Load {
    job: Job,
    /// The host and port to dial
    #[arg(long)]
    address: String,
    /// The process whose memory to watch, for `hold` and `slow`
    #[arg(long)]
    pid: u32,
    #[arg(long)]
    ca: PathBuf,
    /// Enter by CONNECT to this host and port
    #[arg(long)]
    connect: Option<String>,
    #[arg(long)]
    authorization: String,
    /// POST this file, as JSON
    #[arg(long)]
    body: Option<PathBuf>,
    #[arg(long, default_value = "/kib")]
    path: String,
    #[arg(long, default_value = "32")]
    connections: usize,
    /// Speak HTTP/2, with this many streams on each connection
    #[arg(long)]
    streams: Option<usize>,
    /// The length of a turn
    #[arg(long, default_value = "0.04")]
    seconds: f64,
    /// End a turn earlier, after this many
    #[arg(long, default_value_t = usize::MAX)]
    requests: usize,
}

enum Sender {
    Http1(http1::SendRequest<Full<Bytes>>),
    Http2(http2::SendRequest<Full<Bytes>>),
}

struct Client {
    load: Load,
    tls: TlsConnector,
    authority: String,
    body: Bytes,
    event_delays: RefCell<Vec<u128>>,
}

impl Load {
    /// Prints one JSON object.
    pub async fn run(self) -> anyhow::Result<()> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_file_iter(&self.ca)?.flatten());
        let builder = rustls::ClientConfig::builder_with_provider(crypto())
            .with_protocol_versions(&[&rustls::version::TLS13])?;
        let mut tls = builder.with_root_certificates(roots).with_no_client_auth();
        tls.alpn_protocols = vec![
            if self.streams.is_some() {
                "h2"
            } else {
                "http/1.1"
            }
            .into(),
        ];
        tls.resumption = rustls::client::Resumption::disabled();
        let client = Client {
            authority: self.connect.clone().unwrap_or(HOST.to_owned()),
            body: self
                .body
                .as_ref()
                .map(fs::read)
                .transpose()?
                .unwrap_or_default()
                .into(),
            event_delays: RefCell::default(),
            load: self,
            tls: Arc::new(tls).into(),
        };
        let report = match client.load.job {
            Job::Reuse | Job::Reconnect => client.repeat().await?,
            Job::Hold => client.hold().await?,
            Job::Slow => client.read_slowly().await?,
            Job::First => client.first().await?,
        };
        println!("{report}");
        Ok(())
    }

    fn resident_mib(&self) -> anyhow::Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid))?;
        let kib = status.lines().find_map(|line| {
            line.strip_prefix("VmRSS:")?
                .trim_end_matches("kB")
                .trim()
                .parse::<f64>()
                .ok()
        });
        Ok(kib.context("no VmRSS")? / 1024.0)
    }
}

impl Client {
    async fn open(&self) -> anyhow::Result<Sender> {
        let mut stream = TcpStream::connect(&self.load.address).await?;
        stream.set_nodelay(true)?;
        if let Some(to) = &self.load.connect {
            stream
                .write_all(format!("CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n\r\n").as_bytes())
                .await?;
            let mut reply = Vec::with_capacity(512);
            while !reply.ends_with(b"\r\n\r\n") && stream.read_buf(&mut reply).await? > 0 {}
            ensure!(reply.starts_with(b"HTTP/1.1 200"), "CONNECT was refused");
        }
        let name = self
            .authority
            .split(':')
            .next()
            .unwrap_or_default()
            .to_owned();
        let io = TokioIo::new(self.tls.connect(name.try_into()?, stream).await?);
        if self.load.streams.is_some() {
            let (sender, connection) = http2::handshake(TokioExecutor::new(), io).await?;
            tokio::spawn(connection);
            return Ok(Sender::Http2(sender));
        }
        let (sender, connection) = http1::handshake(io).await?;
        tokio::spawn(connection);
        Ok(Sender::Http1(sender))
    }

    async fn ask(&self, sender: &mut Sender) -> anyhow::Result<Response<Incoming>> {
        let mut request = Request::builder()
            .header("authorization", &self.load.authorization)
            .header("accept", "*/*")
            .header("user-agent", "rig");
        if !self.body.is_empty() {
            request = request
                .method("POST")
                .header("content-type", "application/json");
        }
        let response = match sender {
            Sender::Http1(sender) => {
                sender.ready().await?;
                sender
                    .send_request(
                        request
                            .uri(&self.load.path)
                            .header("host", &self.authority)
                            .body(Full::new(self.body.clone()))?,
                    )
                    .await?
            }
            Sender::Http2(sender) => {
                sender
                    .send_request(
                        request
                            .uri(format!("https://{}{}", self.authority, self.load.path))
                            .body(Full::new(self.body.clone()))?,
                    )
                    .await?
            }
        };
        ensure!(
            response.status() == 200 && !response.headers().contains_key("credlane-error"),
            "the reply was {}",
            response.status()
        );
        Ok(response)
    }

    /// The time that each request took.
    async fn work(
        &self,
        sender: &mut Sender,
        until: Instant,
        most: usize,
    ) -> anyhow::Result<Vec<Duration>> {
        let mut times = Vec::new();
        while Instant::now() < until && times.len() < most {
            let began = Instant::now();
            if self.load.job == Job::Reconnect {
                *sender = self.open().await?;
            }
            let (head, mut body) = self.ask(sender).await?.into_parts();
            let has_events = head.headers["content-type"] == "text/event-stream";
            while let Some(frame) = body.frame().await.transpose()? {
                if let Some(data) = frame.data_ref().filter(|_| has_events) {
                    self.event_delays.borrow_mut().extend(event_delays(data));
                }
            }
            times.push(began.elapsed());
        }
        Ok(times)
    }

    /// Runs for `seconds` on each line of input, so that several loads can take turns.
    async fn repeat(&self) -> anyhow::Result<serde_json::Value> {
        let load = &self.load;
        let mut senders = Vec::new();
        for sender in try_join_all((0..load.connections).map(|_| self.open())).await? {
            if let Sender::Http2(shared) = &sender {
                senders
                    .extend((1..load.streams.unwrap_or(1)).map(|_| Sender::Http2(shared.clone())));
            }
            senders.push(sender);
        }
        let most = load.requests / senders.len();
        let mut run_for = async |seconds: f64| {
            let until = Instant::now() + Duration::from_secs_f64(seconds);
            try_join_all(
                senders
                    .iter_mut()
                    .map(|sender| self.work(sender, until, most)),
            )
            .await
        };
        run_for(WARM_UP_SECONDS).await?;
        self.event_delays.take();
        let mut times = Vec::new();
        println!("waiting");
        while io::stdin().read_line(&mut String::new())? > 0 {
            times.extend(run_for(load.seconds).await?.concat());
            println!("waiting");
        }

        ensure!(!times.is_empty(), "no turn was given; send a line for each");
        times.sort();
        let percentile = |part: usize| times[times.len() * part / 100].as_secs_f64() * 1e6;
        let mut delays = self.event_delays.take();
        delays.sort();
        let delay = |part: usize| delays.get(delays.len() * part / 100);
        Ok(serde_json::json!({
            "requests": times.len(), "p50_us": percentile(50), "p99_us": percentile(99),
            "event_p50_us": delay(50), "event_p99_us": delay(99),
        }))
    }

    async fn hold(&self) -> anyhow::Result<serde_json::Value> {
        let mut held = Vec::new();
        for _ in 0..self.load.connections {
            let mut sender = self.open().await?;
            let mut body = self.ask(&mut sender).await?.into_body();
            body.frame().await.context("the stream ended")??;
            held.push((sender, body));
        }
        Ok(serde_json::json!({ "mib": self.load.resident_mib()? }))
    }

    /// Pausing after each MiB keeps the reader slower than the upstream throughout.
    async fn read_slowly(&self) -> anyhow::Result<serde_json::Value> {
        let mut sender = self.open().await?;
        let (mut body, mut bytes, mut samples) =
            (self.ask(&mut sender).await?.into_body(), 0, Vec::new());
        while let Some(frame) = body.frame().await {
            bytes += frame?.data_ref().map_or(0, Bytes::len);
            if bytes >> 20 > samples.len() {
                samples.push(self.load.resident_mib()?);
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        }
        let peak = samples.iter().copied().fold(0.0, f64::max);
        Ok(serde_json::json!({
            "read_mib": bytes >> 20,
            "first_mib": samples.get(50),
            "mib": peak,
        }))
    }

    /// Says when the first request succeeded, by the wall clock.
    async fn first(&self) -> anyhow::Result<serde_json::Value> {
        let began = Instant::now();
        while let Err(error) = async { self.ask(&mut self.open().await?).await }.await {
            ensure!(
                began.elapsed() < Duration::from_secs(10),
                "the proxy never served: {error:#}"
            );
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        Ok(serde_json::json!({ "at": std::time::UNIX_EPOCH.elapsed()?.as_secs_f64() }))
    }
}
