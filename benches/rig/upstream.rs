//! An HTTP/1.1 API over TLS that refuses a request without the key.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response, StatusCode};
use http_body::Frame;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
    PKCS_ECDSA_P256_SHA256,
};
use tokio::net::TcpListener;

use crate::{HOST, crypto};

const MIB: usize = 1024 * 1024;

/// JSON-like text, since a scrubber's search is slower on text than on zeros.
static TEXT: LazyLock<Bytes> = LazyLock::new(|| {
    let (mut random, mut text) = (fastrand::Rng::with_seed(1), String::new());
    while text.len() < MIB {
        let id: String = std::iter::repeat_with(|| random.alphanumeric())
            .take(24)
            .collect();
        text += &format!(
            "{{\"id\":\"{id}\",\"url\":\"https://{HOST}/tasks/{}\",\
             \"text\":\"The task asks for a short summary.\\n\"}},",
            random.u32(..)
        );
    }
    Bytes::from(text).split_to(MIB)
});

#[derive(clap::Args)]
pub struct Upstream {
    /// Where to write ca.pem, server.pem and server.key, which the reverse proxies present too
    folder: PathBuf,
    /// The stored key
    #[arg(long)]
    key: String,
    /// What /token hands out, which is accepted too
    #[arg(long)]
    token: String,
}

impl Upstream {
    /// Prints its port, then serves.
    pub async fn serve(self) -> anyhow::Result<()> {
        let (tls, upstream) = (tokio_rustls::TlsAcceptor::from(self.tls()?), Arc::new(self));
        let socket = tokio::net::TcpSocket::new_v4()?;
        socket.bind(([127, 0, 0, 1], 0).into())?;
        let listener: TcpListener = socket.listen(4096)?;
        println!("{}", listener.local_addr()?.port());
        loop {
            let ((stream, _), tls, upstream) =
                (listener.accept().await?, tls.clone(), upstream.clone());
            stream.set_nodelay(true)?;
            tokio::spawn(async move {
                let service = hyper::service::service_fn(|request| {
                    std::future::ready(Ok::<_, Infallible>(upstream.answer(&request)))
                });
                let io = TokioIo::new(tls.accept(stream).await?);
                anyhow::Ok(
                    hyper::server::conn::http1::Builder::new()
                        .serve_connection(io, service)
                        .await?,
                )
            });
        }
    }

    fn tls(&self) -> anyhow::Result<Arc<rustls::ServerConfig>> {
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
        let builder = rustls::ServerConfig::builder_with_provider(crypto())
            .with_protocol_versions(&[&rustls::version::TLS13])?;
        let mut config = builder
            .with_no_client_auth()
            .with_single_cert(vec![certificate.into()], key.into())?;
        // Squid 5 takes a session ticket that comes before the reply for a failed read.
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config))
    }

    fn answer(&self, request: &Request<Incoming>) -> Response<UnsyncBoxBody<Bytes, Infallible>> {
        let bearer = request
            .headers()
            .get("authorization")
            .and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
        let is_allowed = bearer
            .is_some_and(|bearer| bearer == self.key.as_bytes() || bearer == self.token.as_bytes());
        let frames = |count| stream::repeat_with(|| Ok(Frame::data(TEXT.clone()))).take(count);
        let (status, body) = match request.uri().path() {
            "/token" => (
                StatusCode::OK,
                Full::from(format!(
                    r#"{{"access_token":"{}","expires_in":3600}}"#,
                    self.token
                ))
                .boxed_unsync(),
            ),
            _ if !is_allowed => (StatusCode::UNAUTHORIZED, Full::default().boxed_unsync()),
            "/mib" => (StatusCode::OK, Full::new(TEXT.clone()).boxed_unsync()),
            "/5gib" => (
                StatusCode::OK,
                StreamBody::new(frames(5 * 1024)).boxed_unsync(),
            ),
            "/events" => {
                let first = stream::iter([Ok(Frame::data(TEXT.slice(..1024)))]);
                (
                    StatusCode::OK,
                    StreamBody::new(first.chain(stream::pending())).boxed_unsync(),
                )
            }
            _ => (StatusCode::OK, Full::new(TEXT.slice(..1024)).boxed_unsync()),
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        response.headers_mut().insert(
            "content-type",
            http::HeaderValue::from_static("application/json"),
        );
        response
    }
}
