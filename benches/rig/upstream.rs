//! An API over TLS that refuses a request without the key.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http::{Request, Response, StatusCode};
use http_body::Frame;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
    PKCS_ECDSA_P256_SHA256,
};
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpSocket};
use tokio_rustls::TlsAcceptor;

use crate::bodies::{Coding, TEXT, event};
use crate::{HOST, crypto};

const EVENTS: usize = 200;

type Body = UnsyncBoxBody<Bytes, Infallible>;

#[derive(clap::Args)]
pub struct Upstream {
    /// Where to write ca.pem, server.pem and server.key, which the reverse proxies present too
    folder: PathBuf,
    /// The stored key, or the id of an AWS key
    #[arg(long)]
    key: Vec<String>,
    /// What /token hands out, which is accepted too
    #[arg(long)]
    token: String,
}

struct Api {
    settings: Upstream,
    /// By their `Content-Encoding`.
    encoded: [(&'static str, Bytes); 3],
}

impl Upstream {
    /// Prints its port for HTTP/1.1 and its port for HTTP/2, then serves.
    pub async fn serve(self) -> anyhow::Result<()> {
        let tls = self.tls()?;
        let mut with_http2 = tls.clone();
        with_http2.alpn_protocols = vec!["h2".into()];
        let api = Arc::new(Api {
            settings: self,
            encoded: [
                ("gzip", Coding::Gzip.encoded_text()?),
                ("br", Coding::Br.encoded_text()?),
                ("zstd", Coding::Zstd.encoded_text()?),
            ],
        });
        let (first, second) = (listen()?, listen()?);
        println!(
            "{} {}",
            first.local_addr()?.port(),
            second.local_addr()?.port()
        );
        tokio::try_join!(api.accept(first, tls), api.accept(second, with_http2))?;
        Ok(())
    }

    fn tls(&self) -> anyhow::Result<ServerConfig> {
        let (mut ca, mut leaf) = (
            CertificateParams::default(),
            CertificateParams::new([HOST.to_owned(), "localhost".to_owned()])?,
        );
        ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        leaf.distinguished_name.push(DnType::CommonName, HOST);
        let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?)?;
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        let certificate = leaf.signed_by(&key, &ca)?;
        for (name, pem) in [
            ("ca.pem", ca.pem()),
            ("server.pem", certificate.pem()),
            ("server.key", key.serialize_pem()),
        ] {
            std::fs::write(self.folder.join(name), pem)?;
        }
        let builder = ServerConfig::builder_with_provider(crypto())
            .with_protocol_versions(&[&rustls::version::TLS13])?;
        let mut config = builder
            .with_no_client_auth()
            .with_single_cert(vec![certificate.into()], key.into())?;
        // Squid 5 takes a session ticket that comes before the reply for a failed read.
        config.send_tls13_tickets = 0;
        Ok(config)
    }
}

impl Api {
    async fn accept(
        self: &Arc<Self>,
        listener: TcpListener,
        tls: ServerConfig,
    ) -> anyhow::Result<()> {
        let is_http2 = !tls.alpn_protocols.is_empty();
        let tls = TlsAcceptor::from(Arc::new(tls));
        loop {
            let ((stream, _), tls, api) = (listener.accept().await?, tls.clone(), self.clone());
            stream.set_nodelay(true)?;
            tokio::spawn(async move {
                let service = hyper::service::service_fn(|request| api.clone().answer(request));
                let io = TokioIo::new(tls.accept(stream).await?);
                if is_http2 {
                    http2::Builder::new(TokioExecutor::new())
                        .serve_connection(io, service)
                        .await?;
                } else {
                    http1::Builder::new().serve_connection(io, service).await?;
                }
                anyhow::Ok(())
            });
        }
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> anyhow::Result<Response<Body>> {
        let (head, mut body) = request.into_parts();
        while body.frame().await.transpose()?.is_some() {}
        let Upstream { key, token, .. } = &self.settings;
        let given = head
            .headers
            .get("authorization")
            .and_then(|value| value.to_str().ok());
        let is_allowed = given.is_some_and(|given| {
            key.iter().any(|key| given.contains(key)) || given.ends_with(token)
        });
        let path = head.uri.path();
        let encoded = self
            .encoded
            .iter()
            .find(|(name, _)| path.strip_prefix("/mib.") == Some(name));

        let mut reply = Response::builder();
        let mut kind = "application/json";
        let body = match (path, encoded) {
            ("/token", _) => whole(format!(r#"{{"access_token":"{token}","expires_in":3600}}"#)),
            _ if !is_allowed => {
                reply = reply.status(StatusCode::UNAUTHORIZED);
                whole("")
            }
            (_, Some((name, bytes))) => {
                reply = reply.header("content-encoding", *name);
                whole(bytes.clone())
            }
            ("/mib", _) => whole(TEXT.clone()),
            ("/5gib", _) => streamed(stream::repeat(TEXT.clone()).take(5 * 1024)),
            ("/events", _) => streamed(stream::iter([TEXT.slice(..1024)]).chain(stream::pending())),
            ("/model", _) => {
                kind = "text/event-stream";
                streamed(stream::iter(0..EVENTS).then(async |_| {
                    tokio::time::sleep(Duration::from_millis(1)).await;
                    event()
                }))
            }
            _ => whole(TEXT.slice(..1024)),
        };
        Ok(reply
            .header("content-type", http::HeaderValue::from_static(kind))
            .body(body)?)
    }
}

fn listen() -> std::io::Result<TcpListener> {
    let socket = TcpSocket::new_v4()?;
    socket.bind(([127, 0, 0, 1], 0).into())?;
    socket.listen(4096)
}

fn whole(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).boxed_unsync()
}

fn streamed(chunks: impl Stream<Item = Bytes> + Send + 'static) -> Body {
    StreamBody::new(chunks.map(|chunk| Ok(Frame::data(chunk)))).boxed_unsync()
}
